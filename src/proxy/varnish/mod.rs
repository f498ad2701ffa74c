//! Varnish's VCL and flags.

mod edit;
mod running;
mod setup;
mod tokens;

pub use edit::patch;
pub use running::{log, running_files, running_with};
pub use setup::setup;
pub use tokens::Tokens;
