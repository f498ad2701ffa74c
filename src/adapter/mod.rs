//! Makes a stock proxy obey the service.
//!
//! A [`Proxy`] says what was requested and stored, and removes what it is told to. The [`Driver`] keeps
//! the service in step with it. Nothing here is in a request's path, so the proxy serves on whatever
//! fails, and no state is kept: the proxy is the truth.

mod alarms;
mod audit;
mod budget;
mod driver;
mod feed;
mod finding;
mod freshness;
mod http;
mod ledger;
mod link;
mod metrics;
pub mod nginx;
mod running;
pub mod squid;
mod tail;
pub mod varnish;

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

pub use budget::Budget;
pub use driver::Driver;
pub use feed::Feed;
pub use finding::{Finding, Verdict};
pub use metrics::Metrics;

use ledger::{Id, Unit};

/// The host of the adapter's own probes. The name is reserved, so it reaches no origin.
const PROBE_HOST: &str = "evictd.invalid";
/// Opens the path of a probe, since a proxy may replace its host.
const PROBE_PATH: &str = "/evictd-check-";
/// The adapter connects from this address, and the printed rules trust no other. A client cannot have
/// it, and a proxy on the same host uses 127.0.0.1.
const OWN_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 69, 86, 68);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Sends the proxy nothing, and changes nothing.
    Observe,
    Steer,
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

/// What is learned of a proxy when it is opened.
pub struct Opened {
    /// The size of the blocks that it counts space in.
    pub block_bytes: u64,
    /// Its settings, as far as they bear on the job.
    pub settings: Vec<Finding>,
}

pub trait Proxy: Send {
    /// The lines that the proxy's configuration needs.
    fn config(&mut self, capacity_bytes: u64) -> String;

    /// Tests the running proxy. No capacity means whatever its limit allows.
    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding>;

    /// Starts to follow the proxy from now, or says why the job cannot be done at all.
    fn open(&mut self, capacity_bytes: Option<u64>) -> anyhow::Result<Opened>;

    /// The level at which the proxy starts to evict by itself, while it holds `held_bytes`.
    fn limit_bytes(&mut self, held_bytes: u64) -> anyhow::Result<u64>;

    /// Whether holding less stops the proxy's own evictions.
    fn evicts_only_when_full(&self) -> bool {
        true
    }

    /// Whether the proxy says what it stores. If not, only demand is known.
    fn shows_stores(&self) -> bool {
        true
    }

    /// Reads a bounded amount of what has happened. Returns whether more is waiting.
    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool>;

    /// Sleeps between polls. With `is_idle`, the next store ends that early.
    fn wait(&mut self, pause: Duration, is_idle: bool);

    /// Starts or goes on with a listing of all that the proxy holds. Returns whether it has ended.
    fn scan(&mut self, feed: &mut Feed, until: Instant) -> anyhow::Result<bool>;

    /// Removes these units, and answers for each in turn. Those of one key are adjacent.
    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged>;

    /// The proxy's own count of its bytes, if it gives one. An error means that it is down.
    fn total_bytes(&mut self, feed: &mut Feed) -> std::io::Result<Option<u64>>;
}

/// Up to 32 hexadecimal digits.
fn hex(digits: &[u8]) -> Option<u128> {
    let add = |sum: u128, &digit: &u8| Some(sum << 4 | u128::from(char::from(digit).to_digit(16)?));
    digits.iter().try_fold(0, add).filter(|_| (1..=32).contains(&digits.len()))
}

fn contains(text: &[u8], part: &str) -> bool {
    memchr::memmem::find(text, part.as_bytes()).is_some()
}
