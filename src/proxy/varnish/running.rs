//! Varnish's processes on this host.

use std::path::{Path, PathBuf};

use crate::proxy::{
    files,
    running::{self, Process},
};

const DEFAULT_LOG: &str = "/var/log/varnish/varnishncsa.log";

fn named(names: &'static [&str]) -> impl Iterator<Item = Process> {
    running::processes().filter(|process| {
        let program = process.arguments.first().map_or("", String::as_str);
        names.iter().any(|name| program.ends_with(name))
    })
}

fn daemons() -> impl Iterator<Item = Process> {
    named(&["varnishd", "vinyld"])
}

/// The processes that claim to be a Varnish that was started with this VCL.
pub fn running_with(vcl: &Path) -> impl Iterator<Item = Process> {
    daemons().filter(move |process| {
        process.path_after("-f").is_some_and(|own| files::is_same(&own, vcl))
    })
}

pub fn running_files() -> impl Iterator<Item = PathBuf> {
    let trusted = daemons().filter(|process| process.is_trusted(std::iter::empty()));
    trusted.filter_map(|process| process.path_after("-f"))
}

/// The file that `varnishncsa` writes.
pub fn log() -> PathBuf {
    let mut loggers = named(&["varnishncsa", "vinylncsa"])
        .filter(|process| process.is_trusted(std::iter::empty()));
    loggers.find_map(|process| process.path_after("-w")).unwrap_or(DEFAULT_LOG.into())
}
