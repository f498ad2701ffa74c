//! Keeps the ledger in step with a zone's files.

use std::{
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Context;
use foldhash::{HashMap, HashSet};

use super::{
    file::{self, CacheFile},
    hits::Hits,
    levels::{self, Levels, Name},
    log::Logs,
    zone_setup,
};
use crate::{
    adapter::{
        Access, Feed, Id, Ledger, Observation,
        disk::{self, Change, Listing, Tree},
        ledger::Entry,
        observation::Key,
    },
    base::{now_ms, unix_ms},
    cache::{Cause, Outcome},
    proxy::nginx::Zone,
};

pub struct Watcher {
    pub tree: Tree<Levels>,
    /// The key and size of each file that has been evicted, until the events before that have been read.
    pub evicted: HashMap<Id, (Key, u64)>,
    /// The paths of the files that are still being written.
    temporary: HashSet<Vec<u8>>,
    zone: Option<Zone>,
    pub hits: Hits,
    logs: Logs,
    listing: Option<Listing>,
    /// Whether the adapter has deleted files itself, which nginx goes on counting.
    pub has_deleted: bool,
    began_ms: u64,
}

impl Watcher {
    pub fn new(mut tree: Tree<Levels>, zone: Option<Zone>, logs: Logs) -> anyhow::Result<Self> {
        tree.watch(b"")?;
        let mut watcher = Self {
            tree,
            evicted: HashMap::default(),
            temporary: HashSet::default(),
            zone: None,
            hits: Hits::default(),
            logs,
            listing: None,
            has_deleted: false,
            began_ms: now_ms(),
        };
        watcher.set_zone(zone);
        Ok(watcher)
    }

    pub fn set_zone(&mut self, zone: Option<Zone>) {
        self.hits.counts_reads = zone.as_ref().is_none_or(|zone| zone.keeps_files_open);
        self.zone = zone;
    }

    pub fn temporary_files(&mut self) -> Vec<PathBuf> {
        let absolute = |path: &Vec<u8>| disk::absolute(&self.tree.root, path);
        self.temporary.retain(|path| absolute(path).exists());
        self.temporary.iter().map(absolute).collect()
    }

    /// Takes the outcomes of opening a file and of reading it. `None` if it is gone, or holds no reply.
    fn accept(
        &mut self,
        id: Id,
        opened: io::Result<io::Result<Option<CacheFile>>>,
    ) -> anyhow::Result<Option<CacheFile>> {
        match &opened {
            Ok(_) => self.hits.expect_own_open(id),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(_) => {}
        }
        let read = opened.flatten().with_context(|| levels::unreadable(&self.tree.path(id)))?;
        // With no configuration to go by, anything may be of use for ever.
        let (revalidates, uses_stale) =
            self.zone.as_ref().map_or((true, true), |z| (z.revalidates, z.uses_stale));
        Ok(read.map(|mut file| {
            let freshness = &mut file.unit.freshness;
            freshness.grace_s.take_if(|_| uses_stale);
            freshness.version.take_if(|_| !revalidates);
            file
        }))
    }

    fn is_unchanged(&self, id: Id, ledger: &Ledger) -> bool {
        let Some(known) = ledger.get(id) else { return false };
        self.tree.path(id).symlink_metadata().is_ok_and(|facts| {
            known.size_bytes == facts.size()
                && Some(known.time_ms) == facts.modified().ok().map(unix_ms)
        })
    }

    /// Brings these files' entries up to date, and reads only those that have changed.
    pub fn look_at(&mut self, ids: &[Id], feed: &mut Feed) {
        let mut changed = Vec::new();
        for &id in ids {
            match self.is_unchanged(id, feed.ledger()) {
                true => feed.observe(Observation::Unchanged(id)),
                false => changed.push((id, self.tree.path(id))),
            }
        }
        let opened = disk::read_all(&changed, |(_, path)| disk::open(path), file::read);
        for ((id, _), opened) in changed.into_iter().zip(opened) {
            feed.observe(match self.accept(id, opened) {
                Ok(Some(file)) => Observation::Found(id, file.unit),
                Ok(None) => Observation::Released(id),
                Err(error) => Observation::Unreadable(error),
            });
        }
    }

    fn stored(&mut self, id: Id, feed: &mut Feed, now_ms: u64) -> anyhow::Result<()> {
        let opened = disk::open(&self.tree.path(id)).map(|opened| file::read(&opened));
        let Some(file) = self.accept(id, opened)? else {
            self.logs.vanished(id);
            feed.observe(Observation::Released(id));
            return Ok(());
        };
        // A file in a new directory may be both listed and reported.
        if feed.ledger().get(id).is_some_and(|known| known.time_ms == file.unit.time_ms)
            && feed.is_listed()
        {
            return Ok(());
        }
        self.logs.stored(id, &file);
        let unit = file.unit;
        self.hits.explain(&unit.key);
        let miss = Access::new(&unit.key, Outcome::Miss, unit.size_bytes, now_ms);
        feed.observe(Observation::Request(miss));
        feed.observe(Observation::Stored(id, unit));
        Ok(())
    }

    /// nginx opens a file once more to note a revalidation, and once more still for one in the background.
    fn written(&mut self, id: Id, feed: &mut Feed) {
        let may_be_stale = |unit: Entry| unit.may_be_stale(now_ms());
        if self.hits.is_idle && feed.ledger().get(id).is_some_and(may_be_stale) {
            return self.look_at(&[id], feed);
        }
        let (key, time_ms) = match feed.ledger().get(id) {
            Some(known) if self.hits.is_in_doubt(&known.key()) => {
                (known.key().into_owned(), known.time_ms)
            }
            _ => return,
        };
        self.look_at(&[id], feed);
        if feed.ledger().get(id).is_some_and(|unit| unit.time_ms != time_ms) {
            let in_background = self.zone.as_ref().is_some_and(|zone| zone.updates_in_background);
            (0..=u8::from(in_background)).for_each(|_| self.hits.explain(&key));
        }
    }

    /// nginx does not say why it deletes a file. While the zone is far from its limits, it evicts nothing.
    fn why_deleted(&self, unit: Entry, ledger: &Ledger, now_ms: u64) -> Cause {
        let Some(zone) = &self.zone else { return Cause::Evicted };
        let used_ms =
            ledger.units_of(&unit.key()).next().map_or(unit.time_ms, |first| first.used_ms);
        // A file may have been hit before the adapter began.
        let idle_s = now_ms.saturating_sub(used_ms.max(self.began_ms)) / 1000;
        if idle_s + 1 >= zone.inactive_s {
            Cause::Inactive
        } else if zone_setup::is_half_full(zone, ledger) || self.has_deleted {
            Cause::Evicted
        } else {
            Cause::Purged
        }
    }

    fn apply(
        &mut self,
        id: Id,
        change: Change,
        feed: &mut Feed,
        now_ms: u64,
    ) -> anyhow::Result<()> {
        let is_request = match change {
            Change::Stored | Change::Renamed => return self.stored(id, feed, now_ms),
            Change::Written => {
                self.written(id, feed);
                false
            }
            Change::Created | Change::Closed => false,
            Change::Deleted => {
                self.evicted.remove(&id);
                self.hits.forget_own_opens_of(id);
                // The event may be about a file of the same name in a directory that was moved aside.
                if let Some(unit) = feed.ledger().get(id)
                    && !self.tree.path(id).exists()
                {
                    let cause = self.why_deleted(unit, feed.ledger(), now_ms);
                    feed.observe(Observation::Evicted(id, cause));
                }
                false
            }
            Change::Opened => self.hits.opened(id),
            Change::Read => self.hits.read(id, feed, now_ms),
        };
        if is_request {
            if feed.is_unread(id) {
                self.look_at(&[id], feed);
            }
            let key = match self.evicted.get(&id) {
                Some((key, size_bytes)) => {
                    let hit = Access::new(key, Outcome::Hit, *size_bytes, now_ms);
                    feed.observe(Observation::LooseHit(hit));
                    Some(key.clone())
                }
                None => self.hits.requested(id, feed, now_ms),
            };
            if let Some(key) = key {
                self.logs.opened(id, &key);
            }
        }
        Ok(())
    }

    pub fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        // The log is read first, so that each logged miss has its store among the events.
        let log_has_more = self.logs.fill()?;
        let happened = self.tree.read(feed)?;
        let now_ms = now_ms();
        if !happened.changes.is_empty() {
            self.tree.learn_levels();
        }
        self.hits.begin_batch();
        let is_empty = happened.changes.is_empty();
        for (name, change) in happened.changes {
            match (name, change) {
                (Name::Stored(id), _) => {
                    if let Err(error) = self.apply(id, change, feed, now_ms) {
                        feed.observe(Observation::Unreadable(error));
                    }
                }
                (Name::Temporary(path), Change::Created | Change::Stored) => {
                    _ = self.temporary.insert(path)
                }
                (Name::Temporary(path), Change::Deleted) => _ = self.temporary.remove(&path),
                (Name::Temporary(_), _) => {}
            }
        }
        self.hits.end_batch(is_empty, feed, now_ms);
        if happened.has_gap || !happened.moved_out.is_empty() {
            self.hits.forget_own_opens();
            self.evicted.clear();
            feed.observe(Observation::Gap);
        }
        if !happened.has_more {
            self.logs.apply(feed, self.zone.as_ref().map_or(1, |zone| zone.min_uses), now_ms);
        }
        if let Some(is_log) = self.logs.review_source(now_ms) {
            self.take_demand_from(is_log, feed);
        }
        Ok(happened.has_more || log_has_more)
    }

    fn take_demand_from(&mut self, is_log: bool, feed: &mut Feed) {
        match is_log {
            true => {
                tracing::info!("the access log names every key, so opens are no longer watched")
            }
            false => tracing::info!("the access log misses some keys, so opens are watched again"),
        }
        self.hits = Hits::new(self.hits.counts_reads, is_log);
        self.tree.watch_opens(!is_log, feed);
    }

    /// Returns whether the listing has ended. What cannot be read is reported, and passed over.
    pub fn scan(&mut self, feed: &mut Feed, slice: Duration) -> bool {
        let deadline = Instant::now() + slice;
        let mut listing =
            self.listing.take().unwrap_or_else(|| Listing::begin(&mut self.tree, feed));
        while let Some(names) = listing.next_batch(&mut self.tree, deadline) {
            let mut ids = Vec::new();
            for name in names {
                match name {
                    Name::Stored(id) if feed.recognize(id, id) => {}
                    Name::Stored(id) => ids.push(id),
                    Name::Temporary(path) => _ = self.temporary.insert(path),
                }
            }
            self.tree.learn_levels();
            self.look_at(&ids, feed);
        }
        self.listing = listing.end_slice(feed);
        self.listing.is_none()
    }
}
