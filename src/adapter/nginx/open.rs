//! A zone that is being followed.

use std::{
    fs::{self, File},
    io,
    time::Duration,
};

use anyhow::Context;

use super::{
    ZoneSetup, check, file,
    log::Log,
    module::PurgeModule,
    open_files::{self, OpenFiles},
    settings,
    watcher::Watcher,
    zone,
};
use crate::{
    adapter::{Banned, Feed, Finding, Id, Ledger, Mode, Profile, Proxy, Purged},
    cache::Selector,
};

/// How long an overflow of the kernel's queue counts as a setting in the way.
const OVERFLOW_COUNTS_FOR: Duration = Duration::from_secs(600);
/// Clients that wait for a cache lock look for the file every 500 ms. If it has gone, each fetches it.
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(600);
/// Bounds the descriptors that a purge takes.
const KEYS_AT_ONCE: usize = 32;

pub struct OpenZone {
    setup: ZoneSetup,
    block_bytes: u64,
    watcher: Watcher,
    module: Option<PurgeModule>,
    open_files: OpenFiles,
}

impl OpenZone {
    pub fn new(setup: ZoneSetup) -> anyhow::Result<Self> {
        let tree = setup.tree()?;
        if setup.mode == Mode::Steer {
            check::check_removal(&setup.directory)?;
        }
        let mut zone = Self {
            block_bytes: rustix::fs::statvfs(&setup.directory)?.f_frsize,
            watcher: Watcher::new(tree, setup.zone.clone(), setup.mode)?,
            module: setup.zone.as_ref().and_then(PurgeModule::of),
            open_files: OpenFiles::default(),
            setup,
        };
        // If this fails, the check of the settings reports it.
        let _ = zone.open_log();
        Ok(zone)
    }

    fn open_log(&mut self) -> anyhow::Result<()> {
        if let (Some(path), None) = (&self.setup.access_log, &self.watcher.log) {
            self.watcher.log = Some(Log::open(path).context("going on without the access log")?);
        }
        Ok(())
    }

    /// How long nginx may serve a file that has left the directory.
    fn open_file_validity(&self) -> Option<Duration> {
        self.setup.zone.as_ref()?.open_file_validity
    }

    /// Opens a banned file, so that it can be invalidated after its removal. The purge module would
    /// refuse it before.
    fn open_if_banned(&mut self, id: Id) -> Option<File> {
        self.open_files.banned.take(&id)?;
        let file = file::open_to_write(&self.watcher.tree.path(id)).ok()?;
        self.watcher.hits.expect_own_open(id);
        Some(file)
    }

    /// Whatever the module does not remove is deleted.
    fn remove(&mut self, ids: &[Id], ledger: &Ledger) -> Vec<Purged> {
        let banned: Vec<_> = ids.iter().map(|&id| self.open_if_banned(id)).collect();
        let by_module = match &mut self.module {
            Some(module) => module.purge(ids, ledger, &mut self.watcher),
            None => vec![false; ids.len()],
        };
        let remove = |((&id, banned), is_purged): ((&Id, Option<File>), bool)| {
            let Some(unit) = ledger.get(id) else { return Purged::Absent };
            let removal =
                if is_purged { Ok(()) } else { fs::remove_file(self.watcher.tree.path(id)) };
            let is_invalidated = banned.is_some_and(|file| open_files::invalidate(&file).is_ok());
            match removal {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Purged::Absent,
                Err(_) => return Purged::Refused,
                Ok(()) => _ = self.watcher.evicted.insert(id, (unit.key.clone(), unit.size_bytes)),
            }
            if let Some(validity) = self.open_file_validity()
                && !(is_purged || is_invalidated)
            {
                self.open_files.deleted(id, &unit.key, validity);
            }
            Purged::Removed
        };
        ids.iter().zip(banned).zip(by_module).map(remove).collect()
    }
}

impl Proxy for OpenZone {
    fn profile(&self) -> Profile {
        let min_uses = self.setup.zone.as_ref().map_or(1, |zone| zone.min_uses);
        Profile {
            kind: "nginx",
            place: self.setup.directory.display().to_string(),
            block_bytes: self.block_bytes,
            // `inactive` takes objects however little is held.
            evicts_only_when_full: false,
            shows_stores: true,
            obstacle: None,
            own_policy: match min_uses {
                1 => "lru".into(),
                _ => format!("lru-min-uses:min_uses={min_uses}"),
            },
            own_policy_caveat: (min_uses > 1).then_some(
                "it takes the largest proxy_cache_min_uses to hold everywhere, and keys to end with the URI",
            ),
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        // If it cannot be read now, what was read before stands.
        if let Ok(Some((_, zone))) =
            zone::find(&self.setup.directory, self.setup.conf_file.as_deref())
        {
            self.module = PurgeModule::of(&zone);
            self.watcher.set_zone(Some(zone.clone()));
            self.setup.zone = Some(zone);
        }
        let ZoneSetup { zone, mode, .. } = &self.setup;
        let mut findings =
            settings::check(&self.watcher.tree, zone.as_ref(), *mode, capacity_bytes);
        if let (Some(module), Mode::Steer) = (&mut self.module, mode) {
            findings.push(Finding::of("purge", module.probe()));
        }
        let has_overflowed =
            self.watcher.overflowed_at.is_some_and(|at| at.elapsed() < OVERFLOW_COUNTS_FOR);
        findings.push(Finding::require("inotify queue", !has_overflowed, settings::OVERFLOW));
        findings.push(Finding::of("access log", self.open_log()));
        findings
    }

    fn limit_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64> {
        self.setup.limit_bytes(ledger)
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

    fn min_age(&self) -> Duration {
        let has_lock = self.setup.zone.as_ref().is_none_or(|zone| zone.has_lock);
        if has_lock { LOCK_POLL_INTERVAL } else { Duration::ZERO }
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let key = |&id: &Id| feed.ledger().get(id).map(|unit| &unit.key);
        let objects: Vec<_> = ids.chunk_by(|a, b| key(a) == key(b)).collect();
        objects
            .chunks(KEYS_AT_ONCE)
            .flat_map(|some| self.remove(&some.concat(), feed.ledger()))
            .collect()
    }

    fn ban(&mut self, selector: &Selector, ids: &[Id], ledger: &Ledger) -> anyhow::Result<Banned> {
        if self.setup.zone.is_none() || self.open_file_validity().is_some() {
            self.open_files.banned.retain(|&id| ledger.get(id).is_some());
            self.open_files.banned.extend(ids);
        }
        Ok(self.open_files.last_to_close(selector, ledger).map_or(Banned::Wholly, Banned::After))
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
