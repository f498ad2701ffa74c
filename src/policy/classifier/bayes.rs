//! Naive Bayes over numbers and one category.
//!
//! A number is modelled as WEKA does by default: a normal distribution, integrated over the
//! attribute's precision, which is the mean step between its distinct values.

use serde::{Deserialize, Serialize};

use super::{FeatureSet, Features, KINDS, Row};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bayes {
    attributes: Vec<Attribute>,
    /// By class: its prior times the chance of each kind, both with Laplace's correction.
    kinds: [[f64; KINDS.len()]; 2],
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Attribute {
    column: usize,
    precision: f64,
    /// By class: mean and standard deviation.
    normals: [(f64, f64); 2],
}

impl Attribute {
    fn fit(rows: &[Row], column: usize) -> Self {
        let value = |row: &Row| f64::from(row.features.numbers()[column]);
        let mut distinct: Vec<f64> = rows.iter().map(value).collect();
        distinct.sort_by(f64::total_cmp);
        distinct.dedup();
        let precision = match distinct[..] {
            [first, .., last] => (last - first) / (distinct.len() - 1) as f64,
            _ => 0.01,
        };
        let normals = [false, true].map(|class| {
            let members = rows.iter().filter(|row| row.revisited == class);
            let values: Vec<f64> = members.map(|row| round(value(row), precision)).collect();
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
            (mean, (squares / values.len() as f64).sqrt().max(precision / 6.0))
        });
        Self { column, precision, normals }
    }

    fn likelihood(&self, features: &Features, class: usize) -> f64 {
        let (mean, deviation) = self.normals[class];
        let offset = round(f64::from(features.numbers()[self.column]), self.precision) - mean;
        let below = |x: f64| 0.5 * libm::erfc(-x / deviation / std::f64::consts::SQRT_2);
        (below(offset + self.precision / 2.0) - below(offset - self.precision / 2.0)).max(1e-60)
    }
}

fn round(value: f64, precision: f64) -> f64 {
    (value / precision).round_ties_even() * precision
}

impl Bayes {
    pub fn fit(rows: &[Row], set: FeatureSet) -> Self {
        let mut counts = [[0.0; KINDS.len()]; 2];
        rows.iter().for_each(|row| counts[usize::from(row.revisited)][row.features.kind()] += 1.0);
        let kinds = counts.map(|counts| {
            let members: f64 = counts.iter().sum();
            let prior = (members + 1.0) / (rows.len() as f64 + 2.0);
            counts.map(|count| prior * (count + 1.0) / (members + KINDS.len() as f64))
        });
        let attributes = set.numeric().iter().map(|&column| Attribute::fit(rows, column)).collect();
        Self { attributes, kinds }
    }

    pub fn predict(&self, features: &Features) -> f32 {
        let [no, yes] = [0, 1].map(|class| {
            let likelihoods = self.attributes.iter().map(|a| a.likelihood(features, class));
            self.kinds[class][features.kind()] * likelihoods.product::<f64>()
        });
        (yes / (no + yes)) as f32
    }

    pub fn is_sound(&self) -> bool {
        let columns = Features::NAMES.len();
        self.attributes.len() <= columns && self.attributes.iter().all(|a| a.column < columns)
    }
}
