//! What bytes weigh against requests under the balanced objective.
//!
//! Prices settle that. Without them the goal is the fewest fetches for no more bytes than the baseline
//! takes, so the weight moves by feedback: up while the lead in bytes is thin, and down while it is ample.

use serde::{Deserialize, Serialize};

use super::{Scale, ratio};
use crate::policy::ByteScore;

/// The weight is set anew after this many requests.
const WEIGH_EVERY: u64 = 64;

/// The score fades by half each time that the baseline has fetched the whole budget this often.
pub(super) const HALF_LIFE_REFILLS: f64 = 16.0;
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
    pub(super) misses: f64,
    pub(super) missed_bytes: f64,
    /// The bytes that cost 1.
    pub(super) unit_bytes: Option<f32>,
    /// Against the baseline, lately.
    pub(super) score: ByteScore,
    /// What has come in since the last weighing, if someone other than the policy keeps the score.
    pub(super) told: Option<ByteScore>,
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
    pub(super) fn doublings(&self) -> f64 {
        let ByteScore { baseline, saved, squares } = self.score;
        if baseline == 0.0 {
            return 0.0;
        }
        let sure_lead = (saved - squares.sqrt()) / baseline;
        ((AIMED_LEAD - sure_lead) / SHORTFALL_PER_DOUBLING).clamp(-MAX_HALVINGS, MAX_DOUBLINGS)
    }

    /// The least weight that LRU's order gets.
    pub(super) fn lean(&self) -> f64 {
        let lead = ratio(self.score.saved, self.score.baseline);
        ((LEAN_BELOW_LEAD - lead) * LEAN_PER_SHORTFALL).clamp(0.0, MAX_LEAN)
    }
}
