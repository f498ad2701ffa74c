//! Gives the policy the weight of bytes that the cache's objective calls for.

use super::{Cache, balance::HALF_LIFE_REFILLS, ratio};
use crate::policy::{ByteScore, Weights};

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
