//! The proxy on this host: finding it, giving it the lines that evictd needs, and taking them out again.
//!
//! Each change is written down before it is made, and the configuration is valid after every step. So the
//! proxy serves on wherever this process ends, and what was done can always be undone.

mod account;
mod apache;
mod change;
mod daemon;
mod files;
mod installed;
mod journal;
mod nginx;
mod nginx_build;
mod nginx_logs;
mod squid;
mod steps;
mod varnish;

use std::path::Path;

use anyhow::Context;

pub use account::Account;
pub use change::Change;
pub use installed::Installed;
pub use journal::Journal;
pub use steps::{Steps, Wish};

use crate::{proxy, trace::ProxyKind};

/// The proxy that has this configuration. It need not be running.
pub fn with_configuration(file: &Path) -> anyhow::Result<Box<dyn Installed>> {
    let unusable = || format!("cannot use {}", file.display());
    let file = std::path::absolute(file).with_context(unusable)?;
    Ok(match proxy::kind_in(&file).with_context(unusable)? {
        ProxyKind::Nginx => Box::new(nginx::Nginx(file)),
        ProxyKind::Squid => Box::new(squid::Squid(file)),
        ProxyKind::Apache => Box::new(apache::Apache(file)),
        _ => Box::new(varnish::Varnish::new(file)),
    })
}
