//! Signs that evictd is not doing its job. Each is logged when it starts and ends, and exported.

use std::collections::VecDeque;

use super::feed::Counts;

/// The audits that a sign is judged over.
const WINDOW: usize = 60;
/// Fewer cases than this show nothing.
const ENOUGH: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alarm {
    ProxyEvicts,
    PurgesFreeNothing,
    DemandMismatch,
    Setting,
}

impl Alarm {
    pub const ALL: [Self; 4] =
        [Self::ProxyEvicts, Self::PurgesFreeNothing, Self::DemandMismatch, Self::Setting];

    pub fn name(self) -> &'static str {
        ["proxy_evicts", "purges_free_nothing", "demand_mismatch", "setting"][self as usize]
    }

    fn warning(self) -> &'static str {
        match self {
            Self::ProxyEvicts => {
                "the proxy evicts by itself, so its own policy is deciding; raise its limit or lower --capacity"
            }
            Self::PurgesFreeNothing => {
                "purges free nothing, so the proxy holds more than its budget"
            }
            Self::DemandMismatch => {
                "the requests seen do not match what is stored, so evictd is deciding blind"
            }
            Self::Setting => "a setting of the proxy stands in evictd's way",
        }
    }
}

/// Running totals, as of one audit.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub counts: Counts,
    pub purges: u64,
    /// Those that removed something.
    pub removed: u64,
}

#[derive(Default)]
pub struct Alarms {
    history: VecDeque<Totals>,
    pub raised: [bool; Alarm::ALL.len()],
}

impl Alarms {
    /// The share of the capacity that may be unevictable.
    pub const MOST_STUCK: f64 = 0.01;

    pub fn set(&mut self, alarm: Alarm, is_raised: bool) {
        match (std::mem::replace(&mut self.raised[alarm as usize], is_raised), is_raised) {
            (false, true) => tracing::warn!(
                alarm = alarm.name(),
                "{}; run with --check to find out why",
                alarm.warning()
            ),
            (true, false) => tracing::info!(alarm = alarm.name(), "the alarm has cleared"),
            _ => {}
        }
    }

    /// `stuck_share` is the part of the capacity that has withstood a purge.
    pub fn review(&mut self, now: Totals, stuck_share: f64, steers: bool, knows_stores: bool) {
        let then = match self.history.len() {
            WINDOW => self.history.pop_front().unwrap_or_default(),
            _ => Totals::default(),
        };
        self.history.push_back(now);
        let since = |total: fn(&Totals) -> u64| total(&now) - total(&then);
        let is_much = |part: u64, whole: u64, one_in: u64| part >= ENOUGH && part * one_in > whole;
        let (own, purges) = (since(|t| t.counts.proxy_evictions), since(|t| t.purges));
        self.set(Alarm::ProxyEvicts, steers && is_much(own, own + purges, 10));
        let is_futile = is_much(purges - since(|t| t.removed), purges, 2);
        self.set(Alarm::PurgesFreeNothing, is_futile || stuck_share > Self::MOST_STUCK);
        let is_mismatched = is_much(since(|t| t.counts.stray_hits), since(|t| t.counts.hits), 2)
            || is_much(since(|t| t.counts.stray_stores), since(|t| t.counts.stores), 2);
        self.set(Alarm::DemandMismatch, knows_stores && is_mismatched);
    }
}
