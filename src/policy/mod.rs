//! Policies order a cache's entries for eviction.
//!
//! A policy knows entries by [`Slot`] alone. The cache owns keys, byte totals and statistics.

mod assisted;
mod average;
mod byte_score;
mod classic;
pub mod classifier;
mod combined;
mod contract;
mod health;
mod modern;
mod objective;
pub mod parts;
mod prelude;
mod registry;
mod request;
mod saved;
mod saving;
mod slot;
mod spec;
mod yardstick;

use crate::base::fingerprint;

pub use byte_score::ByteScore;
pub use contract::{Policy, Recall, Room};
pub use health::Health;
pub use modern::learned::Demand;
pub use objective::Objective;
pub use registry::{DEFAULT_POLICY, POLICIES};
pub use request::{NEVER, Request, Url, Weights};
pub use saving::{Loading, Saving};
pub use slot::{Order, Slot};
pub use spec::{Choice, Family, parse_duration_ms};
