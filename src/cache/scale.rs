//! A cache in miniature, which sees a hash sample of the keys.

use serde::{Deserialize, Serialize};

/// Which keys are in a sample, and the space that each takes there.
///
/// An object up to `typical_bytes` is sampled at the base rate. A larger one is sampled in proportion
/// to its size and shrunk to match, so a few huge objects cannot swing a byte ratio, and a miniature
/// of `capacity x rate` still fills as the real cache does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Scale {
    /// The base rate is 2^-halvings.
    pub halvings: u32,
    pub typical_bytes: u64,
}

impl Scale {
    pub const MAX_HALVINGS: u32 = 24;

    /// The scale with half the rate, unless that is too low. The first halving fixes what is typical.
    pub fn halved(self, mean_bytes: impl FnOnce() -> u64) -> Option<Self> {
        let typical_bytes = match self.halvings {
            0 if self.typical_bytes == 0 => mean_bytes().saturating_mul(2).max(1),
            Self::MAX_HALVINGS.. => return None,
            _ => self.typical_bytes,
        };
        Some(Self { halvings: self.halvings + 1, typical_bytes })
    }

    pub fn rate(self) -> f64 {
        1.0 / (1u64 << self.halvings) as f64
    }

    /// How many objects a key stands for, if it is in the sample.
    #[inline]
    pub fn weight(self, fingerprint: u64, size: u64) -> Option<f64> {
        // The high bits, because policies index their own tables by the low ones.
        let (draw, typical) = (fingerprint >> 32 << self.halvings, self.typical_bytes.max(1));
        let share = size.max(typical);
        ((u128::from(draw) * u128::from(typical)) >> 32 < share.into())
            .then(|| (typical as f64 / share as f64 / self.rate()).max(1.0))
    }

    /// The objects that a sampled one of this size stands for, over those that a typical one does.
    #[inline]
    pub fn relative_weight(self, size: u64) -> f64 {
        if self.halvings == 0 { 1.0 } else { self.space(size.max(1)) as f64 / size.max(1) as f64 }
    }

    #[inline]
    pub fn space(self, size: u64) -> u64 {
        if self.halvings == 0 { size } else { size.min(self.typical_bytes).max(self.shrink(size)) }
    }

    #[inline]
    pub fn shrink(self, amount: u64) -> u64 {
        amount >> self.halvings
    }
}
