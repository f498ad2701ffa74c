//! The controller has no clock of its own. Each turn is told the time.

use std::time::Duration;

#[derive(Debug, Clone, Copy, Default)]
pub struct Now {
    /// The wall clock, which may jump.
    pub unix_ms: u64,
    /// Since the adapter started. Every deadline is set on this clock.
    pub uptime: Duration,
}

impl Now {
    pub fn since(self, uptime: Duration) -> Duration {
        self.uptime.saturating_sub(uptime)
    }
}

/// A pause that doubles for as long as trying again fails to help.
pub struct Backoff {
    min: Duration,
    max: Duration,
    pause: Duration,
    ends_at: Duration,
}

impl Backoff {
    pub fn new(min: Duration, max: Duration) -> Self {
        Self { min, max, pause: min, ends_at: Duration::ZERO }
    }

    pub fn is_over(&self, now: Now) -> bool {
        now.uptime >= self.ends_at
    }

    pub fn start(&mut self, now: Now) {
        self.ends_at = now.uptime + self.pause;
        self.pause = (2 * self.pause).min(self.max);
    }

    /// Ends the pause under way, and makes the next one the shortest.
    pub fn reset(&mut self) {
        *self = Self::new(self.min, self.max);
    }
}
