//! What-if questions: simulation of a whole trace, and shadow caches beside a live one.

mod backlog;
mod chunk;
mod curve;
mod distinct;
mod rows;
mod shadows;
mod simulate;
mod spool;

pub use curve::{Comparison, Curve, Estimate, Evidence, Point, Window};
pub use rows::{Confusion, labelled_rows};
pub use shadows::{ShadowConfig, Shadows};
pub use simulate::{Job, Outcome, simulate};
pub use spool::{Spool, SpoolError, Summary};
