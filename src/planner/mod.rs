//! What-if questions: simulation of a whole trace, and shadow caches beside a live one.

mod allowance;
mod backlog;
mod chunk;
mod curve;
mod distinct;
mod fleet;
mod gain;
mod keeping;
mod outlook;
mod rows;
mod shadow_config;
mod shadows;
mod simulate;
mod spool;

pub use curve::{Comparison, Curve, Estimate, Evidence, Point, Window};
pub use fleet::{Balancer, Fleet};
pub use gain::{Gain, Saving, Share};
pub use outlook::{Disk, Outlook, Reach};
pub use rows::{Confusion, labelled_rows};
pub use shadow_config::ShadowConfig;
pub use shadows::Shadows;
pub use simulate::{Job, Outcome, simulate};
pub use spool::{Knowledge, Spool, SpoolError, Summary};
