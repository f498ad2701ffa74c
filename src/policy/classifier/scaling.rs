//! Features as a vector in [0, 1], for the classifiers that need one.
//!
//! Departure from Ali et al.: numbers are scaled after taking logarithms, since sizes and counts have
//! tails that would crush all other values to zero.

use linfa::Dataset;
use ndarray::{Array1, Array2, Ix1};
use serde::{Deserialize, Serialize};

use super::{FeatureSet, Features, KINDS, Row};

const NUMBERS: usize = Features::NAMES.len();
pub const WIDTH: usize = NUMBERS + KINDS.len();

pub type Vector = [f32; WIDTH];

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Scaling {
    least: [f32; NUMBERS],
    /// Zero for a number that is constant or not in the feature set.
    factor: [f32; NUMBERS],
}

impl Scaling {
    pub fn fit(rows: &[Row], set: FeatureSet) -> Self {
        let mut scaling = Self::default();
        for &column in set.numeric() {
            let values = || rows.iter().map(|row| row.features.numbers()[column]);
            let least = libm::log1pf(values().fold(f32::MAX, f32::min));
            let span = libm::log1pf(values().fold(0.0, f32::max)) - least;
            scaling.least[column] = least;
            scaling.factor[column] = if span > 0.0 { 1.0 / span } else { 0.0 };
        }
        scaling
    }

    pub fn apply(&self, features: &Features) -> Vector {
        let mut vector = [0.0; WIDTH];
        for (column, number) in features.numbers().into_iter().enumerate() {
            vector[column] = (libm::log1pf(number) - self.least[column]) * self.factor[column];
        }
        vector[NUMBERS + features.kind()] = 1.0;
        vector
    }

    pub fn dataset(&self, rows: &[Row]) -> Dataset<f64, bool, Ix1> {
        let vectors: Vec<_> =
            rows.iter().map(|row| self.apply(&row.features).map(f64::from)).collect();
        Dataset::new(Array2::from(vectors), Array1::from_iter(rows.iter().map(|row| row.revisited)))
    }
}
