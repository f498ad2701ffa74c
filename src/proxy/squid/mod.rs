//! Squid's configuration.

mod conf;
mod edit;
mod policy;
mod setup;

pub use conf::{Conf, DEFAULT_SWAP_LOW_PERCENT, PROCESS_NUMBER, Store, running_with};
pub use edit::patch;
pub use policy::ReplacementPolicy;
pub use setup::setup;
