//! Hits and bytes, counted once.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::Reason;
use crate::base::since;

const MINUTE_MS: u64 = 60_000;
/// "Recent" is this many whole minutes of the cache's clock, and the minute under way.
pub const RECENT_MINUTES: u64 = 5;

/// Byte totals are 128 bits wide, since 65,536 requests of the largest size would fill 64.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub requests: u64,
    pub hits: u64,
    pub requested_bytes: u128,
    pub hit_bytes: u128,
    /// What fetching every request would have taken.
    pub fetch_ms: u128,
    /// The part of that which hits saved.
    pub saved_ms: u128,
    /// Objects that left, indexed by [`Reason`].
    pub removals: [u64; Reason::ALL.len()],
    /// The sizes of the objects that were stored, if only for a moment.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub written_bytes: u128,
    /// What the misses took from the origin, which for a range may be the whole object.
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub fetched_bytes: u128,
    /// Whether some requests go unseen, so that the proxy's HR and BHR cannot be told from these counts.
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub is_partial: bool,
}

/// `part / whole`, and 0 of nothing.
pub fn ratio(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

impl<'a> std::iter::Sum<&'a Self> for Counters {
    fn sum<I: Iterator<Item = &'a Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            hits: a.hits + b.hits,
            requested_bytes: a.requested_bytes + b.requested_bytes,
            hit_bytes: a.hit_bytes + b.hit_bytes,
            fetch_ms: a.fetch_ms + b.fetch_ms,
            saved_ms: a.saved_ms + b.saved_ms,
            written_bytes: a.written_bytes + b.written_bytes,
            fetched_bytes: a.fetched_bytes + b.fetched_bytes,
            is_partial: a.is_partial || b.is_partial,
            removals: std::array::from_fn(|at| a.removals[at] + b.removals[at]),
        })
    }
}

impl Counters {
    #[inline]
    pub fn count(&mut self, is_hit: bool, size_bytes: u64, fetch_ms: u32) {
        self.requests += 1;
        self.requested_bytes += u128::from(size_bytes);
        self.fetch_ms += u128::from(fetch_ms);
        if is_hit {
            self.hits += 1;
            self.hit_bytes += u128::from(size_bytes);
            self.saved_ms += u128::from(fetch_ms);
        }
    }

    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits as f64, self.requests as f64)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes as f64, self.requested_bytes as f64)
    }

    /// HR and BHR, if they are the proxy's.
    pub fn known_ratios(&self) -> Option<(f64, f64)> {
        (!self.is_partial).then(|| (self.hit_ratio(), self.byte_hit_ratio()))
    }

    pub fn reduced_latency(&self) -> f64 {
        ratio(self.saved_ms as f64, self.fetch_ms as f64)
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            requests: self.requests - earlier.requests,
            hits: self.hits - earlier.hits,
            requested_bytes: self.requested_bytes - earlier.requested_bytes,
            hit_bytes: self.hit_bytes - earlier.hit_bytes,
            fetch_ms: self.fetch_ms - earlier.fetch_ms,
            saved_ms: self.saved_ms - earlier.saved_ms,
            written_bytes: self.written_bytes - earlier.written_bytes,
            fetched_bytes: self.fetched_bytes - earlier.fetched_bytes,
            is_partial: self.is_partial,
            removals: std::array::from_fn(|at| self.removals[at] - earlier.removals[at]),
        }
    }
}

/// A running total as it stood at the start of each recent minute.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Checkpoints<T> {
    by_minute: VecDeque<(u64, T)>,
    next_ms: u64,
}

impl<T: Clone> Checkpoints<T> {
    /// Call before adding anything that happened at `now_ms`.
    #[inline]
    pub fn advance(&mut self, now_ms: u64, total: &T) {
        if now_ms >= self.next_ms {
            let minute = now_ms / MINUTE_MS;
            self.next_ms = (minute + 1) * MINUTE_MS;
            while self.by_minute.pop_front_if(|(at, _)| *at + RECENT_MINUTES < minute).is_some() {}
            self.by_minute.push_back((minute, total.clone()));
        }
    }

    /// The total when the recent window opened.
    pub fn opening(&self) -> Option<&T> {
        self.by_minute.front().map(|(_, total)| total)
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub lifetime: Counters,
    checkpoints: Checkpoints<Counters>,
}

impl Stats {
    pub fn recent(&self) -> Counters {
        self.checkpoints.opening().map_or(self.lifetime, |opening| self.lifetime.since(opening))
    }

    /// Forgets the requests. What was written and removed stays counted.
    pub(super) fn restart(&mut self) {
        let Counters { removals, written_bytes, .. } = self.lifetime;
        let lifetime = Counters { removals, written_bytes, ..Counters::default() };
        *self = Self { lifetime, checkpoints: Checkpoints::default() };
    }

    #[inline]
    pub(super) fn advance(&mut self, now_ms: u64) {
        self.checkpoints.advance(now_ms, &self.lifetime);
    }
}
