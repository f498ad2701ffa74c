//! How much the proxy may hold, and how long the adapter may sleep.
//!
//! A proxy stores first and is purged a moment later. What arrives in between must fit below the level
//! at which it evicts by itself.

use std::time::Duration;

const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// After so long with no event, the adapter sleeps until there is one, or for this long.
const REST: Duration = Duration::from_secs(1);
/// The share of the capacity, and the events, that may arrive during a pause.
const SHARE_PER_PAUSE: f64 = 0.001;
const EVENTS_PER_PAUSE: f64 = 1024.0;
/// Bounds the pause for a small cache, so that a sudden gigabyte a second adds only a twentieth to it.
const BURST: f64 = 2e10;
/// The headroom covers the arrivals of this share of the turns.
const COVERED: f64 = 0.9;
/// The proxy may make this share of the evictions before the adapter backs off.
const TOLERATED: f64 = 0.02;
/// Bounds on the room that is left for having seen the proxy evict, as shares of its limit.
const LEAST_CAUTION: f64 = 0.001;
const MOST_CAUTION: f64 = 0.25;

pub struct Budget {
    pub capacity_bytes: u64,
    /// The capacity is the proxy's own limit, and the headroom comes out of it.
    pub is_auto: bool,
    /// Bytes stored and events seen each second, lately.
    rates: [f64; 2],
    /// The bytes that arrived in each turn since the last review.
    arrivals: Vec<u64>,
    quiet: Duration,
    surge_bytes: f64,
    caution: f64,
    percent: f64,
}

impl Budget {
    pub fn new(capacity_bytes: u64, is_auto: bool) -> Self {
        Self {
            capacity_bytes,
            is_auto,
            rates: [0.0; 2],
            arrivals: Vec::new(),
            quiet: Duration::ZERO,
            surge_bytes: 0.0,
            caution: 0.0,
            percent: 100.0,
        }
    }

    /// The space that the service is to fill.
    pub fn bytes(&self) -> u64 {
        (self.capacity_bytes as f64 * self.percent / 100.0) as u64
    }

    /// Counts one turn of the loop, and returns the pause before the next.
    pub(super) fn turn(&mut self, took: Duration, stored_bytes: u64, events: usize) -> Duration {
        let seconds = took.as_secs_f64().max(1e-6);
        for (rate, amount) in self.rates.iter_mut().zip([stored_bytes as f64, events as f64]) {
            *rate += (amount / seconds - *rate) * seconds.min(1.0);
        }
        if self.is_auto {
            self.arrivals.push(stored_bytes);
        }
        let [fill, pace] = self.rates.map(|rate| rate.max(1.0));
        let allowed =
            (self.capacity_bytes as f64 * SHARE_PER_PAUSE / fill).min(EVENTS_PER_PAUSE / pace);
        let allowed =
            Duration::from_secs_f64(allowed.min(self.capacity_bytes as f64 / BURST).min(1.0));
        self.quiet = if events == 0 { self.quiet + took } else { Duration::ZERO };
        match events {
            0 if self.quiet > 2 * REST => REST,
            0 => LONGEST_PAUSE,
            _ => allowed.clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
        }
    }

    /// Sets the headroom from the last second. `unmanaged_bytes` take room that evictd cannot free.
    ///
    /// Returns the capacity and its watermark in percent, if the service should be told.
    pub(super) fn review(
        &mut self,
        limit_bytes: u64,
        unmanaged_bytes: u64,
        (proxy_evictions, purges): (u64, u64),
    ) -> Option<(u64, f64)> {
        self.arrivals.sort_unstable();
        let surge = self.arrivals.get((self.arrivals.len() as f64 * COVERED) as usize);
        self.surge_bytes += (surge.copied().unwrap_or(0) as f64 - self.surge_bytes) / 4.0;
        self.arrivals.clear();
        self.caution = match proxy_evictions as f64 > TOLERATED * purges as f64 {
            true => (self.caution * 1.5).clamp(LEAST_CAUTION, MOST_CAUTION),
            // Only evictions show that there is room to spare.
            false if purges > 0 => self.caution * 0.9,
            false => self.caution,
        };
        let limit = limit_bytes.max(1) as f64;
        let headroom = self.surge_bytes + self.caution * limit + unmanaged_bytes as f64;
        // A new capacity starts the estimates afresh, so a small change moves only the watermark.
        let is_new = !(0.9..1.05).contains(&(limit / self.capacity_bytes as f64));
        if is_new {
            self.capacity_bytes = limit_bytes.max(1);
        }
        let wanted = (limit - headroom).max(limit / 2.0) / self.capacity_bytes as f64;
        let percent = (wanted * 1000.0).round().min(1000.0) / 10.0;
        let is_moved = std::mem::replace(&mut self.percent, percent) != percent;
        (is_new || is_moved).then_some((self.capacity_bytes, percent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 100 << 20;

    fn after(budget: &mut Budget, seconds: u32, bytes_a_turn: u64, evictions: u64) -> f64 {
        for _ in 0..seconds {
            (0..100).for_each(|_| _ = budget.turn(Duration::from_millis(10), bytes_a_turn, 10));
            budget.review(LIMIT, 0, (evictions, 100));
        }
        budget.percent
    }

    #[test]
    fn headroom_follows_what_arrives_and_backs_off_while_the_proxy_evicts() {
        let mut budget = Budget::new(LIMIT, true);
        assert_eq!(after(&mut budget, 30, 1 << 20, 0), 99.0);
        assert_eq!(after(&mut budget, 30, 1 << 20, 50), 74.0);
        assert_eq!(after(&mut budget, 90, 1 << 10, 0), 100.0);
    }

    #[test]
    fn the_pause_is_short_only_while_a_cache_fills_fast() {
        let pause = |capacity, bytes, events| {
            let mut budget = Budget::new(capacity, false);
            (0..500).map(|_| budget.turn(Duration::from_millis(10), bytes, events)).last().unwrap()
        };
        assert_eq!(pause(LIMIT, 1 << 20, 10), SHORTEST_PAUSE);
        assert_eq!(pause(1 << 40, 1 << 20, 10), LONGEST_PAUSE);
        assert_eq!(pause(LIMIT, 0, 0), REST);
    }
}
