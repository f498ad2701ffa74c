//! Shadow caches beside a live one: its capacity curve, its rivals, and what steering gains.

mod allowance;
mod amount;
mod backlog;
mod config;
mod curve;
mod gain;
mod parts;
mod sample;
mod simulation;
mod trial;
mod verdict;

pub use config::ShadowConfig;
pub use curve::{Comparison, Curve, Estimate, Evidence, Point, Window};
pub use gain::{Gain, Saving};
pub use parts::Share;
pub use sample::Shadows;
