//! How sure a saving is. The keys are split into parts, whose disagreement gives the bounds.

use crate::{base::fingerprint, cache::ratio};

pub const PARTS: usize = 16;
/// Added to each bound for what no model of a proxy gets right.
const MODEL_ERROR: f64 = 0.01;

/// A share of the baseline's misses, with its bounds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Share {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

#[derive(Clone, Copy)]
pub struct Difference {
    pub before: f64,
    pub saved: f64,
    standard_error: f64,
}

/// The low bits pick a key's part, since sampling uses the high ones.
pub fn of(key: &[u8]) -> usize {
    fingerprint(key) as usize % PARTS
}

/// Takes each part's amount before and after.
pub fn compare(parts: &[[f64; 2]; PARTS]) -> Difference {
    let before: f64 = parts.iter().map(|[before, _]| before).sum();
    let after: f64 = parts.iter().map(|[_, after]| after).sum();
    let residuals =
        parts.map(|[own_before, own_after]| own_after - ratio(after, before) * own_before);
    let squares: f64 = residuals.iter().map(|residual| residual * residual).sum();
    let variance = squares * PARTS as f64 / (PARTS - 1) as f64;
    Difference { before, saved: before - after, standard_error: variance.sqrt() }
}

impl Difference {
    /// The bounds lie `standard_errors` away, and a little further for the model.
    pub fn as_share_of(self, whole: f64, standard_errors: f64) -> Share {
        let value = ratio(self.saved, whole);
        let margin = standard_errors * ratio(self.standard_error, whole) + MODEL_ERROR;
        Share { value, low: value - margin, high: (value + margin).min(1.0) }
    }
}
