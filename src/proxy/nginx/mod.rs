//! The configuration of nginx, OpenResty or Angie.

mod conf;
mod edit;
mod keys;
pub mod locations;
pub mod logs;
mod routes;
mod setup;
pub mod syntax;
pub mod zone;

pub use conf::{Block, Conf, Directive, running_with};
pub use edit::{append_to_http, patch};
pub use setup::setup;
pub use zone::Zone;
