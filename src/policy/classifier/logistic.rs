//! Logistic regression, fitted by linfa with a light L2 penalty.

use linfa::traits::Fit;
use linfa_logistic::LogisticRegression;
use serde::{Deserialize, Serialize};

use super::{
    FeatureSet, Features, Row, dot,
    scaling::{Scaling, Vector},
    sigmoid,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Logistic {
    scaling: Scaling,
    weights: Vector,
    intercept: f32,
}

impl Logistic {
    pub fn fit(rows: &[Row], set: FeatureSet) -> Option<Self> {
        let scaling = Scaling::fit(rows, set);
        let solver = LogisticRegression::default().alpha(0.1).max_iterations(100);
        let fitted = solver.fit(&scaling.dataset(rows)).ok()?;
        // linfa calls the larger class positive, whichever it is.
        let sign = if fitted.labels().pos.class { 1.0 } else { -1.0 };
        let weights = std::array::from_fn(|at| sign * fitted.params()[at] as f32);
        Some(Self { scaling, weights, intercept: sign * fitted.intercept() as f32 })
    }

    pub fn predict(&self, features: &Features) -> f32 {
        sigmoid(self.intercept + dot(&self.weights, &self.scaling.apply(features)))
    }
}
