//! Keeps the ledger true: compares it with the proxy's own total, and lists the store when in doubt.

use std::time::Duration;

use super::{Feed, Now, pace::BUSY_PAUSE, time::Backoff};
use crate::{adapter::Proxy, base::Throttle};

const SCAN_SLICE: Duration = Duration::from_millis(20);
/// The pause after a scan is at least this many times the time that it took.
const REST_PER_SCAN: u32 = 20;
/// Bounds on the pause between scans that do not help.
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(600);
/// A scan is due after this long, for whatever has changed without a sign.
const ROUTINE_PAUSE: Duration = Duration::from_secs(3600);
/// This many audits in a row must find the totals different before the store is listed again.
const AUDITS_TO_BELIEVE: u32 = 3;
/// After this many audits with no events, the proxy is asked for its total only once in as many.
const IDLE_AUDITS: u32 = 10;

pub struct Audit {
    /// The proxy's total less the ledger's, if it gives one.
    pub drift: Option<i64>,
    pub proxy_was_down: bool,
    /// The proxy is silent, and nothing listens on its port.
    pub has_no_listener: bool,
    /// Whether its port can be seen from here, which is known once it has been busy.
    shows_listener: Option<bool>,
    pub scans: u64,
    /// The time spent on the scan under way, if one is, and when its last slice began.
    scanning: Option<Duration>,
    sliced_at: Duration,
    /// When the last scan ended, and the time spent on it.
    scanned: (Duration, Duration),
    rescans: Backoff,
    /// Audits in a row that found a drift which unread log lines could not explain.
    drifting_audits: u32,
    idle_audits: u32,
    events: u64,
    errors: Throttle,
}

impl Audit {
    pub fn new() -> Self {
        Self {
            drift: None,
            proxy_was_down: false,
            has_no_listener: false,
            shows_listener: None,
            scans: 0,
            scanning: Some(Duration::ZERO),
            sliced_at: Duration::ZERO,
            scanned: Default::default(),
            rescans: Backoff::new(MIN_PAUSE, MAX_PAUSE),
            drifting_audits: 0,
            idle_audits: 0,
            events: 0,
            errors: Throttle::default(),
        }
    }

    pub fn is_scanning(&self) -> bool {
        self.scanning.is_some()
    }

    /// Goes on with the scan under way, if there is one.
    pub fn scan(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed, now: Now) {
        let Some(spent) = &mut self.scanning else { return };
        // Only time spent working counts, so the pause between two turns is taken off.
        let took = now.since(std::mem::replace(&mut self.sliced_at, now.uptime));
        *spent += took.saturating_sub(BUSY_PAUSE).min(SCAN_SLICE);
        let has_ended = proxy.scan(feed, SCAN_SLICE).unwrap_or_else(|error| {
            self.errors
                .pass(|times| tracing::error!(times, "{error:#}; going on with what is known"));
            feed.has_gap = true;
            true
        });
        feed.read_doubted(proxy);
        if has_ended {
            (self.scanned, self.scanning) = ((now.uptime, *spent), None);
            self.scans += 1;
            if !std::mem::replace(&mut feed.is_listed, true) {
                let unread = feed.ledger.assumed_units();
                tracing::info!(objects = feed.ledger.objects(), unread, "listed");
            }
        }
    }

    /// Call this each second. Returns whether the proxy is back from being down.
    pub fn run(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed, now: Now) -> bool {
        if self.is_scanning() {
            return false;
        }
        let is_idle = std::mem::replace(&mut self.events, feed.counts.events) == feed.counts.events;
        self.idle_audits = if is_idle { self.idle_audits.wrapping_add(1) } else { 0 };
        let is_due = self.idle_audits < IDLE_AUDITS || self.idle_audits.is_multiple_of(IDLE_AUDITS);
        if !is_idle {
            self.has_no_listener = false;
        } else if (is_due || self.has_no_listener) && self.shows_listener != Some(false) {
            self.has_no_listener = proxy.is_listening() == Some(false);
        }
        if self.shows_listener.is_none() && feed.counts.stores > 0 {
            self.shows_listener = proxy.is_listening();
        }
        let was_down = self.proxy_was_down;
        if is_due || was_down {
            let total = proxy.total_bytes(feed);
            self.proxy_was_down = total.is_err();
            let Ok(total) = total else { return false };
            self.compare(total, feed.ledger.bytes());
        }
        feed.has_gap |= was_down;
        if self.is_scan_due(feed, now) {
            (self.scanning, feed.has_gap) = (Some(Duration::ZERO), false);
            self.rescans.start(now);
        }
        was_down
    }

    fn compare(&mut self, total: Option<u64>, held: u64) {
        let drift = total.map(|total| total.wrapping_sub(held) as i64);
        let is_real = drift.is_some_and(|bytes| {
            bytes != 0 && (drift == self.drift || bytes.unsigned_abs() > held / 20)
        });
        (self.drift, self.drifting_audits) =
            (drift, if is_real { self.drifting_audits + 1 } else { 0 });
    }

    fn is_scan_due(&mut self, feed: &Feed, now: Now) -> bool {
        let is_wrong = self.drifting_audits >= AUDITS_TO_BELIEVE || feed.unreadable.is_some();
        let has_assumed = feed.ledger.assumed_units() > 0;
        if feed.unreadable.is_none() && self.drift.is_none_or(|bytes| bytes == 0) {
            self.rescans.reset();
        }
        let (rest, spent) = (now.since(self.scanned.0), self.scanned.1);
        let is_wanted = feed.has_gap || has_assumed || (is_wrong && self.rescans.is_over(now));
        (is_wanted || rest >= ROUTINE_PAUSE) && rest >= REST_PER_SCAN * spent
    }

    /// What the proxy has held for some time beyond all that the ledger lists.
    pub fn unlisted_bytes(&self) -> u64 {
        match self.drift {
            Some(bytes) if self.drifting_audits >= AUDITS_TO_BELIEVE => bytes.max(0) as u64,
            _ => 0,
        }
    }
}
