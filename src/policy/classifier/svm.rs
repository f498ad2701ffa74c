//! A support vector machine with a Gaussian kernel, fitted by linfa's SMO solver.
//!
//! Departures from Ali et al.: C and gamma are fixed, not searched for, and the classes weigh the
//! same. Training is quadratic and each prediction visits every support vector, so it sees a sample.

use linfa::traits::Fit;
use serde::{Deserialize, Serialize};

use super::{
    FeatureSet, Features, Row,
    scaling::{Scaling, Vector},
};
use crate::policy::parts::Random;

const MAX_ROWS: usize = 1024;
const C: f64 = 10.0;
const GAMMA: f32 = 2.0;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Svm {
    scaling: Scaling,
    /// Support vectors with their signed weights.
    support: Vec<(Vector, f32)>,
    offset: f32,
}

impl Svm {
    pub fn fit(rows: &[Row], set: FeatureSet, seed: u64) -> Option<Self> {
        let scaling = Scaling::fit(rows, set);
        let mut rows = rows.to_vec();
        Random::new(seed).shuffle(&mut rows);
        rows.truncate(MAX_ROWS);
        let solver = linfa_svm::Svm::<f64, bool>::params().eps(1e-2).pos_neg_weights(C, C);
        let fitted =
            solver.gaussian_kernel(1.0 / f64::from(GAMMA)).fit(&scaling.dataset(&rows)).ok()?;
        let weighted = rows.iter().zip(&fitted.alpha).filter(|(_, alpha)| alpha.abs() > 1e-9);
        let support = weighted.map(|(row, &alpha)| (scaling.apply(&row.features), alpha as f32));
        let support = support.collect();
        fitted.rho.is_finite().then_some(Self { scaling, support, offset: fitted.rho as f32 })
    }

    pub fn predict(&self, features: &Features) -> f32 {
        let point = self.scaling.apply(features);
        let pull = |(vector, weight): &(Vector, f32)| {
            let distance: f32 = vector.iter().zip(&point).map(|(a, b)| (a - b) * (a - b)).sum();
            weight * libm::expf(-GAMMA * distance)
        };
        f32::from(self.support.iter().map(pull).sum::<f32>() >= self.offset)
    }

    pub fn is_sound(&self) -> bool {
        self.support.len() <= MAX_ROWS
    }
}
