//! Keeps the ledger in step with Squid's two logs and its directories.

use std::{
    borrow::Cow,
    collections::VecDeque,
    path::Path,
    time::{Duration, Instant},
};

use super::{
    cache_dir::Journal,
    cause,
    directory::{Directory, unit_id},
    memory::MemoryOnly,
    rock_scanner::RockScanner,
    store_log::{Action, Line},
};
use crate::{
    adapter::{
        Access, Feed, Id, Observation, Unit, disk::FILES_PER_BATCH, freshness::Freshness,
        ledger::State, tail::Tail,
    },
    base::{Memo, now_ms, tag_of},
    cache::{Cause, Outcome},
    trace::feeds::{self, Served},
};

const URLS_REMEMBERED: usize = 65_536;
/// A release is Squid's own eviction unless a request for its URL comes within this time of it.
const EXPLAINED_WITHIN_MS: u64 = 1000;

/// `store.log` cuts a URL after its `?`.
fn stem(url: &[u8]) -> u32 {
    tag_of(&url[..memchr::memchr(b'?', url).unwrap_or(url.len())])
}

/// What Squid stores a request's reply under.
pub fn key_of<'a>(served: &Served<'a>) -> Cow<'a, [u8]> {
    percent_encoding::percent_decode(served.line.url).into()
}

struct Scan {
    directory: usize,
    journal: Journal,
    /// The next part of the directory, and what is left of the one before.
    nth: u32,
    files: Vec<u32>,
}

pub struct Follower {
    accesses: Tail,
    pub stores: Tail,
    /// Empty if only demand can be followed.
    pub directories: Vec<Directory>,
    pub rock_scanner: RockScanner,
    /// Whether a hit may have come from memory that other workers fill.
    pub shares_memory: bool,
    pub memory_only: MemoryOnly,
    /// Whether Squid has been seen rebuilding its index since the store was last asked to be listed.
    pub was_rebuilding: bool,
    trusts_expiry: bool,
    pub max_object_bytes: u64,
    /// URLs whose last reply Squid did not store. No field of the access log says so.
    uncacheable: Memo<()>,
    /// When each URL was last fetched, posted to or purged, and the releases that may yet be due to that.
    touched_ms: Memo<u64>,
    releases: VecDeque<(u64, u32)>,
    scan: Option<Scan>,
}

