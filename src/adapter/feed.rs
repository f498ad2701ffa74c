//! Turns what a proxy does into events, with each store after the access that caused it.
//!
//! The two come from different sources, and either may be read first. A store whose access is not in
//! sight waits for it a little. What is finally sent is the key's state at that moment, so that
//! waiting can never put a store and a removal out of order.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashSet;

use super::{
    Id, PROBE_PATH, Unit,
    freshness::Judge,
    ledger::{Key, Ledger, State},
};
use crate::{
    base::{Memo, now_ms, tag_of},
    cache::{self, Outcome},
    policy::Url,
    proto::{self, Event, Kind},
};

/// A slow client's access is logged long after its object is stored. Space cannot wait that long.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const RECENT_MISSES: usize = 16_384;

/// A request that the proxy has served.
pub struct Access<'a> {
    pub key: &'a [u8],
    pub outcome: Outcome,
    pub size_bytes: u64,
    pub time_ms: u64,
    pub fetch_ms: u32,
    pub content_type: &'a str,
}

impl<'a> Access<'a> {
    pub fn new(key: &'a [u8], outcome: Outcome, size_bytes: u64, time_ms: u64) -> Self {
        Self { key, outcome, size_bytes, time_ms, fetch_ms: 0, content_type: "" }
    }
}

/// Running totals.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub lines: u64,
    pub skipped_lines: u64,
    pub hits: u64,
    /// Hits on keys that the proxy is not known to hold.
    pub stray_hits: u64,
    pub stores: u64,
    /// Stores for which no request was seen.
    pub stray_stores: u64,
    pub stored_bytes: u64,
    pub proxy_evictions: u64,
}

#[derive(Default)]
pub struct Feed {
    pub ledger: Ledger,
    pub judge: Judge,
    pub events: Vec<Event>,
    pub counts: Counts,
    /// Keys whose access missed, and that have not been stored since.
    missed: Memo<()>,
    waiting: HashSet<Key>,
    waiting_since: VecDeque<(Instant, Key)>,
    /// The keys that have changed since a `Sync` began, which may undo that.
    touched: Option<HashSet<Key>>,
    /// The time of the latest access, on the proxy's clock.
    pub time_ms: u64,
    /// Something may have been missed, so the proxy should be scanned.
    pub is_in_doubt: bool,
    /// The first scan has ended. What it finds goes out in a `Sync`, and not as events.
    pub is_listed: bool,
}

fn is_sendable(key: &[u8], size_bytes: u64, time_ms: u64) -> bool {
    cache::Event { time_ms, ..cache::Event::access(key, size_bytes) }.check().is_ok()
}

fn is_probe(key: &[u8]) -> bool {
    Url::new(key).path.starts_with(PROBE_PATH.as_bytes())
}

impl Feed {
    pub fn new(block_bytes: u64) -> Self {
        Self { ledger: Ledger::new(block_bytes), ..Self::default() }
    }

    /// Counts a line, and passes on what it parsed to.
    pub fn count<T>(&mut self, parsed: Option<T>) -> Option<T> {
        self.counts.lines += 1;
        self.counts.skipped_lines += u64::from(parsed.is_none());
        parsed
    }

