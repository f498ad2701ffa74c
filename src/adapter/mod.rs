//! Makes a stock proxy obey the service.
//!
//! A [`Proxy`] says what was requested and stored, and removes what it is told to. The [`Driver`] keeps
//! the service in step with it. Nothing here is in a request's path, so the proxy serves on whatever
//! fails, and no state is kept: the proxy is the truth.

mod driver;
mod feed;
mod http;
mod ledger;
mod metrics;
mod nginx;
mod squid;
mod tail;
mod varnish;

pub use driver::Driver;
pub use feed::Feed;
pub use metrics::Metrics;
pub use nginx::Nginx;
pub use squid::Squid;
#[cfg(feature = "unstable-internals")]
pub use squid::parse_cache_file;
pub use varnish::Varnish;

use ledger::{Id, Ledger, Unit};

/// The host of the adapter's own probes. The name is reserved, so it reaches no origin.
const PROBE_HOST: &str = "evictd.invalid";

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

/// The result of one test of a proxy's set-up.
pub struct Finding {
    pub check: &'static str,
    /// What is wrong, and the fix.
    pub problem: Option<String>,
}

impl Finding {
    fn of(check: &'static str, result: anyhow::Result<()>) -> Self {
        Self { check, problem: result.err().map(|error| format!("{error:#}")) }
    }
}

pub trait Proxy: Send {
    /// The lines that the proxy's configuration needs.
    fn config(&self, capacity_bytes: u64) -> String;

    /// Tests the running proxy.
    fn check(&mut self, capacity_bytes: u64) -> Vec<Finding>;

    /// Starts to follow the proxy from now. Returns the size of the blocks that it counts space in.
    fn open(&mut self) -> anyhow::Result<u64>;

    /// Reads a bounded amount of what has happened. Returns whether more is waiting.
    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool>;

    /// Lists all that the proxy holds, or returns `None` if the ledger is as good as it can get.
    fn scan(&mut self) -> anyhow::Result<Option<Vec<(Id, Unit)>>>;

    /// Removes these units, and answers for each in turn. Those of one key are adjacent.
    fn purge(&mut self, units: &[(Id, &Unit)]) -> Vec<Purged>;

    /// The proxy's own count of its bytes, if it gives one. An error means that it is down.
    fn total_bytes(&mut self) -> std::io::Result<Option<u64>>;
}

/// Undoes the `\xNN`, `\"` and `\\` with which nginx and varnishncsa write odd bytes.
fn unescape(mut text: &[u8]) -> bytes::Bytes {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(at) = memchr::memchr(b'\\', text) {
        plain.extend_from_slice(&text[..at]);
        let (byte, rest) = match &text[at + 1..] {
            [b'x', high, low, rest @ ..] if let Some(byte) = hex(&[*high, *low]) => {
                (byte as u8, rest)
            }
            [quoted @ (b'"' | b'\\'), rest @ ..] => (*quoted, rest),
            rest => (b'\\', rest),
        };
        plain.push(byte);
        text = rest;
    }
    plain.extend_from_slice(text);
    plain.into()
}

/// Up to 32 hexadecimal digits.
fn hex(digits: &[u8]) -> Option<u128> {
    let add = |sum: u128, &digit: &u8| Some(sum << 4 | u128::from(char::from(digit).to_digit(16)?));
    digits.iter().try_fold(0, add).filter(|_| (1..=32).contains(&digits.len()))
}
