//! What the adapter needs of each kind of proxy.

use std::time::Duration;

use super::{control::Feed, finding::Finding, ledger::Ledger, observation::Id};
use crate::cache::Selector;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Sends the proxy nothing, and changes nothing.
    Observe,
    Steer,
}

/// A proxy that is not being followed yet. No capacity means whatever its own limit allows.
pub trait Setup: Send {
    /// The lines that the proxy's configuration needs.
    fn config(&mut self, capacity_bytes: u64) -> String;

    /// Tests the running proxy.
    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding>;

    /// Whether the proxy has a limit that `--capacity auto` can go by.
    fn check_limit(&mut self) -> anyhow::Result<()>;

    /// Whether the proxy's configuration was found. That may need the proxy to be running.
    fn has_configuration(&self) -> bool;

    /// The facts that [`Self::open`] settles for good. When they change, the proxy is opened anew.
    fn outline(&mut self) -> String;

    /// Starts to follow the proxy from now, or says why the job cannot be done at all.
    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>>;
}

/// What is steered as one cache: a whole proxy, a zone of nginx or a worker of Squid.
pub struct Part {
    /// The suffix of the cache's name. A whole proxy has none.
    pub name: Option<String>,
    /// Whether it gets other URLs than the proxy's other parts. If so, its name is added to its
    /// fleet's name too.
    pub has_own_audience: bool,
    pub capacity_bytes: Option<u64>,
    pub proxy: Box<dyn Proxy>,
}

/// The facts about a proxy that stay the same while it is followed.
#[derive(Debug, Clone)]
pub struct Profile {
    pub kind: &'static str,
    /// Tells it from others of its kind on the host, such as by a directory or a port.
    pub place: String,
    /// The size of the blocks that it counts space in.
    pub block_bytes: u64,
    /// Whether holding less stops the proxy's own evictions.
    pub evicts_only_when_full: bool,
    /// Whether the proxy says what it stores. If not, only demand is known.
    pub shows_stores: bool,
    /// Why it can only be observed, if so.
    pub obstacle: Option<String>,
    /// The policy that is most like its own, and what that leaves out.
    pub own_policy: String,
    pub own_policy_caveat: Option<&'static str>,
    /// Whether a log counts the requests, while demand for stored objects is seen some other way.
    pub is_logged_apart: bool,
    /// Why some requests go unseen, if they do.
    pub ratios_caveat: Option<&'static str>,
    /// Gives a key the name by which a listing can tell its unit without reading it, if there is one.
    pub name_of: Option<fn(&[u8]) -> Id>,
}

/// What became of an attempt to remove one stored unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purged {
    Removed,
    /// It was gone already.
    Absent,
    /// The proxy said no.
    Refused,
    /// No safe request can name it.
    Unnameable,
    /// The proxy did not answer.
    Unreachable,
}

impl Purged {
    pub(super) fn has_gone(self) -> bool {
        matches!(self, Self::Removed | Self::Absent)
    }
}

/// Someone's order to stop serving some keys.
pub struct Ban<'a> {
    pub selector: &'a Selector,
    /// When the adapter received it. A copy is covered if its fetch began before then.
    pub since_ms: u64,
    /// Whether any stored key has matched.
    pub has_matched: bool,
}

/// What a proxy may still serve under a [`Ban`], beyond the units that the ledger lists.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unlisted {
    Nothing,
    /// This has to pass first, such as a download.
    Pending(String),
    /// Some copies cannot be found or cannot be removed, for this reason.
    OutOfReach(String),
}

/// A running proxy.
pub trait Proxy: Send {
    fn profile(&self) -> Profile;

    /// Its settings as they are now, as far as they bear on the job.
    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding>;

    /// The level at which the proxy starts to evict by itself, while it holds what `ledger` lists.
    fn limit_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64>;

    /// The part of the capacity that is taken by other things than live units. It is asked each second.
    fn reserved_bytes(&mut self, _: &Ledger) -> u64 {
        0
    }

    /// Reports a bounded amount of what has happened. Returns whether more is waiting.
    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool>;

    /// Sleeps between polls. With `is_idle`, the next store ends that early.
    fn wait(&mut self, pause: Duration, is_idle: bool);

    /// Spends about `slice` on a listing of all that the proxy holds. Returns whether it has ended.
    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool>;

    /// Reports these assumed units as they are. Only a proxy with [`Profile::name_of`] has any.
    fn read_assumed(&mut self, _ids: &[Id], _: &mut Feed) {}

    /// How much longer a new unit must stay, for the clients that have waited for it. It is asked again then.
    fn spares_for(&self, _id: Id, _age: Duration) -> Duration {
        Duration::ZERO
    }

    /// Removes these units, and answers for each in turn. Those of one key are adjacent.
    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged>;

    /// Drops what a ban covers and the ledger does not list, as far as that can be done, and says what is
    /// left. It is called until nothing is pending.
    fn ban_unlisted(&mut self, ban: &Ban, feed: &mut Feed) -> Unlisted;

    /// Whether anything on this host listens on the proxy's port, if that is known.
    fn is_listening(&mut self) -> Option<bool> {
        None
    }

    /// The proxy's own count of its bytes, if it gives one. An error means that it is down.
    fn total_bytes(&mut self, feed: &mut Feed) -> std::io::Result<Option<u64>>;
}
