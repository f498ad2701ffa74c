//! `--capacity auto`: the capacity follows the proxy's own limit, less some headroom.
//!
//! What arrives between a store and its purge must fit below the level at which the proxy evicts by
//! itself. That is an estimate, so it may only take space as fast as new objects arrive. The budget
//! falls faster than that only when the limit itself has fallen, and has stayed there.

use std::collections::VecDeque;

use crate::cache::MAX_SIZE_BYTES;

/// The limit is the highest of this many readings, since a file system may free space late.
const READINGS: usize = 3;
/// A new capacity starts the service's estimates afresh, so a smaller change moves only the headroom.
const CAPACITY_STEP: f64 = 0.05;
/// The margin is enough for what arrives in this share of the turns.
const COVERED_TURNS: f64 = 0.9;
/// The proxy may make this share of the evictions before the margin grows.
const TOLERATED_EVICTIONS: f64 = 0.02;
/// Bounds on the headroom that is added when the proxy evicts by itself, as shares of its limit.
const MIN_HEADROOM_SHARE: f64 = 0.001;
const MAX_MARGIN: f64 = 0.25;
/// The headroom moves in steps of this share of the capacity.
pub const HEADROOM_STEP: f64 = 0.001;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Space {
    pub capacity_bytes: u64,
    /// The part of the capacity that stays free.
    pub headroom_bytes: u64,
}

/// The proxy at one review, which must come after its store has been listed.
#[derive(Default)]
pub struct Reading {
    pub limit_bytes: u64,
    pub held_bytes: u64,
    /// The part of that which no purge can free.
    pub unevictable_bytes: u64,
    /// This count and the next are since the last review.
    pub proxy_evictions: u64,
    pub purges: u64,
}

#[derive(Default)]
pub struct AutoBudget {
    space: Space,
    limits: VecDeque<u64>,
    /// The bytes that arrived in each turn since the last review.
    arrivals: Vec<u64>,
    surge_bytes: f64,
    headroom_share: f64,
    margin_bytes: f64,
}

impl AutoBudget {
    pub fn count_turn(&mut self, stored_bytes: u64) {
        self.arrivals.push(stored_bytes);
    }

    /// The latest reading of the limit.
    pub fn limit_bytes(&self) -> u64 {
        self.limits.back().copied().unwrap_or(0)
    }

    pub fn skip_review(&mut self) {
        self.arrivals.clear();
    }

    pub fn review(&mut self, reading: &Reading) -> Space {
        let is_settled = self.limits.len() == READINGS;
        self.limits.push_back(reading.limit_bytes);
        self.limits.drain(..self.limits.len().saturating_sub(READINGS));
        // Until there are enough readings, the limit is taken to be at least what is held.
        let held_bytes = if self.limits.len() < READINGS { reading.held_bytes } else { 0 };
        let limit_bytes = self.limits.iter().copied().fold(held_bytes, u64::max);
        let limit_bytes = limit_bytes.clamp(1, MAX_SIZE_BYTES);
        let limit = limit_bytes as f64;
        if !is_settled || (limit / self.space.capacity_bytes as f64 - 1.0).abs() > CAPACITY_STEP {
            self.space = Space { capacity_bytes: limit_bytes, headroom_bytes: 0 };
        }
        let reserved = self.margin(reading, limit) + reading.unevictable_bytes as f64;
        let capacity = self.space.capacity_bytes as f64;
        let headroom = (capacity - limit + reserved.min(limit / 2.0)).max(0.0);
        if (headroom - self.space.headroom_bytes as f64).abs() > HEADROOM_STEP * capacity {
            self.space.headroom_bytes = headroom as u64;
        }
        self.space
    }

    fn margin(&mut self, &Reading { proxy_evictions, purges, .. }: &Reading, limit: f64) -> f64 {
        self.arrivals.sort_unstable();
        let surge = self.arrivals.get((self.arrivals.len() as f64 * COVERED_TURNS) as usize);
        self.surge_bytes += (surge.copied().unwrap_or(0) as f64 - self.surge_bytes) / 4.0;
        let arrived: f64 = self.arrivals.drain(..).map(|bytes| bytes as f64).sum();
        self.headroom_share = match proxy_evictions as f64 > TOLERATED_EVICTIONS * purges as f64 {
            true => (self.headroom_share * 1.5).clamp(MIN_HEADROOM_SHARE, MAX_MARGIN),
            // The headroom shrinks only while the cache is full, since a cache with free space
            // proves nothing.
            false if purges > 0 => self.headroom_share * 0.9,
            false => self.headroom_share,
        };
        let wanted = (self.surge_bytes + self.headroom_share * limit).min(MAX_MARGIN * limit);
        self.margin_bytes = wanted.min(self.margin_bytes + arrived);
        self.margin_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn mib(Space { capacity_bytes, headroom_bytes }: Space) -> u64 {
        (capacity_bytes - headroom_bytes + MIB / 2) / MIB
    }

    fn after(budget: &mut AutoBudget, seconds: u32, bytes_a_turn: u64, evictions: u64) -> u64 {
        let reading = Reading {
            limit_bytes: 100 * MIB,
            proxy_evictions: evictions,
            purges: 100,
            ..Reading::default()
        };
        let second = |_| {
            (0..100).for_each(|_| budget.count_turn(bytes_a_turn));
            budget.review(&reading)
        };
        mib((0..seconds).map(second).last().unwrap())
    }

    #[test]
    fn headroom_follows_what_arrives_and_grows_while_the_proxy_evicts() {
        let mut budget = AutoBudget::default();
        assert_eq!(after(&mut budget, 30, MIB, 0), 99);
        assert_eq!(after(&mut budget, 30, MIB, 50), 75);
        assert_eq!(after(&mut budget, 90, 1 << 10, 0), 100);
    }

    #[test]
    fn headroom_does_not_grow_while_nothing_arrives() {
        assert_eq!(after(&mut AutoBudget::default(), 30, 0, 50), 100);
    }

    #[test]
    fn the_limit_falls_only_once_several_readings_agree() {
        let mut budget = AutoBudget::default();
        let read = |limit_mib: u64| {
            let (limit_bytes, held_bytes) = (limit_mib * MIB, 80 * MIB);
            mib(budget.review(&Reading { limit_bytes, held_bytes, ..Reading::default() }))
        };
        let budgets = [0, 100, 0, 0, 100, 50, 50, 50, 49, 49, 49, 90].map(read);
        assert_eq!(budgets, [80, 100, 100, 100, 100, 100, 100, 50, 50, 50, 49, 90]);
    }
}