    pub fn access(&mut self, access: Access) {
        let Access { key, outcome, size_bytes, time_ms, fetch_ms, content_type } = access;
        if is_probe(key) {
            return;
        }
        if !is_sendable(key, size_bytes, time_ms) {
            self.counts.skipped_lines += 1;
            return;
        }
        self.time_ms = self.time_ms.max(time_ms);
        let unit = self.ledger.units_of(key).next();
        let unit = unit.map(|unit| (unit.id(), unit.life, time_ms.saturating_sub(unit.time_ms)));
        let (outcome, is_hit) = match outcome {
            Outcome::Hit => (proto::Outcome::Hit, true),
            Outcome::Miss => (proto::Outcome::Miss, false),
            Outcome::Uncacheable => (proto::Outcome::Uncacheable, false),
        };
        self.counts.hits += u64::from(is_hit);
        self.counts.stray_hits += u64::from(is_hit && self.is_listed && unit.is_none());
        self.events.push(Event {
            key: Bytes::copy_from_slice(key),
            size_bytes,
            time_unix_ms: time_ms,
            outcome: outcome.into(),
            fetch_time_ms: fetch_ms,
            content_type: content_type.into(),
            // For the shadows, which may miss what the proxy hit.
            ttl_ms: unit.and_then(|(_, life, _)| life.useful_ms()).unwrap_or(0),
            ..Event::default()
        });
        if let Some((id, life, age_ms)) = unit
            && is_hit
            && life.is_stale(age_ms)
            && let Some(life) = self.judge.hit_stale(key, life, age_ms)
        {
            self.ledger.set_life(id, life);
            self.changed(key);
        }
        let is_stored = |feed: &Self| feed.ledger.units_of(key).any(|unit| !unit.life.is_marker());
        if self.waiting.contains(key) && is_stored(self) {
            self.waiting.remove(key);
            self.announce(key, 0);
        } else if outcome == proto::Outcome::Miss {
            self.missed.put(tag_of(key), (), RECENT_MISSES);
        }
    }

    /// A hit whose object may well be unknown: it has gone since, or is not for evictd to manage.
    pub fn loose_hit(&mut self, access: Access) {
        let strays = self.counts.stray_hits;
        self.access(access);
        self.counts.stray_hits = strays;
    }

    /// The proxy has just stored a unit.
    pub fn stored(&mut self, id: Id, unit: Unit) {
        if is_probe(&unit.key) {
            return self.released(id);
        }
        let key = unit.key.clone();
        self.counts.stores += 1;
        self.counts.stored_bytes =
            self.counts.stored_bytes.wrapping_add(self.ledger.space(unit.size_bytes));
        let is_marker = unit.life.is_marker();
        self.insert(id, unit);
        if !is_marker && self.missed.take(tag_of(&key)).is_some() {
            self.waiting.remove(&key);
            self.announce(&key, 0);
        } else if self.waiting.insert(key.clone()) {
            self.waiting_since.push_back((Instant::now(), key));
        }
    }

    /// The proxy has stored a unit in the background, so no miss is to be waited for.
    pub fn refreshed(&mut self, id: Id, unit: Unit) {
        self.missed.put(tag_of(&unit.key), (), RECENT_MISSES);
        self.stored(id, unit);
    }

    /// A unit has turned out to be there, and may have been for long.
    pub fn found(&mut self, id: Id, unit: Unit) {
        let key = unit.key.clone();
        self.insert(id, unit);
        if self.is_listed {
            self.changed(&key);
        }
    }

    fn insert(&mut self, id: Id, unit: Unit) {
        let key = unit.key.clone();
        if let Some(displaced) = self.ledger.insert(id, unit).filter(|old| old.key != key) {
            self.changed(&displaced.key);
        }
    }

    pub fn released(&mut self, id: Id) {
        if let Some(unit) = self.ledger.remove(id).filter(|unit| unit.state == State::Live) {
            self.changed(&unit.key);
        }
    }

    /// The proxy has removed a unit of its own accord.
    pub fn evicted(&mut self, id: Id) {
        let is_live = self.ledger.get(id).is_some_and(|unit| unit.state == State::Live);
        self.counts.proxy_evictions += u64::from(is_live);
        self.released(id);
    }

    /// Ends a listing that began with [`Ledger::doubt_all`].
    pub fn release_unconfirmed(&mut self) {
        self.ledger.unconfirmed().into_iter().for_each(|id| self.released(id));
    }

    /// Takes a victim's units out of the service's sight, and returns them.
    pub fn doom(&mut self, key: &[u8]) -> Vec<Id> {
        let ids: Vec<Id> = self.ledger.units_of(key).map(|unit| unit.id()).collect();
        ids.iter().for_each(|&id| self.ledger.set_state(id, State::Doomed));
        self.touch(key);
        ids
    }

