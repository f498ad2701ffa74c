//! From a batch's errors to a change in the weights.

use serde::{Deserialize, Serialize};

use super::{
    horizon::{BUCKETS, PerBucket},
    math::at_least,
    network::{BATCH, Pass, Weights},
    whitening::Whitening,
};

/// The share of one bucket's step that carries on into the next.
const CARRY: f32 = 0.7;
const WEIGHT_DECAY: f32 = 0.15;

/// Adam, over uncorrelated inputs and the differences between neighbouring buckets.
///
/// A step in one bucket carries on into the older ones. So ages that the cache has not lived to see
/// inherit what the younger ones have learned.
#[derive(Default, Serialize, Deserialize)]
pub struct Optimizer {
    mean: Weights,
    square: Weights,
    whitening: Whitening,
    steps: u32,
}

impl Optimizer {
    #[inline(always)]
    pub fn step(
        &mut self,
        weights: &mut Weights,
        passes: &[Pass; BATCH],
        errors: &[PerBucket; BATCH],
        rate: f32,
    ) {
        let mut gradient = weights.gradient(passes, errors);
        self.whitening.observe(passes, self.steps);
        self.whitening.enter(&mut gradient.inner);
        for row in gradient.output_rows() {
            for bucket in (1..BUCKETS).rev() {
                row[bucket - 1] += CARRY * row[bucket];
            }
        }
        self.steps = self.steps.saturating_add(1);
        // Plain averages at first, which is what Adam's bias correction amounts to.
        let fresh = 1.0 / self.steps as f32;
        let (to_mean, to_square) = (at_least(fresh, 0.1), at_least(fresh, 0.005));
        let moments = self.mean.parts_mut().into_iter().zip(self.square.parts_mut());
        for ((means, squares), steps) in moments.zip(gradient.parts_mut()) {
            for ((mean, square), step) in means.iter_mut().zip(squares).zip(steps) {
                // The tiny terms keep idle weights' moments out of the slow subnormal range.
                *mean += to_mean * (*step - *mean + 1e-15);
                *square += to_square * (*step * *step - *square + 1e-4);
                *step = rate * *mean / square.sqrt();
            }
        }
        for row in gradient.output_rows() {
            for bucket in 1..BUCKETS {
                row[bucket] += CARRY * row[bucket - 1];
            }
            // What is carried makes a step larger, so each is halved.
            for step in row {
                *step *= 0.5;
            }
        }
        self.whitening.leave(&mut gradient.inner);
        let keep = 1.0 - rate * WEIGHT_DECAY;
        for ((weights, steps), keep) in
            weights.parts_mut().into_iter().zip(gradient.parts()).zip([keep, keep, 1.0])
        {
            for (weight, step) in weights.iter_mut().zip(steps) {
                *weight = *weight * keep - step + 1e-20;
            }
        }
    }
}
