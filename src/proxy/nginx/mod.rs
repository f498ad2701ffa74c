//! The configuration of nginx, OpenResty or Angie.

mod conf;
mod edit;
mod keys;
pub mod locations;
pub mod logs;
mod routes;
mod setup;
mod syntax;
pub mod zone;

pub use conf::{Block, Conf, Directive};
pub use edit::patch;
pub use setup::setup;
pub use zone::Zone;
