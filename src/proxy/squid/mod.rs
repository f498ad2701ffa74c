//! Squid's configuration.

mod conf;
mod policy;
mod setup;

pub use conf::{Conf, DEFAULT_SWAP_LOW_PERCENT, PROCESS_NUMBER, Store};
pub use policy::ReplacementPolicy;
pub use setup::setup;
