//! The shadows' budget of processor time, counted in simulated requests so that results repeat.
//!
//! Once it is spent, a large sample is halved. A small one cannot be, so its shadows rest instead, and
//! then warm up again before they are counted.

use serde::{Deserialize, Serialize};

/// What may be spent at once, so that a new cache or a short replay is simulated in full.
const BURST: f64 = 500_000.0;
/// What is saved up during a rest.
const SAVED_PER_REST: f64 = 100_000.0;
/// Requests that are simulated but not counted after a rest.
const WARM_UP: u32 = 20_000;

#[derive(Default, Serialize, Deserialize)]
pub struct CpuAllowance {
    spent: f64,
    at_ms: u64,
    is_resting: bool,
    warm_up_left: u32,
    /// Requests in the sample, and those of them that were counted.
    offered: u64,
    counted: u64,
}

impl CpuAllowance {
    /// Whether a sampled request is to be simulated, and if so whether it counts.
    pub fn take(&mut self, now_ms: u64, per_second: u32) -> Option<bool> {
        let elapsed_ms = now_ms.saturating_sub(std::mem::replace(&mut self.at_ms, now_ms));
        self.spent = (self.spent - elapsed_ms as f64 * f64::from(per_second) / 1e3).max(0.0);
        self.offered += 1;
        self.is_resting &= self.spent > BURST - SAVED_PER_REST;
        if self.is_resting {
            return None;
        }
        self.spent += 1.0;
        self.warm_up_left = self.warm_up_left.saturating_sub(1);
        self.counted += u64::from(self.warm_up_left == 0);
        Some(self.warm_up_left == 0)
    }

    pub fn is_spent(&self) -> bool {
        self.spent >= BURST
    }

    /// Leaves a little to spend after a sample was halved, so that its new cost can show.
    pub fn grant_credit(&mut self) {
        self.spent = self.spent.min(BURST - SAVED_PER_REST / 10.0);
    }

    pub fn rest(&mut self) {
        (self.is_resting, self.warm_up_left) = (true, WARM_UP);
    }

    /// The share of the sample that has been counted.
    pub fn counted_share(&self) -> f64 {
        if self.offered == 0 { 1.0 } else { self.counted as f64 / self.offered as f64 }
    }
}
