//! Signs that evictd is not doing its job. Each is logged when it starts and ends, and exported.

use std::collections::VecDeque;

use super::feed::Counts;
use crate::{
    adapter::{CheckResult, Finding},
    tenants::STEERING_LOSES,
};

/// The number of reviews that each alarm looks back over.
const WINDOW: usize = 60;
/// An alarm needs at least this many cases in its window.
const MIN_CASES: u64 = 20;
/// The share of the capacity that may be unevictable.
pub const MAX_UNEVICTABLE_SHARE: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Alarm {
    ProxyEvicts,
    PurgesFreeNothing,
    DemandMismatch,
    Setting,
    FloorsExceedCapacity,
    UnreadableFiles,
    SteeringLoses,
    ProxyDown,
    PurgesRefused,
}

impl Alarm {
    pub const ALL: [Self; 9] = [
        Self::ProxyEvicts,
        Self::PurgesFreeNothing,
        Self::DemandMismatch,
        Self::Setting,
        Self::FloorsExceedCapacity,
        Self::UnreadableFiles,
        Self::SteeringLoses,
        Self::ProxyDown,
        Self::PurgesRefused,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::ProxyEvicts => "proxy_evicts",
            Self::PurgesFreeNothing => "purges_free_nothing",
            Self::DemandMismatch => "demand_mismatch",
            Self::Setting => "setting",
            Self::FloorsExceedCapacity => "floors_exceed_capacity",
            Self::UnreadableFiles => "unreadable_files",
            Self::SteeringLoses => STEERING_LOSES,
            Self::ProxyDown => "proxy_down",
            Self::PurgesRefused => "purges_refused",
        }
    }

    fn warning(self) -> &'static str {
        match self {
            Self::ProxyEvicts => {
                "the proxy evicts by itself, so its own policy is deciding; raise its limit or lower --capacity"
            }
            Self::PurgesFreeNothing => {
                "purges free nothing, so the proxy holds more than its budget; run with --check to find out why"
            }
            Self::DemandMismatch => {
                "the requests seen do not match what is stored, so evictd is deciding blind; run with --check to find out why"
            }
            Self::Setting => "a setting of the proxy stands in evictd's way",
            Self::FloorsExceedCapacity => {
                "the groups' floors add up to more than the capacity, so each has shrunk in proportion; lower them, or free some of the disk"
            }
            Self::UnreadableFiles => {
                "some of the proxy's files cannot be read, so they are neither counted nor evicted"
            }
            Self::SteeringLoses => {
                "steering cost the origin more, so the cache evicts as the proxy would until its policy is ahead again"
            }
            Self::ProxyDown => "the proxy is not running, or does not answer",
            Self::PurgesRefused => "the proxy refuses purges; run with --check to find out why",
        }
    }
}

/// Running totals, as of one review.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub counts: Counts,
    pub purges: u64,
    /// The purges that removed something.
    pub removed: u64,
    pub refused: u64,
}

#[derive(Default)]
pub struct Alarms {
    history: VecDeque<Totals>,
    raised: [bool; Alarm::ALL.len()],
    /// The checks of the proxy's settings that have been warned of, and that still apply.
    warned_checks: Vec<String>,
}

impl Alarms {
    pub fn is_raised(&self, alarm: Alarm) -> bool {
        self.raised[alarm as usize]
    }

    pub fn raised(&self) -> impl Iterator<Item = Alarm> {
        Alarm::ALL.into_iter().filter(|&alarm| self.is_raised(alarm))
    }

    pub fn set(&mut self, alarm: Alarm, is_raised: bool) {
        match (std::mem::replace(&mut self.raised[alarm as usize], is_raised), is_raised) {
            (false, true) => tracing::warn!(alarm = alarm.name(), "{}", alarm.warning()),
            (true, false) => tracing::info!(alarm = alarm.name(), "the alarm has cleared"),
            _ => {}
        }
    }

    pub fn review_settings(&mut self, findings: &[Finding]) {
        let known = std::mem::take(&mut self.warned_checks);
        for Finding { check, result } in findings {
            let (CheckResult::Failed(warning) | CheckResult::Advice(warning)) = result else {
                continue;
            };
            if !known.contains(check) {
                tracing::warn!(check, "{warning}");
            }
            self.warned_checks.push(check.clone());
        }
        self.set(Alarm::Setting, findings.iter().any(|finding| finding.problem().is_some()));
    }

    /// `unevictable_share` is the part of the capacity that has withstood a purge.
    pub fn review(
        &mut self,
        now: Totals,
        unevictable_share: f64,
        steers: bool,
        knows_stores: bool,
    ) {
        let then = match self.history.len() {
            WINDOW => self.history.pop_front().unwrap_or_default(),
            _ => Totals::default(),
        };
        self.history.push_back(now);
        let since = |total: fn(&Totals) -> u64| total(&now) - total(&then);
        let is_much =
            |part: u64, whole: u64, one_in: u64| part >= MIN_CASES && part * one_in > whole;
        let (own, purges) = (since(|t| t.counts.unwanted_evictions), since(|t| t.purges));
        self.set(Alarm::ProxyEvicts, steers && is_much(own, own + purges, 10));
        let is_futile = is_much(purges - since(|t| t.removed), purges, 2);
        self.set(Alarm::PurgesFreeNothing, is_futile || unevictable_share > MAX_UNEVICTABLE_SHARE);
        self.set(Alarm::PurgesRefused, is_much(since(|t| t.refused), purges, 10));
        let is_mismatched = is_much(since(|t| t.counts.stray_hits), since(|t| t.counts.hits), 2)
            || is_much(since(|t| t.counts.stray_stores), since(|t| t.counts.stores), 2);
        self.set(Alarm::DemandMismatch, knows_stores && is_mismatched);
    }
}
