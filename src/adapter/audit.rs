//! The comparison of the ledger with the proxy's own total, and when to mend it.

use std::time::{Duration, Instant};

use super::{Feed, Proxy};

pub const AUDIT_EVERY: Duration = Duration::from_secs(1);
/// Audits in a row that must find the totals apart before that counts.
const AUDITS_TO_BELIEVE: u32 = 3;
/// An idle proxy is asked only this often, in audits, once as many have found nothing new.
const IDLE_AUDITS: u32 = 10;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// A chore whose pause doubles for as long as it fails to help.
struct Backoff {
    done_at: Instant,
    pause: Duration,
    least: Duration,
}

impl Backoff {
    fn new(least: Duration) -> Self {
        Self { done_at: Instant::now(), pause: least, least }
    }

    fn is_due(&mut self) -> bool {
        let is_due = self.done_at.elapsed() >= self.pause;
        if is_due {
            self.done_at = Instant::now();
            self.pause = (2 * self.pause).min(LONGEST_PAUSE).max(self.least);
        }
        is_due
    }
}

pub struct Audit {
    /// The proxy's total less the ledger's, if it gives one.
    pub drift: Option<i64>,
    pub proxy_was_down: bool,
    /// Audits in a row whose drift was not just lines still to be read.
    strikes: u32,
    idle: u32,
    lines: u64,
    scans: Backoff,
    retries: Backoff,
}

impl Audit {
    pub fn new() -> Self {
        let (scans, retries) = (Backoff::new(AUDIT_EVERY), Backoff::new(5 * AUDIT_EVERY));
        Self { drift: None, proxy_was_down: false, strikes: 0, idle: 0, lines: 0, scans, retries }
    }

    /// Returns whether a scan is due.
    pub fn run(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed) -> bool {
        let is_idle = std::mem::replace(&mut self.lines, feed.counts.lines) == feed.counts.lines;
        self.idle = if is_idle { self.idle.wrapping_add(1) } else { 0 };
        if self.idle < IDLE_AUDITS || self.idle.is_multiple_of(IDLE_AUDITS) || self.proxy_was_down {
            let Ok(total) = proxy.total_bytes(feed) else {
                self.proxy_was_down = true;
                return false;
            };
            self.compare(total, feed);
        }
        if feed.ledger.stuck_bytes() == 0 {
            self.retries = Backoff::new(self.retries.least);
        } else if self.retries.is_due() {
            feed.revive_stuck();
        }
        if feed.is_in_doubt || self.drift == Some(0) {
            self.scans.pause = self.scans.least;
        }
        (feed.is_in_doubt || self.strikes >= AUDITS_TO_BELIEVE) && self.scans.is_due()
    }

    fn compare(&mut self, total: Option<u64>, feed: &mut Feed) {
        if std::mem::take(&mut self.proxy_was_down) {
            feed.is_in_doubt = true;
            feed.revive_stuck();
        }
        let held = feed.ledger.bytes();
        let drift = total.map(|total| total.wrapping_sub(held) as i64);
        let is_real = drift.is_some_and(|bytes| {
            bytes != 0 && (drift == self.drift || bytes.unsigned_abs() > held / 20)
        });
        (self.drift, self.strikes) = (drift, if is_real { self.strikes + 1 } else { 0 });
    }

    /// What the proxy has held for some time beyond all that the ledger lists.
    pub fn unlisted_bytes(&self) -> u64 {
        self.drift
            .filter(|_| self.strikes >= AUDITS_TO_BELIEVE)
            .map_or(0, |bytes| bytes.max(0) as u64)
    }

    /// Scanning takes a twentieth of the time at most.
    pub fn scan_ended(&mut self, busy: Duration) {
        self.scans.least = AUDIT_EVERY.max(20 * busy);
        self.scans.pause = self.scans.pause.max(self.scans.least);
        self.scans.done_at = Instant::now();
    }
}
