//! A zone that is being followed.

use std::{io, time::Duration};

use anyhow::Context;

use super::{
    Nginx, Options, blanks::Blanks, check, conf::Zone, log::Log, open_files::OpenFiles,
    watcher::Watcher,
};
use crate::{
    adapter::{Banned, Feed, Finding, Id, Ledger, Mode, Profile, Proxy, Purged},
    cache::Selector,
};

pub struct OpenZone {
    nginx: Nginx,
    block_bytes: u64,
    watcher: Watcher,
    blanks: Blanks,
    open_files: OpenFiles,
}

impl OpenZone {
    pub fn new(nginx: Nginx) -> anyhow::Result<Self> {
        let (tree, Options { mode, cache_dir, .. }) = (nginx.tree()?, &nginx.options);
        if *mode == Mode::Steer {
            rustix::fs::access(cache_dir, rustix::fs::Access::WRITE_OK).with_context(|| {
                format!("cannot evict from {}; run as nginx's worker user", cache_dir.display())
            })?;
        }
        let mut zone = Self {
            block_bytes: rustix::fs::statvfs(cache_dir)?.f_frsize,
            watcher: Watcher::new(tree, nginx.zone.clone())?,
            blanks: Blanks::default(),
            open_files: OpenFiles::default(),
            nginx,
        };
        // If it fails, the settings say so.
        let _ = zone.open_log();
        Ok(zone)
    }

    fn open_log(&mut self) -> anyhow::Result<()> {
        if let (Some(path), None) = (&self.nginx.options.access_log, &self.watcher.log) {
            self.watcher.log = Some(Log::open(path).context("going on without the access log")?);
        }
        Ok(())
    }

    /// How long nginx may serve a file that has left the directory.
    fn open_file_validity(&self) -> Option<Duration> {
        self.nginx.zone.as_ref()?.open_file_validity
    }
}

impl Proxy for OpenZone {
    fn profile(&self) -> Profile {
        Profile {
            kind: "nginx",
            place: self.nginx.options.cache_dir.display().to_string(),
            block_bytes: self.block_bytes,
            // `inactive` and `max_size` take objects however little is held.
            evicts_only_when_full: false,
            shows_stores: true,
            obstacle: None,
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let Options { mode, cache_dir, conf, .. } = &self.nginx.options;
        // If it cannot be read now, what was read before stands.
        if let Ok(zone @ Some(_)) = Zone::find(cache_dir, conf.as_deref()) {
            self.watcher.set_zone(zone.clone());
            self.nginx.zone = zone;
        }
        let zone = self.nginx.zone.as_ref();
        let mut findings = check::settings(&self.watcher.tree, zone, *mode, capacity_bytes);
        findings.push(Finding::of("access log", self.open_log()));
        findings
    }

    fn limit_bytes(&mut self, held_bytes: u64) -> anyhow::Result<u64> {
        self.nginx.limit_bytes(held_bytes)
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        self.watcher.poll(feed)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        self.watcher.tree.wait(pause, is_idle);
    }

    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        Ok(self.watcher.scan(feed, slice))
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let validity = self.open_file_validity();
        let Watcher { tree, blanked, .. } = &mut self.watcher;
        let blank = |&id: &Id| {
            let Some(unit) = feed.ledger().get(id) else { return Purged::Absent };
            validity.inspect(|&validity| self.open_files.evicted(id, &unit.key, validity));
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

    fn ban(&mut self, selector: &Selector, ids: &[Id], ledger: &Ledger) -> anyhow::Result<Banned> {
        if self.nginx.zone.is_some() && self.open_file_validity().is_none() {
            return Ok(Banned::Wholly);
        }
        for &id in ids {
            if self.open_files.spoil(id, &self.watcher.tree.path(id)) {
                self.watcher.hits.expect_own_open(id);
            }
        }
        Ok(self.open_files.last_to_close(selector, ledger).map_or(Banned::Wholly, Banned::After))
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
