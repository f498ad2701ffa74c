//! How long the adapter may sleep between turns.
//!
//! A proxy stores first and is purged a moment later, so a cache that fills fast needs short pauses.

use std::time::Duration;

pub(super) const MIN_PAUSE: Duration = Duration::from_millis(2);
pub(super) const MAX_PAUSE: Duration = Duration::from_millis(100);
/// After twice this long with no event, the adapter sleeps until there is one, or for this long.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// The share of the capacity, and the events, that may arrive during a pause.
const SHARE_PER_PAUSE: f64 = 0.001;
const EVENTS_PER_PAUSE: f64 = 1024.0;
/// Bounds the pause for a small cache, so that a sudden gigabyte a second adds only a twentieth to it.
const BURST: f64 = 2e10;

#[derive(Default)]
pub struct PollInterval {
    /// Bytes stored and events seen each second, lately.
    rates: [f64; 2],
    quiet: Duration,
}

impl PollInterval {
    /// Counts one turn, and returns the pause before the next.
    pub fn turn(
        &mut self,
        took: Duration,
        stored_bytes: u64,
        events: u64,
        capacity_bytes: u64,
    ) -> Duration {
        let (seconds, capacity) = (took.as_secs_f64().max(1e-6), capacity_bytes as f64);
        for (rate, amount) in self.rates.iter_mut().zip([stored_bytes, events]) {
            *rate += (amount as f64 / seconds - *rate) * seconds.min(1.0);
        }
        let [fill, pace] = self.rates.map(|rate| rate.max(1.0));
        let allowed = (capacity * SHARE_PER_PAUSE / fill).min(EVENTS_PER_PAUSE / pace);
        let allowed = Duration::from_secs_f64(allowed.min(capacity / BURST).min(1.0));
        self.quiet = if events == 0 { self.quiet + took } else { Duration::ZERO };
        match events {
            0 if self.quiet > 2 * IDLE_PAUSE => IDLE_PAUSE,
            0 => MAX_PAUSE,
            _ => allowed.clamp(MIN_PAUSE, MAX_PAUSE),
        }
    }
}

/// The pause between the slices of a scan or a `Sync`, which leaves the disk to the proxy.
pub(super) const BUSY_PAUSE: Duration = Duration::from_millis(5);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_is_short_only_while_a_cache_fills_fast() {
        let pause = |capacity, bytes, events| {
            let (mut pace, took) = (PollInterval::default(), Duration::from_millis(10));
            (0..500).map(|_| pace.turn(took, bytes, events, capacity)).last().unwrap()
        };
        assert_eq!(pause(100 << 20, 1 << 20, 10), MIN_PAUSE);
        assert_eq!(pause(1 << 40, 1 << 20, 10), MAX_PAUSE);
        assert_eq!(pause(100 << 20, 0, 0), IDLE_PAUSE);
    }
}
