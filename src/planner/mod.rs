//! What-if questions: simulation of a whole trace, and shadow caches beside a live one.

mod allowance;
mod backlog;
mod chunk;
mod curve;
mod distinct;
mod fleet;
mod gain;
mod keeping;
mod key_rules;
mod min_uses;
mod parts;
mod rows;
mod shadow_config;
mod shadows;
mod simulate;
mod spool;
mod trial;

pub use curve::{Comparison, Curve, Estimate, Evidence, Point, Window};
pub use fleet::{Balancer, Fleet};
pub use gain::{Gain, Saving};
pub use keeping::{History, Lifetime, Lifetimes};
pub use key_rules::{KeyParts, KeyRules};
pub use parts::Share;
pub use rows::{Confusion, labelled_rows};
pub use shadow_config::ShadowConfig;
pub use shadows::Shadows;
pub use simulate::{Job, Score, simulate};
pub use spool::{Knowledge, Spool, SpoolError, Summary};
