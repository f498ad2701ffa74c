//! Keeps the ledger in step with a zone's files.

use std::{collections::VecDeque, io, os::unix::fs::MetadataExt, path::PathBuf, time::Instant};

use anyhow::Context;
use foldhash::HashMap;

use super::{
    conf::Zone,
    file::{self, CacheFile},
    hits::Hits,
    log::Log,
    tree::{self, Change, Tree},
};
use crate::{
    adapter::{Feed, Id, Unit, feed::Access, freshness::Freshness, ledger::Key},
    base::{now_ms, unix_ms},
    cache::Outcome,
};

type Entries = Box<dyn Iterator<Item = Result<Id, PathBuf>> + Send>;

/// A listing under way. Every directory is watched before any file is read, so demand flows soon.
struct Scan {
    unwatched: Vec<PathBuf>,
    unlisted: VecDeque<PathBuf>,
    entries: Entries,
}

pub struct Watcher {
    pub tree: Tree,
    /// The key and size of each file that has been evicted, until the events before that have been read.
    pub blanked: HashMap<Id, (Key, u64)>,
    zone: Option<Zone>,
    hits: Hits,
    log: Option<Log>,
    scan: Option<Scan>,
}

impl Watcher {
    pub fn new(mut tree: Tree, zone: Option<Zone>, log: Option<Log>) -> anyhow::Result<Self> {
        tree.watch(&tree.root.clone())?;
        let mut hits = Hits::default();
        hits.counts_reads = zone.as_ref().is_none_or(|zone| zone.caches_open_files);
        Ok(Self { tree, blanked: HashMap::default(), zone, hits, log, scan: None })
    }

