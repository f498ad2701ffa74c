//! What bytes weigh against requests under the balanced objective.
//!
//! Prices settle that. Without them the goal is the fewest fetches for no more bytes than the baseline
//! takes, so the weight moves by feedback: up while the lead in bytes is thin, and down while it is ample.

use serde::{Deserialize, Serialize};

use super::{Cache, Scale, ratio};
use crate::policy::{ByteScore, Weights};

/// The weight is set anew after this many requests.
const WEIGH_EVERY: u64 = 64;

/// The score fades by half each time that the baseline has fetched the whole budget this often.
const HALF_LIFE_REFILLS: f64 = 16.0;
/// The lead in bytes that is aimed at, beyond one standard deviation of noise.
const AIMED_LEAD: f64 = 0.02;
/// The weight of bytes doubles for each such share that the lead falls short by.
const SHORTFALL_PER_DOUBLING: f64 = 0.005;
/// How often that weight can halve and double.
const MAX_HALVINGS: f64 = 1.0;
const MAX_DOUBLINGS: f64 = 4.0;
/// No weight mends a wrong prediction. So once the lead is below this, the order also bends toward LRU's.
const LEAN_BELOW_LEAD: f64 = 0.002;
const LEAN_PER_SHORTFALL: f64 = 40.0;
const MAX_LEAN: f64 = 0.4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Balance {
    pub requests: u64,
    /// In a sample, each miss counts for the keys that it stands for.
    misses: f64,
    missed_bytes: f64,
    /// The bytes that cost 1.
    unit_bytes: Option<f32>,
    /// Against the baseline, lately.
    score: ByteScore,
    /// What has come in since the last weighing, if someone other than the policy keeps the score.
    told: Option<ByteScore>,
}

impl Balance {
    /// Counts a request. Returns whether it is time to weigh.
    #[inline(always)]
    pub fn count(&mut self, is_hit: bool, size_bytes: u64, scale: Scale) -> bool {
        let weight = f64::from(!is_hit) * scale.relative_weight(size_bytes);
        self.misses += weight;
        self.missed_bytes += weight * size_bytes.cast_signed() as f64;
        self.requests += 1;
        self.requests % WEIGH_EVERY == 1
    }

    /// How often the weight of bytes is doubled.
    fn doublings(&self) -> f64 {
        let ByteScore { baseline, saved, squares } = self.score;
        if baseline == 0.0 {
            return 0.0;
        }
        let sure_lead = (saved - squares.sqrt()) / baseline;
        ((AIMED_LEAD - sure_lead) / SHORTFALL_PER_DOUBLING).clamp(-MAX_HALVINGS, MAX_DOUBLINGS)
    }

    /// The least weight that LRU's order gets.
    fn lean(&self) -> f64 {
        let lead = ratio(self.score.saved, self.score.baseline);
        ((LEAN_BELOW_LEAD - lead) * LEAN_PER_SHORTFALL).clamp(0.0, MAX_LEAN)
    }
}

impl Cache {
    /// Sets the size at which an object's bytes cost as much as the request for it.
    pub(super) fn weigh(&mut self) {
        let of_policy = self.policy.own.take_byte_score();
        let balance = &mut self.balance;
        if let Some(later) = balance.told.as_mut().map(std::mem::take).or(of_policy) {
            let refills = ratio(later.baseline, self.limits.high as f64);
            balance.score = balance.score.scaled(libm::exp2(-refills / HALF_LIFE_REFILLS)) + later;
        }
        let lean = if self.config.limits_bytes() { balance.lean() } else { 0.0 };
        self.policy.own.lean_toward_lru(lean as f32);
        if let Some(bytes) = self.config.costs.break_even_bytes() {
            self.set_break_even(bytes);
        } else if balance.misses > 0.0 {
            let mean_miss = balance.missed_bytes / balance.misses;
            let break_even = mean_miss / 2.0 * libm::exp2(-balance.doublings());
            self.set_break_even(break_even);
        }
    }

    /// A policy keeps the cost that an object had at its last request. So the cost of a byte stays as it first
    /// was, and that of a request moves: an outdated cost then misjudges only objects that take little room.
    pub(super) fn set_break_even(&mut self, bytes: f64) {
        if bytes > 0.0 {
            self.break_even_bytes = bytes as f32;
            let unit_bytes = *self.balance.unit_bytes.get_or_insert(2.0 * self.break_even_bytes);
            self.weights =
                Weights { request: self.break_even_bytes / unit_bytes, byte: 1.0 / unit_bytes };
        }
    }

    /// Stands in for the mean size of a miss, until there has been one.
    pub(super) fn guess_mean_miss(&mut self, size_bytes: f64) {
        if self.balance.misses == 0.0 && self.config.limits_bytes() {
            self.set_break_even(size_bytes / 2.0);
        }
    }

    /// Adds to the score against a baseline that the policy does not follow. `None` leaves the score to
    /// the policy again.
    pub fn add_byte_score(&mut self, score: Option<ByteScore>) {
        self.balance.told = score.map(|later| self.balance.told.unwrap_or_default() + later);
    }
}
