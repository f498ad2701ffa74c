//! A cache's totals at each minute of the last hour of its clock. They are not stored.

use std::collections::VecDeque;

use crate::cache::{Counters, ratio};

const MINUTE_MS: u64 = 60_000;
const MINUTES: u64 = 60;

/// Requests, hits, requested bytes and hit bytes.
type Totals = [f64; 4];

#[derive(Default)]
pub struct History(VecDeque<(u64, Totals)>);

/// The ratios of one minute that had requests.
pub struct Minute {
    pub minutes_ago: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

fn totals(all: &Counters) -> Totals {
    [all.requests as f64, all.hits as f64, all.requested_bytes as f64, all.hit_bytes as f64]
}

impl History {
    /// Call before counting a batch that starts at `now_ms`.
    pub fn advance(&mut self, now_ms: u64, counters: &Counters) {
        let minute = now_ms / MINUTE_MS;
        if self.0.back().is_none_or(|(last, _)| *last < minute) {
            while self.0.pop_front_if(|(first, _)| *first + MINUTES < minute).is_some() {}
            self.0.push_back((minute, totals(counters)));
        }
    }

    pub fn minutes(&self, now_ms: u64, counters: &Counters) -> Vec<Minute> {
        let ends = self.0.iter().skip(1).map(|(_, totals)| *totals).chain([totals(counters)]);
        let minutes =
            self.0.iter().zip(ends).filter_map(|((minute, start), end)| {
                let [requests, hits, bytes, hit_bytes] =
                    std::array::from_fn(|at| end[at] - start[at]);
                let minutes_ago = (now_ms / MINUTE_MS).saturating_sub(*minute);
                let (hit_ratio, byte_hit_ratio) = (ratio(hits, requests), ratio(hit_bytes, bytes));
                (requests > 0.0 && !counters.is_partial && minutes_ago <= MINUTES)
                    .then_some(Minute { minutes_ago, hit_ratio, byte_hit_ratio })
            });
        minutes.collect()
    }
}
