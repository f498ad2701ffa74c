//! When a steered cache steps back to the proxy's own policy, and when it returns.
//!
//! It steps back once its own misses are clearly worse than the baseline's in what its objective counts.
//! From then on its shadow is on trial in its place, and it returns once that is clearly better.

use serde::{Deserialize, Serialize};

use super::{
    amount::{Amount, add, amount},
    parts::{self, PARTS, Share},
};
use crate::{
    cache::{Config, Event},
    policy::Objective,
};

/// A verdict rests on the latest one or two spans of this many sampled requests.
const SPAN_REQUESTS: u64 = 8000;
const MIN_REQUESTS: u64 = 4000;
const JUDGE_EVERY: u64 = 500;
/// Standard errors. It is well above 2, since the test is made again and again.
const CONFIDENCE_FACTOR: f64 = 3.0;

/// The misses of the baseline, and of the side that is on trial.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Span {
    requests: u64,
    parts: [[Amount; 2]; PARTS],
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Trial {
    pub has_stepped_back: bool,
    earlier: Box<Span>,
    current: Box<Span>,
}

impl Trial {
    pub const MEMORY_BYTES: u64 = 2 * size_of::<Span>() as u64;

    /// Counts a sampled request. `misses` are those of the baseline, and of the side on trial.
    pub fn count(&mut self, access: &Event, weight: f64, misses: [bool; 2], config: &Config) {
        let sides = &mut self.current.parts[parts::of(access.key)];
        for (side, is_miss) in sides.iter_mut().zip(misses) {
            add(side, amount(access.size_bytes, access.fetch_ms), weight * f64::from(is_miss));
        }
        self.current.requests += 1;
        let is_due = self.current.requests.is_multiple_of(JUDGE_EVERY)
            && self.earlier.requests + self.current.requests >= MIN_REQUESTS;
        if is_due && self.is_overturned(config) {
            *self = Self { has_stepped_back: !self.has_stepped_back, ..Self::default() };
        } else if self.current.requests >= SPAN_REQUESTS {
            self.earlier = std::mem::take(&mut self.current);
        }
    }

    fn is_overturned(&self, config: &Config) -> bool {
        let goal = self.saved(|&[fetches, bytes, fetch_ms]| match config.objective() {
            Objective::Bytes => bytes,
            Objective::Latency if fetch_ms > 0.0 => fetch_ms,
            Objective::Balanced if !config.limits_bytes() => config.costs.of(fetches, bytes),
            _ => fetches,
        });
        let limit = config.limits_bytes().then(|| self.saved(|&[_, bytes, _]| bytes));
        if self.has_stepped_back {
            goal.low > 0.0 && limit.is_none_or(|bytes| bytes.value >= 0.0)
        } else {
            goal.high < 0.0 || limit.is_some_and(|bytes| bytes.high < 0.0)
        }
    }

    fn saved(&self, cost: impl Fn(&Amount) -> f64) -> Share {
        let costs = std::array::from_fn(|part| {
            [0, 1].map(|side| {
                cost(&self.earlier.parts[part][side]) + cost(&self.current.parts[part][side])
            })
        });
        let saving = parts::compare(&costs);
        saving.as_share_of(saving.before, CONFIDENCE_FACTOR)
    }
}
