//! One hidden layer, from a request's inputs to its rate of return in each bucket of age.
//!
//! The loops are plain, and the caller compiles them for each instruction set. Every sum runs in a
//! fixed order with no fused multiply-add, so all machines compute the same bits.

use serde::{Deserialize, Serialize};

use super::{
    features::{INPUT_STEP, INPUTS, Inputs, URL_INPUTS},
    horizon::{BUCKETS, PerBucket},
    math::{add_scaled, at_least, at_most, exp2, multiply},
};
use crate::policy::parts::Random;

pub const BATCH: usize = 32;
const HIDDEN: usize = 32;
/// Bounds on a rate's logarithm.
const MIN_LOG_RATE: f32 = -18.0;
const MAX_LOG_RATE: f32 = 5.0;
const FIRST_LOG_RATE: f32 = -3.5;

#[derive(Clone, Default, Serialize, Deserialize)]
#[repr(align(64))]
pub struct Weights {
    /// The first input is constant, so its row is the hidden layer's bias.
    pub inner: [[f32; HIDDEN]; INPUTS],
    outer: [PerBucket; HIDDEN],
    bias: PerBucket,
}

/// The activations of one forward pass.
#[derive(Clone, Copy, Default)]
pub struct Pass {
    pub inputs: [f32; INPUTS],
    hidden: [f32; HIDDEN],
    pub log_rates: PerBucket,
}

impl Pass {
    /// Whether the rate for the youngest ages is NaN, or further out than learning can have taken it.
    #[inline(always)]
    pub fn has_diverged(&self) -> bool {
        !(-200.0..30.0).contains(&self.log_rates[0])
    }

    #[inline(always)]
    pub fn rates(&self) -> PerBucket {
        let mut rates = self.log_rates;
        for rate in &mut rates {
            *rate = exp2(at_most(at_least(*rate, MIN_LOG_RATE), MAX_LOG_RATE));
        }
        rates
    }
}

impl Weights {
    pub fn new(random: &mut Random) -> Box<Self> {
        let mut weights = Box::new(Self { bias: [FIRST_LOG_RATE; BUCKETS], ..Self::default() });
        weights.inner.as_flattened_mut().fill_with(|| 0.6 * (random.unit() - 0.5));
        weights
    }

    #[inline(always)]
    pub fn forward(&self, bytes: &Inputs) -> Pass {
        let mut inputs = [0.0; INPUTS];
        for (input, &byte) in inputs.iter_mut().zip(bytes) {
            *input = f32::from(byte) * INPUT_STEP;
        }
        // The last inputs come from URLs, and are zero for other keys.
        let used = if bytes[INPUTS - URL_INPUTS..] == [0; URL_INPUTS] {
            INPUTS - URL_INPUTS
        } else {
            INPUTS
        };
        let mut hidden = multiply(|input| inputs[input], &self.inner[..used]);
        for level in &mut hidden {
            *level = at_least(*level, 0.0);
        }
        let mut log_rates = multiply(|unit| hidden[unit], &self.outer);
        add_scaled(&mut log_rates, 1.0, &self.bias);
        Pass { inputs, hidden, log_rates }
    }

    /// The gradient of a batch, given each pass's error in the log rates.
    #[inline(always)]
    pub fn gradient(&self, passes: &[Pass; BATCH], errors: &[PerBucket; BATCH]) -> Self {
        let mut transposed = [[0.0; HIDDEN]; BUCKETS];
        for (unit, row) in self.outer.iter().enumerate() {
            for (bucket, &weight) in row.iter().enumerate() {
                transposed[bucket][unit] = weight;
            }
        }
        let mut inner_errors = [[0.0; HIDDEN]; BATCH];
        for ((inner_errors, pass), errors) in inner_errors.iter_mut().zip(passes).zip(errors) {
            *inner_errors = multiply(|bucket| errors[bucket], &transposed);
            for (error, &level) in inner_errors.iter_mut().zip(&pass.hidden) {
                *error = if level > 0.0 { *error } else { 0.0 };
            }
        }
        let mut gradient = Self { bias: multiply(|_| 1.0, errors), ..Self::default() };
        for (input, row) in gradient.inner.iter_mut().enumerate() {
            *row = multiply(|sample| passes[sample].inputs[input], &inner_errors);
        }
        for (unit, row) in gradient.outer.iter_mut().enumerate() {
            *row = multiply(|sample| passes[sample].hidden[unit], errors);
        }
        gradient
    }

    /// Keeps each output with its ages when the buckets move by one.
    pub fn shift_outputs(&mut self, outward: bool) {
        for row in self.outer.iter_mut().chain([&mut self.bias]) {
            if outward { row.copy_within(1.., 0) } else { row.copy_within(..BUCKETS - 1, 1) }
        }
    }

    #[inline(always)]
    pub fn blend(&mut self, other: &Self, share: f32) {
        for (ours, theirs) in self.parts_mut().into_iter().zip(other.parts()) {
            for (a, b) in ours.iter_mut().zip(theirs) {
                *a += share * (b - *a);
            }
        }
    }

    #[inline(always)]
    pub fn parts(&self) -> [&[f32]; 3] {
        [self.inner.as_flattened(), self.outer.as_flattened(), &self.bias]
    }

    #[inline(always)]
    pub fn parts_mut(&mut self) -> [&mut [f32]; 3] {
        [self.inner.as_flattened_mut(), self.outer.as_flattened_mut(), &mut self.bias]
    }

    #[inline(always)]
    pub fn output_rows(&mut self) -> impl Iterator<Item = &mut PerBucket> {
        self.outer.iter_mut().chain([&mut self.bias])
    }

    #[cfg(test)]
    pub fn poison(&mut self, value: f32) {
        self.outer.as_flattened_mut().fill(value);
    }
}
