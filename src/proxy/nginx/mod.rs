//! The configuration of nginx, OpenResty or Angie.

mod conf;
mod keys;
pub mod locations;
mod routes;
mod setup;
mod syntax;
pub mod zone;

pub use conf::{Block, Conf, Directive};
pub use setup::setup;
pub use zone::Zone;