    /// `None` if the file is gone, or is a blank.
    fn read(&mut self, id: Id) -> anyhow::Result<Option<CacheFile>> {
        let path = self.tree.path(id);
        let opened = match file::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.with_context(|| tree::unreadable(&path))?,
        };
        self.hits.expect_own_open(id);
        let read = file::read(&opened).with_context(|| tree::unreadable(&path))?;
        // With no configuration to go by, anything may be of use for ever.
        let (revalidates, uses_stale) =
            self.zone.as_ref().map_or((true, true), |z| (z.revalidates, z.uses_stale));
        Ok(read.map(|file| {
            let Freshness { grace_s, version, .. } = file.freshness;
            let (grace_s, version) =
                (grace_s.filter(|_| !uses_stale), version.filter(|_| revalidates));
            CacheFile { freshness: Freshness { grace_s, version, ..file.freshness }, ..file }
        }))
    }

    /// Brings a file's entry up to date, and reads the file only if it has changed.
    fn look_at(&mut self, id: Id, feed: &mut Feed) -> anyhow::Result<()> {
        if let Some(known) = feed.ledger.get(id)
            && let Ok(facts) = self.tree.path(id).symlink_metadata()
            && (known.size_bytes, Some(known.time_ms))
                == (facts.size(), facts.modified().ok().map(unix_ms))
        {
            feed.ledger.confirm(id);
            return Ok(());
        }
        match self.read(id)? {
            Some(CacheFile { unit, freshness, .. }) => {
                feed.found(id, Unit { life: feed.judge.of(&unit.key, freshness), ..unit });
            }
            None => feed.released(id),
        }
        Ok(())
    }

    fn stored(&mut self, id: Id, feed: &mut Feed, now_ms: u64) -> anyhow::Result<()> {
        let Some(file) = self.read(id)? else {
            feed.released(id);
            return Ok(());
        };
        // A file in a new directory may be both listed and reported.
        if feed.ledger.get(id).is_some_and(|known| known.time_ms == file.unit.time_ms)
            && feed.is_listed
        {
            return Ok(());
        }
        self.log.iter_mut().for_each(|log| log.stored(id, &file));
        let CacheFile { unit, freshness, .. } = file;
        self.hits.explain(&unit.key);
        let life = feed.judge.of_fetched(&unit.key, freshness);
        feed.access(Access::new(&unit.key, Outcome::Miss, unit.size_bytes, now_ms));
        feed.stored(id, Unit { life, ..unit });
        Ok(())
    }

    /// nginx opens a file once more to note a revalidation, and once more still for one in the background.
    fn closed(&mut self, id: Id, feed: &mut Feed) -> anyhow::Result<()> {
        let Some(known) = feed.ledger.get(id).filter(|_| self.hits.is_in_doubt(id, feed)) else {
            return Ok(());
        };
        let (key, time_ms) = (known.key.clone(), known.time_ms);
        self.look_at(id, feed)?;
        if feed.ledger.get(id).is_some_and(|unit| unit.time_ms != time_ms) {
            let in_background = self.zone.as_ref().is_some_and(|zone| zone.updates_in_background);
            (0..=u8::from(in_background)).for_each(|_| self.hits.explain(&key));
        }
        Ok(())
    }

    fn apply(
        &mut self,
        id: Id,
        change: Change,
        feed: &mut Feed,
        now_ms: u64,
    ) -> anyhow::Result<()> {
        let is_request = match change {
            Change::Stored => return self.stored(id, feed, now_ms),
            Change::Closed => return self.closed(id, feed),
            Change::Blanked => {
                self.blanked.remove(&id);
                false
            }
            Change::Deleted => {
                feed.evicted(id);
                false
            }
            Change::Opened => self.hits.opened(id),
            Change::Read => self.hits.read(id, feed, now_ms),
        };
        if is_request {
            if !feed.is_listed && feed.ledger.get(id).is_none() {
                self.look_at(id, feed)?;
            }
            let key = match self.blanked.get(&id) {
                Some((key, size_bytes)) => {
                    feed.loose_hit(Access::new(key, Outcome::Hit, *size_bytes, now_ms));
                    Some(key)
                }
                None => {
                    self.hits.requested(id, feed, now_ms);
                    feed.ledger.get(id).map(|unit| &unit.key)
                }
            };
            self.log.iter_mut().zip(key).for_each(|(log, key)| log.opened(key));
        }
        Ok(())
    }

    pub fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        // First, so that each logged miss has its store among the events.
        let log_has_more = self.log.as_mut().map_or(Ok(false), |log| log.tail.fill())?;
        let (happened, now_ms) = (self.tree.read()?, now_ms());
        feed.counts.lines += happened.changes.len() as u64;
        self.hits.begin_batch();
        let mut result = Ok(());
        for &(id, change) in &happened.changes {
            result = result.and(self.apply(id, change, feed, now_ms));
        }
        self.hits.end_batch(happened.changes.is_empty(), feed, now_ms);
        if let Err(error) = &result
            && !feed.is_in_doubt
        {
            tracing::error!("{error:#}");
        }
        if happened.has_gap {
            self.hits.forget_own_opens();
            self.blanked.clear();
        }
        feed.is_in_doubt |= happened.has_gap || result.is_err();
        self.log.iter_mut().filter(|_| !happened.has_more).for_each(|log| log.apply(feed));
        Ok(happened.has_more || log_has_more)
    }

    pub fn scan(&mut self, feed: &mut Feed, until: Instant) -> anyhow::Result<bool> {
        let mut scan = self.scan.take().unwrap_or_else(|| {
            feed.ledger.doubt_all();
            let unwatched = vec![self.tree.root.clone()];
            Scan { unwatched, unlisted: VecDeque::new(), entries: Box::new(std::iter::empty()) }
        });
        while Instant::now() < until {
            if let Some(directory) = scan.unwatched.pop() {
                self.tree.watch(&directory)?;
                if self.tree.is_parent(&directory) {
                    scan.unwatched.extend(tree::list(&directory)?.filter_map(Result::err));
                }
                scan.unlisted.push_back(directory);
            } else if let Some(entry) = scan.entries.next() {
                entry.map_or(Ok(()), |id| self.look_at(id, feed))?;
            } else if let Some(directory) = scan.unlisted.pop_front() {
                scan.entries = Box::new(tree::list(&directory)?);
            } else {
                feed.release_unconfirmed();
                return Ok(true);
            }
        }
        self.scan = Some(scan);
        Ok(false)
    }
}
