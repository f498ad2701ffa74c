//! Apache's configuration, as far as it bears on `mod_cache_disk`.

mod conf;
mod running;
mod setup;

pub use conf::Conf;
pub use running::{cache_root, cleaner_limit_bytes, running_files, running_with};
pub use setup::{patch, setup};
