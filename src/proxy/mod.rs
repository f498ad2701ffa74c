//! What is known of each proxy: finding, reading and editing its configuration, and how it treats a request.

pub mod apache;
mod edit;
pub mod files;
mod key_rules;
mod log_format;
pub mod nginx;
mod patch;
mod read;
pub mod running;
mod setup;
pub mod squid;
pub mod varnish;

pub use edit::Edit;
pub use files::PRINTED_HEADING;
pub use key_rules::{KeyParts, KeyRules};
pub use log_format::log_format;
pub use patch::{Patch, Place, Rewrite};
pub use read::{diff, find_configuration, find_logs, kind_in, read_setup};
pub use setup::{Clock, Encodings, Lock, Ranges, Rule, Setup};

/// The host of an adapter's own probes. The name is reserved, so it reaches no origin.
pub const PROBE_HOST: &str = "evictd.invalid";
