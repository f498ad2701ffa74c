//! Classifiers that predict whether an object is requested again within a window.

mod bayes;
mod c45;
mod features;
mod logistic;
mod model;
mod perceptron;
mod scaling;
mod svm;

pub use features::{FeatureSet, Features, KINDS, Row, Visits};
pub use model::{Classifier, Model, ModelError};

fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + libm::expf(-x))
}

fn dot(a: &[f32], b: &[f32]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
