//! When the next step of training is due.

use serde::{Deserialize, Serialize};

use super::{math::at_most, network::BATCH};
use crate::policy::Objective;

/// Requests between steps, once the model has matured.
pub const LONGEST_PAUSE: u32 = 256;
/// Large objects can refill a cache in a few hundred requests. They get this many steps to a refill.
const STEPS_PER_REFILL: f32 = 1000.0;
/// The most extra steps that calm traffic can save up for a burst of large objects.
const MAX_CREDIT: f32 = 8192.0;

#[derive(Serialize, Deserialize)]
pub struct TrainingSchedule {
    until_step: u32,
    /// The extra steps that have been saved up, and what each request adds. This bounds their cost.
    credit: f32,
    income: f32,
}

impl TrainingSchedule {
    pub fn new(objective: Objective) -> Self {
        // Large objects decide the bytes, and matter little otherwise.
        let counts_bytes = matches!(objective, Objective::Bytes | Objective::Balanced);
        let income = if counts_bytes { 1.0 / 16.0 } else { 1.0 / 128.0 };
        Self { until_step: 2 * BATCH as u32, credit: 0.0, income }
    }

    /// Counts a request, with its share of the room if it is large. Returns whether a step is due.
    #[inline(always)]
    pub fn is_due(&mut self, large_share_of_room: f32) -> bool {
        let haste = large_share_of_room * (STEPS_PER_REFILL * LONGEST_PAUSE as f32);
        let is_hurried = (haste > 1.0) & (self.credit > 0.0);
        self.until_step = self.until_step.saturating_sub(if is_hurried { haste as u32 } else { 1 });
        let is_due = self.until_step == 0;
        let cost = f32::from(is_hurried & is_due);
        self.credit = at_most(self.credit + self.income - cost, MAX_CREDIT);
        is_due
    }

    /// Starts the pause after a step. It is short at first, when there is most to learn.
    pub fn rest(&mut self, steps: u32) {
        self.until_step = (2 + steps / 20).min(LONGEST_PAUSE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steps(pace: &mut TrainingSchedule, requests: u32, share: f32) -> usize {
        let mut is_step = || pace.is_due(share).then(|| pace.rest(u32::MAX));
        (0..requests).filter_map(|_| is_step()).count()
    }

    #[test]
    fn a_burst_of_large_objects_spends_what_a_calm_spell_saved_and_no_more() {
        let mut pace = TrainingSchedule::new(Objective::Bytes);
        assert_eq!(steps(&mut pace, 16_000, 0.0), 63);
        assert_eq!(steps(&mut pace, 1000, 0.01), 1000);
        assert!((1000..1100).contains(&steps(&mut pace, 16_000, 0.01)));
    }
}