    /// Gives the units that withstood a purge back to the service, which may choose them again.
    pub fn revive_stuck(&mut self) {
        let stuck = self.ledger.entries().filter(|unit| unit.state == State::Stuck);
        for (id, key) in stuck.map(|unit| (unit.id(), unit.key.clone())).collect::<Vec<_>>() {
            self.ledger.set_state(id, State::Live);
            self.changed(&key);
        }
    }

    /// Announces the stores that have waited long enough.
    pub fn end_waits(&mut self) {
        while let Some((_, key)) =
            self.waiting_since.pop_front_if(|(since, _)| since.elapsed() > LONGEST_WAIT)
        {
            if self.waiting.remove(&key) {
                self.counts.stray_stores += 1;
                self.announce(&key, 0);
            }
        }
    }

    /// Announces a key, unless that is coming anyway.
    pub fn changed(&mut self, key: &[u8]) {
        if !self.waiting.contains(key) {
            self.announce(key, 0);
        }
    }

    /// Tells the service what a unit took to fetch, where that is learned after its store.
    pub fn fetched_in(&mut self, id: Id, fetch_ms: u32) {
        if let Some(key) = self.ledger.get(id).map(|unit| unit.key.clone()) {
            self.announce(&key, fetch_ms);
        }
    }

    pub fn begin_sync(&mut self) {
        self.touched = Some(HashSet::default());
    }

    /// Announces again all that the `Sync` may have been too early for.
    pub fn end_sync(&mut self) {
        self.touched.take().into_iter().flatten().for_each(|key| self.changed(&key));
    }

    /// One page of what the service should hold as resident, or `None` past the last.
    pub fn inventory(&self, page: usize) -> Option<Vec<proto::Object>> {
        let objects = self.ledger.page(page, now_ms())?;
        Some(objects.filter(|object| is_sendable(&object.key, 0, object.time_unix_ms)).collect())
    }

    fn touch(&mut self, key: &[u8]) {
        if let Some(touched) = &mut self.touched {
            touched.insert(key.into());
        }
    }

    fn announce(&mut self, key: &[u8], fetch_time_ms: u32) {
        if !is_sendable(key, 0, 0) {
            return;
        }
        self.touch(key);
        let time_unix_ms = self.time_ms;
        let event = match self.ledger.object(key, now_ms()) {
            Some(proto::Object { key, size_bytes, ttl_ms, .. }) => {
                Event { kind: Kind::Stored.into(), key, size_bytes, ttl_ms, ..Event::default() }
            }
            None => Event {
                kind: Kind::Removed.into(),
                key: Bytes::copy_from_slice(key),
                ..Event::default()
            },
        };
        self.events.push(Event { time_unix_ms, fetch_time_ms, ..event });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &[u8] = b"http://a/";

    fn store(feed: &mut Feed) {
        feed.stored(1, Unit { key: KEY.into(), size_bytes: 9, ..Unit::default() });
    }

    fn miss(feed: &mut Feed) {
        feed.access(Access::new(KEY, Outcome::Miss, 9, 1000));
    }

    fn kinds(feed: &mut Feed) -> Vec<Kind> {
        feed.events.drain(..).map(|event| event.kind()).collect()
    }

    #[test]
    fn a_store_follows_its_access_whichever_is_read_first() {
        for steps in [[store, miss], [miss, store]] {
            let mut feed = Feed::new(1);
            steps.iter().for_each(|step| step(&mut feed));
            assert_eq!(kinds(&mut feed), [Kind::Unspecified, Kind::Stored]);
        }
    }

    #[test]
    fn a_victim_that_a_sync_has_listed_is_removed_again_after_it() {
        let mut feed = Feed::new(1);
        miss(&mut feed);
        store(&mut feed);
        feed.events.clear();
        feed.begin_sync();
        assert_eq!(feed.inventory(0).unwrap().len(), 1);
        assert_eq!(feed.doom(KEY), [1]);
        feed.end_sync();
        assert_eq!(kinds(&mut feed), [Kind::Removed]);
    }
}