impl Follower {
    pub fn open(
        access_log: &Path,
        store_log: &Path,
        directories: Vec<Directory>,
        trusts_expiry: bool,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            accesses: Tail::open(access_log)?,
            stores: Tail::open(store_log)?,
            rock_scanner: RockScanner::default(),
            shares_memory: false,
            memory_only: MemoryOnly::new(0),
            was_rebuilding: false,
            directories,
            trusts_expiry,
            max_object_bytes: u64::MAX,
            uncacheable: Memo::default(),
            touched_ms: Memo::default(),
            releases: VecDeque::new(),
            scan: None,
        })
    }

    pub fn has_restarted(&mut self) -> bool {
        self.directories.iter_mut().fold(false, |any, directory| directory.has_restarted() | any)
    }

    pub fn is_rebuilding(&self) -> bool {
        self.directories
            .iter()
            .any(|directory| matches!(directory, Directory::Files(files) if files.is_rebuilding()))
    }

    /// Call this once a rebuild has ended. Returns whether there was one.
    pub fn list_again_after_rebuild(&mut self, feed: &mut Feed) -> bool {
        let was_rebuilding = std::mem::take(&mut self.was_rebuilding);
        if was_rebuilding {
            feed.observe(Observation::Gap);
        }
        was_rebuilding
    }

    pub fn is_on_disk(&self, id: Id, key: &[u8]) -> bool {
        let file =
            self.directories.get((id >> 32) as usize).and_then(|d| d.read(id as u32).ok()?);
        file.is_some_and(|file| *file.unit.key == *key)
    }

    fn trusted(&self, unit: Unit) -> Unit {
        if self.trusts_expiry { unit } else { Unit { freshness: Freshness::default(), ..unit } }
    }

    pub fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let has_more = self.accesses.fill()?;
        let last = if has_more { self.accesses.last().and_then(feeds::squid) } else { None };
        let has_more_stores =
            self.read_stores(feed, last.map_or(u64::MAX, |last| last.line.time_ms))?;
        while let Some(text) = self.accesses.next_line() {
            let Some(served) = feed.observe_line(feeds::squid(text)) else { continue };
            if served.line.method == b"PURGE" && served.line.status == 200 {
                feed.observe(Observation::Left(&key_of(&served), Cause::Purged));
            }
            let (Some(mut outcome), key, line) = (served.outcome, key_of(&served), &served.line)
            else {
                continue;
            };
            let is_stored = feed.ledger().units_of(&key).next().is_some();
            if outcome != Outcome::Uncacheable && !is_stored {
                // Unless it is told to fetch the whole, Squid passes a range on and stores nothing.
                let is_passed_range = line.status == 206 && line.bytes == served.sent_bytes;
                if outcome == Outcome::Miss
                    && (is_passed_range || self.uncacheable.get(stem(&key)).is_some())
                {
                    outcome = Outcome::Uncacheable;
                } else {
                    self.memory_only.add(&key, !served.line.vary.is_empty());
                }
            }
            let (fetch_ms, content_type) = (line.fetch_ms, line.content_type);
            let access = Access {
                sent_bytes: served.sent_bytes,
                fetch_ms,
                content_type,
                cause: cause::of(line, outcome, is_stored, self.max_object_bytes),
                ..Access::new(&key, outcome, line.bytes, line.time_ms)
            };
            feed.observe(if self.shares_memory {
                Observation::LooseHit(access)
            } else {
                Observation::Request(access)
            });
        }
        if self.scan.is_none() && !has_more_stores {
            self.scan_rock(feed);
        }
        let now_ms = if has_more_stores { 0 } else { now_ms() };
        while let Some((at_ms, stem)) =
            self.releases.pop_front_if(|(at_ms, _)| *at_ms + EXPLAINED_WITHIN_MS < now_ms)
        {
            let is_explained =
                self.touched_ms.get(stem).is_some_and(|ms| ms + EXPLAINED_WITHIN_MS >= at_ms);
            if !is_explained {
                feed.observe(Observation::ReleaseWasEviction);
            }
        }
        if std::mem::take(&mut self.stores.was_truncated) {
            feed.observe(Observation::Gap);
        }
        Ok(has_more || has_more_stores)
    }

    fn scan_rock(&mut self, feed: &mut Feed) {
        let ids = self.rock_scanner.differences(&self.directories, feed.ledger());
        self.read_units(&ids, feed);
    }

    pub fn read_units(&mut self, ids: &[Id], feed: &mut Feed) {
        for &id in ids {
            let directory = self.directories.get((id >> 32) as usize);
            match directory.map_or(Ok(None), |directory| directory.read(id as u32)) {
                Ok(Some(read)) => feed.observe(Observation::Found(id, self.trusted(read.unit))),
                Ok(None) => self.released(id, now_ms(), feed),
                Err(error) => feed.observe(Observation::Unreadable(error)),
            }
        }
    }

    fn released(&mut self, id: Id, time_ms: u64, feed: &mut Feed) {
        let unit = feed.ledger().get(id).filter(|unit| unit.state == State::Live);
        self.releases.extend(unit.map(|unit| (time_ms, stem(&unit.key()))));
        feed.observe(Observation::Released(id));
    }

    /// Applies the store log up to `until_ms`, so that a backlog keeps the two logs in step.
    pub fn read_stores(&mut self, feed: &mut Feed, until_ms: u64) -> anyhow::Result<bool> {
        let mut text = Vec::new();
        for _ in 0..16 {
            let has_more = self.stores.peek().is_some() || self.stores.fill()?;
            while let Some(next) = self.stores.peek() {
                next.clone_into(&mut text);
                let line = Line::parse(&text);
                if line.as_ref().is_some_and(|line| line.time_ms > until_ms) {
                    return Ok(true);
                }
                feed.observe_line(line).into_iter().for_each(|line| self.apply(&line, feed));
                self.stores.next_line();
            }
            if !has_more {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn apply(&mut self, line: &Line, feed: &mut Feed) {
        match (line.action, line.place) {
            (Action::SwapOut, Some((directory, file))) => {
                self.uncacheable.take(stem(line.url));
                self.stored(line, directory, file, feed);
            }
            (Action::Release, Some((directory, file))) => {
                self.released(unit_id(directory, file), line.time_ms.min(now_ms()), feed);
                if let Some(scan) = self.scan.as_mut().filter(|scan| scan.directory == directory) {
                    scan.journal.forget(file);
                }
            }
            (Action::Release, None) => {
                self.touched_ms.put(stem(line.url), now_ms(), URLS_REMEMBERED);
                // A 304 or a part is never stored, which says nothing about the whole.
                if line.method == b"GET"
                    && !matches!(line.status, 0 | 206 | 304)
                    && line.is_private()
                {
                    self.uncacheable.put(stem(line.url), (), URLS_REMEMBERED);
                }
            }
            _ => {}
        }
    }

    /// The log lacks the query, the Store-ID, the variant and the size, so all come from the file.
    fn stored(&mut self, line: &Line, directory: usize, file: u32, feed: &mut Feed) {
        let read = self.directories.get(directory).map_or(Ok(None), |d| d.read(file));
        let read = read.unwrap_or_else(|error| {
            feed.observe(Observation::Unreadable(error));
            None
        });
        // Another key means that the file has been released and used again, as later lines will say.
        let Some(read) = read.filter(|read| read.is_logged_by(line)) else {
            return feed.observe(Observation::Released(unit_id(directory, file)));
        };
        let unit = self.trusted(read.unit);
        self.touched_ms.put(stem(&unit.key), now_ms(), URLS_REMEMBERED);
        self.memory_only.remove(&unit.key);
        feed.observe(Observation::Stored(unit_id(directory, file), unit));
    }

    /// Returns whether the listing has ended. What cannot be read is reported, and passed over.
    pub fn scan(&mut self, feed: &mut Feed, slice: Duration) -> bool {
        let until = Instant::now() + slice;
        let start = |directories: &[Directory], directory: usize| {
            Some(Scan {
                directory,
                journal: directories.get(directory)?.journal(),
                nth: 0,
                files: Vec::new(),
            })
        };
        let mut next = self.scan.take().or_else(|| {
            feed.observe(Observation::ListingBegan);
            start(&self.directories, 0)
        });
        while let Some(scan) = &mut next
            && Instant::now() < until
        {
            match self.scan_step(scan, feed) {
                Ok(true) => {}
                Ok(false) => next = start(&self.directories, scan.directory + 1),
                Err(error) => feed.observe(Observation::Unreadable(error)),
            }
        }
        self.scan = next;
        if self.scan.is_none() {
            feed.observe(Observation::ListingEnded);
        }
        self.scan.is_none()
    }

    /// Returns whether there was anything left to do in the scan's `cache_dir`.
    fn scan_step(&self, scan: &mut Scan, feed: &mut Feed) -> anyhow::Result<bool> {
        if scan.journal.read_on() {
            return Ok(true);
        }
        if !scan.files.is_empty() {
            let batch = scan.files.split_off(scan.files.len().saturating_sub(FILES_PER_BATCH));
            self.look_at(scan, batch, feed);
            return Ok(true);
        }
        scan.nth += 1;
        let directory = &self.directories[scan.directory];
        let Some(mut files) = directory.part(scan.nth - 1)? else { return Ok(false) };
        files.retain(|&file| {
            let name = scan.journal.name_of(file);
            !name.is_some_and(|name| feed.recognize(name, unit_id(scan.directory, file)))
        });
        scan.files = files;
        Ok(true)
    }

    /// Confirms these files' entries, and reads only those that have changed.
    fn look_at(&self, scan: &Scan, files: Vec<u32>, feed: &mut Feed) {
        let directory = &self.directories[scan.directory];
        let mut changed = Vec::new();
        for file in files.into_iter().filter(|&file| scan.journal.knows(file, None)) {
            let id = unit_id(scan.directory, file);
            let is_unchanged =
                |known| directory.is_unchanged(file, known, feed.ledger().handle(id));
            match feed.ledger().get(id).is_some_and(is_unchanged) {
                true => feed.observe(Observation::Unchanged(id)),
                false => changed.push(file),
            }
        }
        for (&file, read) in changed.iter().zip(directory.read_all(&changed)) {
            match read {
                Ok(Some(read)) if scan.journal.knows(file, Some(read.store_key)) => {
                    let id = unit_id(scan.directory, file);
                    feed.observe(Observation::Found(id, self.trusted(read.unit)));
                }
                Ok(_) => {}
                Err(error) => feed.observe(Observation::Unreadable(error)),
            }
        }
    }
}
