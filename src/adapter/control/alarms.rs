//! Signs that evictd is not doing its job. Each is logged when it starts and ends, and exported.

use std::collections::VecDeque;

use super::feed::Counts;
use crate::{
    adapter::{CheckResult, Finding},
    tenants::Alarm,
};

/// The number of reviews that each alarm looks back over.
const WINDOW: usize = 60;
/// An alarm needs at least this many cases in its window.
const MIN_CASES: u64 = 20;
/// The share of the capacity that may be unevictable.
pub const MAX_UNEVICTABLE_SHARE: f64 = 0.01;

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
    /// What is wrong with the first setting that is in the way. Empty if none is.
    pub setting_problem: String,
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
        let problem = findings.iter().find_map(Finding::problem);
        self.setting_problem = problem.unwrap_or_default().into();
        self.set(Alarm::Setting, problem.is_some());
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
