//! A cache's periods, which are merged into longer ones as they age.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::period::{Period, Tally};

/// The age from which periods have each length, in seconds.
const TIERS: [(u64, u64); 3] = [(7260, 1800), (300, 60), (0, 5)];
/// A day, and the day before it to compare with.
const KEPT_S: u64 = 2 * 86_400 + 1800;
/// The paths that the latest period gathers before they are pruned, and those that an earlier one keeps.
const OPEN_ENTRIES: usize = 256;
const CLOSED_ENTRIES: usize = 24;
/// About what the latest period takes at most.
const OPEN_BYTES: u64 = 128 * OPEN_ENTRIES as u64;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Timeline {
    /// In order of time. There is none for a time without requests.
    periods: VecDeque<Period>,
    /// Since the cache was made.
    lifetime: Tally,
    memory_bytes: u64,
}

impl Timeline {
    /// An empty period around a time, as long as its age calls for.
    pub fn period_at(time_s: u64, now_s: u64) -> Period {
        let is_due = |&(age_s, length_s): &(u64, u64)| {
            now_s.saturating_sub(time_s - time_s % length_s + length_s) >= age_s
        };
        Period::around(time_s, TIERS.into_iter().find(is_due).map_or(1, |(_, length_s)| length_s))
    }

    /// Takes in a batch's periods. The oldest paths are given up to stay within `max_bytes`.
    pub fn extend(&mut self, periods: impl Iterator<Item = Period>, now_s: u64, max_bytes: u64) {
        let before = self.periods.len();
        for period in periods {
            self.lifetime.add(&period.tally);
            self.push(period);
        }
        if self.periods.len() > before {
            self.age(now_s);
            self.shrink_to(max_bytes);
        }
    }

    fn push(&mut self, period: Period) {
        match self.periods.back_mut() {
            Some(last) if period.start_s < last.end_s => {
                last.end_s = last.end_s.max(period.end_s);
                last.absorb(period);
                last.prune_above(OPEN_ENTRIES);
            }
            last => {
                if let Some(last) = last {
                    last.prune_above(CLOSED_ENTRIES);
                }
                self.periods.push_back(period);
            }
        }
    }

    fn age(&mut self, now_s: u64) {
        for period in std::mem::take(&mut self.periods) {
            if period.end_s + KEPT_S > now_s {
                let Period { start_s, end_s, .. } = Self::period_at(period.start_s, now_s);
                self.push(Period { start_s, end_s: end_s.max(period.end_s), ..period });
            }
        }
    }

    fn shrink_to(&mut self, max_bytes: u64) {
        let closed = self.periods.len().saturating_sub(1);
        let mut bytes: u64 = self.periods.range(..closed).map(Period::memory_bytes).sum();
        for period in self.periods.range_mut(..closed) {
            if bytes > max_bytes {
                bytes -= period.memory_bytes();
                period.paths = Default::default();
                period.hosts = Default::default();
                bytes += period.memory_bytes();
            }
        }
        self.memory_bytes = bytes + OPEN_BYTES.min(128 * self.lifetime.requests);
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes
    }

    /// Whether a host is among the heaviest of any period, on any port.
    pub fn has_host(&self, host: &[u8]) -> bool {
        let mut names = self.after(0).flat_map(|period| period.hosts.names());
        names.any(|name| crate::policy::Url::without_port(name) == host)
    }

    pub fn lifetime(&self) -> &Tally {
        &self.lifetime
    }

    /// Those that end after a time, oldest first.
    pub fn after(&self, time_s: u64) -> impl Iterator<Item = &Period> + Clone {
        self.periods.range(self.periods.partition_point(|period| period.end_s <= time_s)..)
    }

    /// The traffic of about the last `length_s`, and the seconds that it covers.
    pub fn lately(&self, now_s: u64, length_s: u64) -> (Tally, u64) {
        let from_s = now_s.saturating_sub(length_s);
        let mut tally = Tally::default();
        self.after(from_s).for_each(|period| tally.add(&period.tally));
        (tally, now_s.saturating_sub(self.start_of(from_s)).max(1))
    }

    /// Where the traffic after a time begins: earlier if a period spans it, and later in a new cache.
    pub fn start_of(&self, from_s: u64) -> u64 {
        let first_s = self.periods.front().map_or(0, |first| first.start_s);
        let next_s = self.after(from_s).next().map_or(from_s, |next| next.start_s);
        next_s.min(from_s).max(first_s)
    }

    /// Adds the traffic to slots of one length, the last of which holds `now_s`.
    pub fn fill(&self, slots: &mut [Tally], length_s: u64, now_s: u64) {
        for period in self.after(now_s.saturating_sub(slots.len() as u64 * length_s)) {
            let slots_ago = (now_s / length_s).saturating_sub(period.start_s / length_s);
            if let Some(slot) = slots.iter_mut().rev().nth(slots_ago as usize) {
                slot.add(&period.tally);
            }
        }
    }
}

#[test]
fn a_week_of_traffic_leaves_two_days_in_a_few_hundred_periods() {
    let mut timeline = Timeline::default();
    let end_s = 7 * 86_400;
    for now_s in (0..end_s).step_by(20) {
        let mut period = Timeline::period_at(now_s, now_s);
        period.tally.count_request(true, 1);
        timeline.extend([period].into_iter(), now_s, u64::MAX);
    }
    assert!(timeline.periods.len() < 300, "{}", timeline.periods.len());
    for length_s in [60, 3600, 86_400, 2 * 86_400] {
        let (tally, covered_s) = timeline.lately(end_s, length_s);
        assert_eq!((tally.requests, covered_s), (length_s / 20, length_s));
    }
    let mut minutes = vec![Tally::default(); 60];
    timeline.fill(&mut minutes, 60, end_s - 1);
    assert!(minutes.iter().all(|minute| minute.requests == 3));
}
