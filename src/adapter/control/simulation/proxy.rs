//! A model of a proxy: a store, a log that is read late, and a disk that it shares with others.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    time::Duration,
};

use crate::{
    adapter::{
        Access, Ban, Feed, Finding, Id, Ledger, Observation, Profile, Proxy, Purged, Unit,
        Unlisted, observation::Key,
    },
    cache::Outcome,
};

pub const BLOCK_BYTES: u64 = 16;
const VARIANTS: u128 = 4;
const LINES_PER_POLL: usize = 40;
const FILES_PER_SLICE: usize = 25;

#[derive(Clone)]
pub struct File {
    pub key: Key,
    pub size_bytes: u64,
    pub time_ms: u64,
    /// Whether it got there without a line in the log.
    pub is_smuggled: bool,
}

enum Line {
    Request(Key, Outcome, u64),
    Stored(Id),
    Released(Id),
    Gap,
}

#[derive(Default)]
pub struct ModelProxy {
    pub files: BTreeMap<Id, File>,
    /// The space that the disk has for the store.
    pub limit_bytes: u64,
    /// What every purge is answered with, while purges fail.
    pub failure: Option<Purged>,
    /// Each file that a purge has removed.
    pub purged: Vec<File>,
    /// The space of the files that have gone in any other way.
    pub lost_bytes: u64,
    log: VecDeque<Line>,
    /// The next id of the listing under way.
    cursor: Option<Id>,
}

impl File {
    pub fn space(&self) -> u64 {
        self.size_bytes.next_multiple_of(BLOCK_BYTES)
    }

    fn unit(&self) -> Unit {
        let &Self { ref key, size_bytes, time_ms, .. } = self;
        Unit { key: key.clone(), size_bytes, time_ms, ..Unit::default() }
    }
}

pub fn id_of(object: usize, variant: usize) -> Id {
    object as Id * VARIANTS + variant as Id
}

/// The id of a key's first variant.
fn name_of(key: &[u8]) -> Id {
    let object = str::from_utf8(key).unwrap().rsplit('/').next().unwrap();
    id_of(object.parse().unwrap(), 0)
}

impl ModelProxy {
    pub fn used_bytes(&self) -> u64 {
        self.files.values().map(File::space).sum()
    }

    /// Serves a request, and stores `file` if it misses.
    pub fn request(&mut self, id: Id, file: File) {
        let outcome = if self.files.contains_key(&id) { Outcome::Hit } else { Outcome::Miss };
        self.log.push_back(Line::Request(file.key.clone(), outcome, file.time_ms));
        if outcome == Outcome::Miss {
            self.files.insert(id, file);
            // Either line may be read first.
            self.log.insert(self.log.len() - id as usize % 2, Line::Stored(id));
        }
    }

    pub fn remove(&mut self, id: Id, is_logged: bool) {
        self.lost_bytes += self.files.remove(&id).map_or(0, |file| file.space());
        self.log.extend(is_logged.then_some(Line::Released(id)));
    }

    /// Removes its oldest files until it is within its limit, as a proxy that nobody steers does.
    pub fn evict_own(&mut self) {
        while self.used_bytes() > self.limit_bytes
            && let Some((&id, _)) = self.files.iter().min_by_key(|(_, file)| file.time_ms)
        {
            self.remove(id, true);
        }
    }

    /// Loses the lines that have not been read, and says so.
    pub fn overflow(&mut self) {
        self.log = [Line::Gap].into();
    }

    /// A new adapter reads the log from its end.
    pub fn reopen(&mut self) {
        (self.log, self.cursor) = Default::default();
    }
}

impl Proxy for ModelProxy {
    fn profile(&self) -> Profile {
        Profile {
            kind: "model",
            place: "memory".into(),
            block_bytes: BLOCK_BYTES,
            evicts_only_when_full: false,
            shows_stores: true,
            obstacle: None,
            own_policy: "lru".into(),
            own_policy_caveat: None,
            is_logged_apart: false,
            ratios_caveat: None,
            name_of: Some(name_of),
        }
    }

    fn settings(&mut self, _: Option<u64>) -> Vec<Finding> {
        Vec::new()
    }

    /// As with nginx's `min_free`, only the free space can be read.
    fn limit_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64> {
        Ok((ledger.bytes() + self.limit_bytes).saturating_sub(self.used_bytes()))
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        for line in self.log.drain(..self.log.len().min(LINES_PER_POLL)) {
            feed.observe(Observation::LinesRead(1));
            feed.observe(match &line {
                Line::Request(key, outcome, time_ms) => {
                    Observation::Request(Access::new(key, *outcome, 1, *time_ms))
                }
                Line::Stored(id) if let Some(file) = self.files.get(id) => {
                    Observation::Stored(*id, file.unit())
                }
                Line::Stored(id) | Line::Released(id) => Observation::Released(*id),
                Line::Gap => Observation::Gap,
            });
        }
        Ok(!self.log.is_empty())
    }

    fn wait(&mut self, _: Duration, _: bool) {}

    fn scan(&mut self, feed: &mut Feed, _: Duration) -> anyhow::Result<bool> {
        if self.cursor.is_none() {
            feed.observe(Observation::ListingBegan);
        }
        let mut files = self.files.range(self.cursor.unwrap_or(0)..);
        for (&id, file) in files.by_ref().take(FILES_PER_SLICE) {
            if feed.recognize(id, id) {
                continue;
            }
            let is_known = feed.ledger().get(id).is_some_and(|known| known.time_ms == file.time_ms);
            feed.observe(if is_known {
                Observation::Unchanged(id)
            } else {
                Observation::Found(id, file.unit())
            });
        }
        self.cursor = files.next().map(|(&id, _)| id);
        if self.cursor.is_none() {
            feed.observe(Observation::ListingEnded);
        }
        Ok(self.cursor.is_none())
    }

    fn read_assumed(&mut self, ids: &[Id], feed: &mut Feed) {
        for &id in ids {
            feed.observe(match self.files.get(&id) {
                Some(file) => Observation::Found(id, file.unit()),
                None => Observation::Released(id),
            });
        }
    }

    fn purge(&mut self, ids: &[Id], _: &mut Feed) -> Vec<Purged> {
        if let Some(failure) = self.failure {
            return vec![failure; ids.len()];
        }
        let remove = |id| self.files.remove(id).map(|file| self.purged.push(file));
        ids.iter()
            .map(remove)
            .map(|file| file.map_or(Purged::Absent, |()| Purged::Removed))
            .collect()
    }

    fn ban_unlisted(&mut self, _: &Ban, _: &mut Feed) -> Unlisted {
        Unlisted::Nothing
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        match self.failure {
            Some(Purged::Unreachable) => Err(io::ErrorKind::ConnectionRefused.into()),
            _ => Ok(Some(self.used_bytes())),
        }
    }
}
