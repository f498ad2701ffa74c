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

use super::{Id, Ledger, PROBE_HOST, Unit};
use crate::{
    cache::{self, Outcome},
    policy::{
        Url, fingerprint,
        parts::{Memo, tag},
    },
    proto::{self, Event, Kind},
    trace::feeds::Served,
};

/// A slow client's access is logged long after its object is stored. Space cannot wait that long.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const RECENT_MISSES: usize = 16_384;

#[derive(Default)]
pub struct Feed {
    pub ledger: Ledger,
    pub events: Vec<Event>,
    /// Keys whose access missed, and that have not been stored since.
    missed: Memo<()>,
    waiting: HashSet<Bytes>,
    waiting_since: VecDeque<(Instant, Bytes)>,
    /// The time of the latest access, on the proxy's clock.
    pub time_ms: u64,
    pub lines: u64,
    pub skipped_lines: u64,
    /// Something may have been missed, so the proxy should be scanned.
    pub is_in_doubt: bool,
}

fn is_sendable(key: &[u8], size_bytes: u64, time_ms: u64) -> bool {
    cache::Event { time_ms, ..cache::Event::access(key, size_bytes) }.check().is_ok()
}

impl Feed {
    pub fn new(block_bytes: u64) -> Self {
        Self { ledger: Ledger::new(block_bytes), ..Self::default() }
    }

    /// Counts a line, and passes on what it parsed to.
    pub fn count<T>(&mut self, parsed: Option<T>) -> Option<T> {
        self.lines += 1;
        self.skipped_lines += u64::from(parsed.is_none());
        parsed
    }

    pub fn access(&mut self, served: &Served, key: Bytes) {
        let Some(outcome) = served.outcome.filter(|_| Url::new(&key).host != PROBE_HOST.as_bytes())
        else {
            return;
        };
        let line = &served.line;
        if !is_sendable(&key, line.bytes, line.time_ms) {
            self.skipped_lines += 1;
            return;
        }
        let outcome = match outcome {
            Outcome::Hit => proto::Outcome::Hit,
            Outcome::Miss => proto::Outcome::Miss,
            Outcome::Uncacheable => proto::Outcome::Uncacheable,
        };
        self.time_ms = line.time_ms;
        self.events.push(Event {
            key: key.clone(),
            size_bytes: line.bytes,
            time_unix_ms: line.time_ms,
            outcome: outcome.into(),
            fetch_time_ms: line.fetch_ms,
            content_type: line.content_type.into(),
            ..Event::default()
        });
        if self.waiting.remove(&key) {
            self.announce(key);
        } else if outcome == proto::Outcome::Miss {
            self.missed.put(tag(fingerprint(&key)), (), RECENT_MISSES);
        }
    }

    pub fn stored(&mut self, id: Id, unit: Unit) {
        let key = unit.key.clone();
        if let Some(displaced) =
            self.ledger.insert(id, unit).filter(|displaced| displaced.key != key)
        {
            self.changed(displaced.key);
        }
        if self.missed.take(tag(fingerprint(&key))).is_some() {
            self.announce(key);
        } else if self.waiting.insert(key.clone()) {
            self.waiting_since.push_back((Instant::now(), key));
        }
    }

    pub fn released(&mut self, id: Id) {
        if let Some(unit) = self.ledger.remove(id) {
            self.changed(unit.key);
        }
    }

    pub fn release_all(&mut self) {
        self.ledger.replace(Some(Vec::new())).into_iter().for_each(|key| self.changed(key));
    }

    /// Announces the stores that have waited long enough.
    pub fn end_waits(&mut self) {
        while let Some((_, key)) =
            self.waiting_since.pop_front_if(|(since, _)| since.elapsed() > LONGEST_WAIT)
        {
            if self.waiting.remove(&key) {
                self.announce(key);
            }
        }
    }

    /// Announces a key, unless that is coming anyway.
    pub fn changed(&mut self, key: Bytes) {
        if !self.waiting.contains(&key) {
            self.announce(key);
        }
    }

    /// All that the service should hold as resident.
    pub fn inventory(&self) -> Vec<proto::Object> {
        let objects = self.ledger.keys().filter_map(|key| self.ledger.object(key));
        objects.filter(|object| is_sendable(&object.key, 0, object.time_unix_ms)).collect()
    }

    fn announce(&mut self, key: Bytes) {
        let (kind, size_bytes) = match self.ledger.object(&key) {
            Some(object) => (Kind::Stored, object.size_bytes),
            None => (Kind::Removed, 0),
        };
        if is_sendable(&key, size_bytes, 0) {
            self.events.push(Event {
                kind: kind.into(),
                key,
                size_bytes,
                time_unix_ms: self.time_ms,
                ..Event::default()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::feeds;

    #[test]
    fn a_store_follows_its_access_whichever_is_read_first() {
        let miss = feeds::squid(b"1.000 TCP_MISS 200 GET 9 99 5 - - - - http://a/").unwrap();
        let key = Bytes::from_static(b"http://a/");
        for store_first in [true, false] {
            let mut feed = Feed::new(1);
            for is_store in [store_first, !store_first] {
                match is_store {
                    true => {
                        feed.stored(1, Unit { key: key.clone(), size_bytes: 9, ..Unit::default() })
                    }
                    false => feed.access(&miss, key.clone()),
                }
            }
            assert_eq!(
                feed.events.iter().map(Event::kind).collect::<Vec<_>>(),
                [Kind::Unspecified, Kind::Stored]
            );
        }
    }
}
