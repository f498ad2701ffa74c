//! The bytes that a cache has missed, beside those that a baseline would have.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ByteScore {
    /// What the baseline missed.
    pub baseline: f64,
    /// How much less the cache missed. A loss is negative.
    pub saved: f64,
    /// The sum of the squares of what each request saved or lost.
    pub squares: f64,
}

impl ByteScore {
    #[inline]
    pub fn count(&mut self, bytes: f64, is_miss: bool, is_baseline_miss: bool) {
        let saved = bytes * (f64::from(is_baseline_miss) - f64::from(is_miss));
        self.baseline += bytes * f64::from(is_baseline_miss);
        self.saved += saved;
        self.squares += saved * saved;
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            baseline: self.baseline * factor,
            saved: self.saved * factor,
            squares: self.squares * factor * factor,
        }
    }
}

impl std::ops::Add for ByteScore {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            baseline: self.baseline + other.baseline,
            saved: self.saved + other.saved,
            squares: self.squares + other.squares,
        }
    }
}
