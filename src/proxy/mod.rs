//! What is known of each proxy: finding and reading its configuration, and how it treats a request.

pub mod files;
mod key_rules;
pub mod nginx;
mod read;
pub mod running;
mod setup;
pub mod squid;
mod varnish;

pub use files::PRINTED_HEADING;
pub use key_rules::{KeyParts, KeyRules};
pub use read::read_setup;
pub use setup::{Clock, Encodings, Lock, Ranges, Rule, Setup};

/// The host of an adapter's own probes. The name is reserved, so it reaches no origin.
pub const PROBE_HOST: &str = "evictd.invalid";
