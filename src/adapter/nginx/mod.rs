//! nginx: demand and residency from watching the cache directory, eviction by blanking files.
//!
//! None of that needs a change to nginx's configuration, or any knowledge of its keys. A path is made
//! from a file's own name alone, so no URL can lead outside the directory.

mod blanks;
mod check;
mod conf;
mod file;
mod hits;
mod log;
mod open;
mod open_files;
mod tree;
mod watcher;

use std::path::{Path, PathBuf};

use anyhow::Context;

use super::{Finding, Mode, Proxy, Setup};
use crate::trace::feeds;
use conf::Zone;
use open::OpenZone;
use tree::Tree;

pub const DEFAULT_CACHE_DIR: &str = "/var/cache/nginx/evictd";
pub const DEFAULT_ACCESS_LOG: &str = "/var/log/nginx/evictd.log";

pub struct Options {
    pub mode: Mode,
    pub cache_dir: PathBuf,
    pub access_log: Option<PathBuf>,
    pub levels: Option<Vec<u8>>,
    pub conf: Option<PathBuf>,
}

pub struct Nginx {
    options: Options,
    zone: Option<Zone>,
}

/// A twentieth of the disk that holds `directory` and at most 1 GiB, but never more than half of what is free.
fn min_free_mib(directory: &Path) -> u64 {
    let disk = directory.ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
    let bytes =
        disk.map(|disk| (disk.f_blocks / 20).min(disk.f_bavail / 2).saturating_mul(disk.f_frsize));
    (bytes.unwrap_or(0) >> 20).clamp(1, 1024)
}

impl Nginx {
    pub fn new(options: Options) -> anyhow::Result<Self> {
        let zone = Zone::find(&options.cache_dir, options.conf.as_deref())?;
        Ok(Self { options, zone })
    }

    fn tree(&self) -> anyhow::Result<Tree> {
        let levels =
            self.options.levels.clone().or(self.zone.as_ref().map(|zone| zone.levels.clone()));
        Tree::new(&self.options.cache_dir, levels)
    }

    fn limit_bytes(&self, held_bytes: u64) -> anyhow::Result<u64> {
        let zone = self
            .zone
            .as_ref()
            .context("no nginx configuration names this directory; pass --nginx-conf, or a size")?;
        let disk = rustix::fs::statvfs(&self.options.cache_dir)?;
        let room = held_bytes.saturating_add(disk.f_bavail.saturating_mul(disk.f_frsize));
        let by_disk = zone.min_free_bytes.map(|free| room.saturating_sub(free));
        let limits = by_disk.into_iter().chain(zone.max_size.as_ref().map(|size| size.1));
        limits.min().context("the zone has neither max_size nor min_free; pass a size")
    }
}

impl Setup for Nginx {
    fn config(&mut self, capacity_bytes: u64) -> String {
        let Options { cache_dir, access_log, levels, .. } = &self.options;
        let levels: Vec<_> =
            levels.as_deref().unwrap_or(&[1, 2]).iter().map(u8::to_string).collect();
        format!(
            include_str!("nginx.conf"),
            cache_dir = cache_dir.display(),
            levels = levels.join(":"),
            zone_mib = check::zone_mib(capacity_bytes, None).max(16),
            min_free_mib = min_free_mib(cache_dir),
            format = feeds::NGINX_FORMAT,
            unless_asked = if access_log.is_some() { "" } else { "# " },
            access_log = access_log.as_deref().unwrap_or(DEFAULT_ACCESS_LOG.as_ref()).display(),
        )
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        match self.tree() {
            Ok(tree) => check::run(&self.options, self.zone.as_ref(), tree, capacity_bytes),
            Err(error) => vec![Finding::of("cache directory", Err(error))],
        }
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.limit_bytes(0).map(drop)
    }

    fn open(self: Box<Self>) -> anyhow::Result<Box<dyn Proxy>> {
        Ok(Box::new(OpenZone::new(*self)?))
    }
}
