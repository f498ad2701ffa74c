//! The Apache and the `htcacheclean` that run on this host.

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::Conf;
use crate::proxy::{
    files::is_same,
    running::{self, Process},
};

const USUAL_FILES: [&str; 3] = [
    "/etc/apache2/apache2.conf",
    "/etc/httpd/conf/httpd.conf",
    "/usr/local/apache2/conf/httpd.conf",
];

fn named(names: &[&str]) -> impl Iterator<Item = Process> {
    running::processes().filter(move |process| {
        let program = process.arguments.first().and_then(|path| path.rsplit('/').next());
        program.is_some_and(|program| names.contains(&program))
    })
}

fn usual_file() -> Option<PathBuf> {
    USUAL_FILES.iter().map(PathBuf::from).find(|file| file.is_file())
}

fn servers() -> impl Iterator<Item = (Process, PathBuf)> {
    named(&["apache2", "httpd"]).filter_map(|process| {
        let file = process.path_after("-f").or_else(usual_file)?;
        Some((process, file))
    })
}

pub fn running_with(file: &Path) -> impl Iterator<Item = Process> {
    servers().filter(move |(_, own)| is_same(own, file)).map(|(process, _)| process)
}

/// The configuration of each that caches.
pub fn running_files() -> impl Iterator<Item = PathBuf> {
    let trusted = servers().filter(|(process, _)| process.is_trusted(std::iter::empty()));
    trusted
        .map(|(_, file)| file)
        .filter(|file| Conf::in_file(file).is_ok_and(|conf| conf.caches_on_disk()))
}

/// The `CacheRoot` of this configuration, or else of the Apache on this host.
pub fn cache_root(file: Option<&Path>) -> anyhow::Result<PathBuf> {
    let file = file.map(PathBuf::from).or_else(|| running_files().next()).or_else(usual_file);
    Conf::in_file(&file.context("no Apache was found on this host; pass --cache-dir")?)?
        .cache_root()
}

/// The value of a flag, with or without a blank before it.
fn value_of<'a>(process: &'a Process, flag: &str) -> Option<&'a str> {
    let attached = || process.arguments.iter().find_map(|argument| argument.strip_prefix(flag));
    process.values_of(flag).next().or_else(attached)
}

/// The limit of the `htcacheclean` that is running on a directory, if one is.
pub fn cleaner_limit_bytes(directory: &Path) -> Option<u64> {
    let owner = std::os::unix::fs::MetadataExt::uid(&directory.metadata().ok()?);
    let cleaner = named(&["htcacheclean"]).find(|process| {
        value_of(process, "-p").is_some_and(|path| is_same(path.as_ref(), directory))
            && process.is_trusted(std::iter::once(owner))
    })?;
    let limit = value_of(&cleaner, "-l")?.to_uppercase();
    let digits = limit.trim_end_matches(['B', 'K', 'M', 'G']);
    let unit = "BKMG".find(&limit[digits.len()..])?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * unit))
}
