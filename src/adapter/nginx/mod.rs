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
mod tree;
mod watcher;

use std::{
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Context;

use super::{Feed, Finding, Id, Mode, Opened, Proxy, Purged};
use crate::trace::feeds;
use blanks::Blanks;
use conf::Zone;
use log::Log;
use tree::Tree;
use watcher::Watcher;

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
    watcher: Option<Watcher>,
    blanks: Blanks,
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
        Ok(Self { options, zone, watcher: None, blanks: Blanks::default() })
    }

    fn tree(&self) -> anyhow::Result<Tree> {
        let levels =
            self.options.levels.clone().or(self.zone.as_ref().map(|zone| zone.levels.clone()));
        Tree::new(&self.options.cache_dir, levels)
    }

    fn watcher(&mut self) -> anyhow::Result<&mut Watcher> {
        self.watcher.as_mut().context("nginx's zone is not open")
    }
}

impl Proxy for Nginx {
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

    fn open(&mut self, capacity_bytes: Option<u64>) -> anyhow::Result<Opened> {
        let (tree, Options { mode, cache_dir, access_log, .. }) = (self.tree()?, &self.options);
        if *mode == Mode::Steer {
            rustix::fs::access(cache_dir, rustix::fs::Access::WRITE_OK).with_context(|| {
                format!("cannot evict from {}; run as nginx's worker user", cache_dir.display())
            })?;
        }
        let mut settings = check::settings(&tree, self.zone.as_ref(), *mode, capacity_bytes);
        let log = access_log.as_deref().and_then(|path| {
            let log = Log::open(path).context("going on without the access log");
            log.map_err(|error| settings.push(Finding::of("access log", Err(error)))).ok()
        });
        self.watcher = Some(Watcher::new(tree, self.zone.clone(), log)?);
        Ok(Opened { block_bytes: rustix::fs::statvfs(cache_dir)?.f_frsize, settings })
    }

    fn limit_bytes(&mut self, held_bytes: u64) -> anyhow::Result<u64> {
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

    /// `inactive` and `max_size` take objects however little is held.
    fn evicts_only_when_full(&self) -> bool {
        false
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        self.watcher()?.poll(feed)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        self.watcher.iter().for_each(|watcher| watcher.tree.wait(pause, is_idle));
    }

    fn scan(&mut self, feed: &mut Feed, until: Instant) -> anyhow::Result<bool> {
        self.watcher()?.scan(feed, until)
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let Some(Watcher { tree, blanked, .. }) = &mut self.watcher else { return Vec::new() };
        let blank = |&id: &Id| {
            let Some(unit) = feed.ledger.get(id) else { return Purged::Absent };
            match self.blanks.replace(&tree.path(id), unit.key.len()) {
                Ok(()) => {
                    blanked.insert(id, (unit.key.clone(), unit.size_bytes));
                    Purged::Removed
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => Purged::Absent,
                // With no room even for a name, freeing some matters more than a quiet log.
                Err(_) if std::fs::remove_file(tree.path(id)).is_ok() => Purged::Removed,
                Err(_) => Purged::Refused,
            }
        };
        ids.iter().map(blank).collect()
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
