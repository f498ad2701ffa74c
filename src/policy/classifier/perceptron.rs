//! A perceptron with one hidden layer of eight sigmoid units, trained by back-propagation.

use serde::{Deserialize, Serialize};

use super::{
    FeatureSet, Features, Row, dot,
    scaling::{Scaling, Vector},
    sigmoid,
};
use crate::policy::parts::Random;

const HIDDEN: usize = 8;
const STEPS_PER_ROW: usize = 12;
const MAX_STEPS: usize = 2_000_000;
const FIRST_RATE: f32 = 0.3;

/// The one-hot content type serves as the hidden layer's bias.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Perceptron {
    scaling: Scaling,
    hidden: [Vector; HIDDEN],
    output: [f32; HIDDEN],
    bias: f32,
}

impl Perceptron {
    pub fn fit(rows: &[Row], set: FeatureSet, seed: u64) -> Self {
        let mut random = Random::new(seed);
        let mut weight = |_| 2.0 * random.unit() - 1.0;
        let mut net = Self {
            scaling: Scaling::fit(rows, set),
            hidden: std::array::from_fn(|_| std::array::from_fn(&mut weight)),
            output: std::array::from_fn(&mut weight),
            bias: 0.0,
        };
        let inputs: Vec<Vector> = rows.iter().map(|row| net.scaling.apply(&row.features)).collect();
        let steps = (rows.len() * STEPS_PER_ROW).min(MAX_STEPS);
        for step in 0..steps {
            let at = random.below(rows.len());
            let rate = FIRST_RATE * (1.0 - step as f32 / steps as f32);
            net.learn(&inputs[at], rows[at].revisited, rate);
        }
        net
    }

    pub fn predict(&self, features: &Features) -> f32 {
        self.forward(&self.scaling.apply(features)).1
    }

    fn forward(&self, input: &Vector) -> ([f32; HIDDEN], f32) {
        let hidden = self.hidden.map(|weights| sigmoid(dot(&weights, input)));
        (hidden, sigmoid(self.bias + dot(&self.output, &hidden)))
    }

    fn learn(&mut self, input: &Vector, revisited: bool, rate: f32) {
        let (hidden, chance) = self.forward(input);
        let step = rate * (f32::from(revisited) - chance);
        self.bias += step;
        for ((weights, output), level) in self.hidden.iter_mut().zip(&mut self.output).zip(hidden) {
            let inner_step = step * *output * level * (1.0 - level);
            weights.iter_mut().zip(input).for_each(|(weight, x)| *weight += inner_step * x);
            *output += step * level;
        }
    }
}
