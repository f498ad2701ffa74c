//! Takes the correlation out of the inputs, as far as training is concerned.
//!
//! Counts, gaps and their averages say much the same, and Adam crawls along the directions in which
//! they differ. It takes its steps in uncorrelated coordinates instead, and so learns in fewer.

use serde::{Deserialize, Serialize};

use super::{
    features::INPUTS,
    math::{add_scaled, at_least, follow, multiply},
    network::{BATCH, Pass},
};

type Square = [[f32; INPUTS]; INPUTS];

/// Added to each variance, as a share of their mean. It keeps idle inputs from being blown up.
const DAMPING: f32 = 0.1;
const STEPS_PER_LOOK: u32 = 4;
const LOOKS_PER_REFIT: u32 = 8;
const MEMORY_LOOKS: u32 = 50;

#[derive(Default, Serialize, Deserialize)]
#[repr(align(64))]
pub struct Whitening {
    /// The moving average of each product of two inputs.
    moments: Square,
    /// The inverse of their Cholesky factor. Lower triangular.
    matrix: Square,
}

impl Whitening {
    /// Takes note of the inputs in the batch of the step with this number, counted from 0.
    #[inline(always)]
    pub fn observe(&mut self, passes: &[Pass; BATCH], step: u32) {
        if !step.is_multiple_of(STEPS_PER_LOOK) {
            return;
        }
        let (looks, inputs) = (step / STEPS_PER_LOOK, passes.map(|pass| pass.inputs));
        let weight = 1.0 / (looks + 1).min(MEMORY_LOOKS) as f32;
        for (input, moments) in self.moments.iter_mut().enumerate() {
            let sums = multiply(|sample| inputs[sample][input], &inputs);
            for (moment, sum) in moments.iter_mut().zip(sums) {
                follow(moment, sum / BATCH as f32, weight);
            }
        }
        if looks < LOOKS_PER_REFIT || looks.is_multiple_of(LOOKS_PER_REFIT) {
            self.refit();
        }
    }

    /// Gaussian elimination, whose row operations are the matrix.
    #[inline(always)]
    fn refit(&mut self) {
        let mean = (0..INPUTS).map(|at| self.moments[at][at]).sum::<f32>() / INPUTS as f32 + 1e-3;
        let mut left = self.moments;
        self.matrix = Square::default();
        for (at, (left, matrix)) in left.iter_mut().zip(&mut self.matrix).enumerate() {
            left[at] += DAMPING * mean;
            matrix[at] = 1.0;
        }
        for at in 0..INPUTS {
            let (pivot_left, pivot_matrix) = (left[at], self.matrix[at]);
            let pivot = at_least(pivot_left[at], DAMPING * mean);
            for (left, matrix) in left.iter_mut().zip(&mut self.matrix).skip(at + 1) {
                // Tiny factors are dropped, since their products would be slow subnormals.
                let factor = -left[at] / pivot * f32::from(left[at].abs() > 1e-6);
                add_scaled(left, factor, &pivot_left);
                add_scaled(matrix, factor, &pivot_matrix);
            }
            self.matrix[at] = pivot_matrix.map(|value| value * (mean / pivot).sqrt());
        }
    }

    /// Turns a gradient, with a row for each input, into the uncorrelated coordinates.
    #[inline(always)]
    pub fn enter<const N: usize>(&self, rows: &mut [[f32; N]; INPUTS]) {
        for at in (0..INPUTS).rev() {
            rows[at] = multiply(|input| self.matrix[at][input], &rows[..=at | 1]);
        }
    }

    /// Turns a step in those coordinates into one for the weights.
    #[inline(always)]
    pub fn leave<const N: usize>(&self, rows: &mut [[f32; N]; INPUTS]) {
        for at in 0..INPUTS {
            let first = at & !1;
            rows[at] = multiply(|later| self.matrix[first + later][at], &rows[first..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::parts::Random;

    #[test]
    fn entering_and_leaving_divides_by_the_damped_moments() {
        let (mut random, mut whitening) = (Random::new(1), Whitening::default());
        let mut passes = [Pass::default(); BATCH];
        for pass in &mut passes {
            let shared = random.unit();
            pass.inputs.fill_with(|| shared + random.unit() - 1.0);
        }
        whitening.observe(&passes, 0);
        let mut rows = whitening.moments;
        let mean = (0..INPUTS).map(|at| rows[at][at]).sum::<f32>() / INPUTS as f32 + 1e-3;
        (0..INPUTS).for_each(|at| rows[at][at] += DAMPING * mean);

        whitening.enter(&mut rows);
        whitening.leave(&mut rows);

        for (at, value) in rows.as_flattened().iter().enumerate() {
            let identity = f32::from(at / INPUTS == at % INPUTS);
            assert!((value / mean - identity).abs() < 1e-3, "{at}: {value}");
        }
    }
}
