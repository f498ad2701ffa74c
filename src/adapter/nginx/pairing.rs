//! Finds the store that belongs to each logged miss.
//!
//! A log has no cache key. So a miss is paired with a recent store that has its URI in the key, or failing
//! that its path, or its size. One that pairs with none was not stored.

use std::{
    borrow::Cow,
    collections::{BTreeMap, VecDeque},
};

use foldhash::{HashMap, HashSet};

use super::{demand::DemandSource, file::id_of, log_files::Line, unstored::UnstoredMisses};
use crate::{
    adapter::{Access, Feed, Id, Observation, observation::Key},
    base::{Memo, tag_of},
    cache::{Cause, Outcome},
    policy::Url,
};

/// Stores and keys that pair with no line would pile up, so the older ones are forgotten at this many.
const MAX_REMEMBERED: usize = 65_536;
const MIN_STORES_PER_SWEEP: usize = 512;
/// Many replies have one size. So a line waits this long for the stores' own lines, before it goes by size.
const SIZE_WAIT_MS: u64 = 1200;

struct Store {
    id: Id,
    key: Key,
    body_bytes: u64,
}

#[derive(Default)]
pub struct Pairing {
    pub min_uses: u32,
    pub source: DemandSource,
    /// The unpaired ones, by their number in the order of storing.
    stores: BTreeMap<u64, Store>,
    stored: u64,
    next_sweep: u64,
    /// The numbers of the stores that have had each URI, path and size.
    by_trait: HashMap<u32, Vec<u64>>,
    /// The lines that may pair by size: each with its time, and the number of the first store after it.
    waiting: VecDeque<(Line, u64, u64)>,
    /// By the hash of a path: the file that last had it, by whose key a hit finds its group and its fetch time.
    files: Memo<Id>,
    /// The files that were stored, and had gone before they could be read.
    vanished: HashSet<Id>,
    unstored: UnstoredMisses,
}

/// `slice` puts the range after the rest of the key.
fn without_range(part: &[u8]) -> &[u8] {
    &part[..memchr::memmem::find(part, b"bytes=").unwrap_or(part.len())]
}

fn path_tag(url: &[u8]) -> u32 {
    tag_of(without_range(Url::new(url).path))
}

fn uri_tag(url: &[u8]) -> u32 {
    !tag_of(without_range(&url[Url::site_of(url).len()..]))
}

fn size_tag(bytes: u64) -> u32 {
    tag_of(&bytes.to_le_bytes())
}

fn is_of_site(key: &[u8], url: &[u8]) -> bool {
    memchr::memmem::find(key, Url::new(url).host).is_some()
}

impl Pairing {
    pub fn stored(&mut self, id: Id, key: &Key, body_bytes: u64) {
        let path_tag = path_tag(key);
        for tag in [uri_tag(key), path_tag, size_tag(body_bytes)] {
            self.by_trait.entry(tag).or_default().push(self.stored);
        }
        self.stores.insert(self.stored, Store { id, key: key.clone(), body_bytes });
        self.stored += 1;
        self.source.count_store();
        self.note_file(path_tag, id);
        if self.stored >= self.next_sweep {
            self.sweep();
        }
    }

    /// Forgets the stores that have been paired, and those that have waited too long.
    fn sweep(&mut self) {
        self.stores = self.stores.split_off(&self.stored.saturating_sub(MAX_REMEMBERED as u64 / 2));
        self.next_sweep = self.stored + self.stores.len().max(MIN_STORES_PER_SWEEP) as u64;
        self.by_trait.retain(|_, numbers| {
            numbers.retain(|number| self.stores.contains_key(number));
            !numbers.is_empty()
        });
    }

    pub fn vanished(&mut self, id: Id) {
        if self.vanished.len() >= MAX_REMEMBERED {
            self.vanished.clear();
        }
        self.vanished.insert(id);
    }

    pub fn opened(&mut self, id: Id, key: &[u8]) {
        self.source.count_open();
        self.note_file(path_tag(key), id);
    }

    fn note_file(&mut self, path_tag: u32, id: Id) {
        if !self.source.is_log {
            self.files.make_room_for(path_tag, MAX_REMEMBERED);
            self.files.put(path_tag, id, MAX_REMEMBERED);
        }
    }

    pub fn apply(&mut self, line: Line, feed: &mut Feed, now_ms: u64) {
        let url = &line.url;
        match line.outcome {
            None => {}
            Some(Outcome::Hit) => self.hit(&line, feed, now_ms),
            Some(_) => {
                let store = [uri_tag(url), path_tag(url)]
                    .into_iter()
                    .find_map(|tag| self.take(tag, url, u64::MAX));
                if store.is_none()
                    && self.unpaired(size_tag(line.sent_bytes), u64::MAX).next().is_some()
                {
                    return self.waiting.push_back((line, now_ms, self.stored));
                }
                self.missed(&line, store, feed, now_ms);
            }
        }
    }

    fn hit(&mut self, line: &Line, feed: &mut Feed, now_ms: u64) {
        let &Line { sent_bytes, cause, ref url, .. } = line;
        let key = self.unstored.key_of(url);
        let held_bytes = feed.ledger().units_of(&key).next().map(|unit| unit.size_bytes);
        let is_named = held_bytes.is_some()
            || feed.was_evicted_lately(&key)
            || feed.ledger().get(id_of(&key)).is_some();
        self.source.count_hit(sent_bytes, is_named);
        let hit = Access {
            cause,
            url: if cause.is_some() { url } else { b"" },
            ..Access::new(&key, Outcome::Hit, sent_bytes, now_ms)
        };
        if self.source.is_log && is_named {
            let size_bytes = held_bytes.unwrap_or(sent_bytes);
            feed.observe(Observation::LoggedHit(Access { size_bytes, ..hit }));
        } else {
            let last_key = self.files.get(path_tag(url)).and_then(|id| feed.ledger().key(id));
            let last_key = last_key.filter(|key| is_of_site(key, url)).map(Cow::into_owned);
            feed.observe(Observation::Logged(Access {
                key: last_key.as_ref().unwrap_or(&key),
                ..hit
            }));
        }
    }

    pub fn end_batch(&mut self, feed: &mut Feed, now_ms: u64) {
        while let Some((line, _, before)) =
            self.waiting.pop_front_if(|(_, at_ms, _)| now_ms.abs_diff(*at_ms) > SIZE_WAIT_MS)
        {
            let store = self.take(size_tag(line.sent_bytes), &line.url, before);
            self.missed(&line, store, feed, now_ms);
        }
    }

    /// The unpaired stores with a trait from before the one numbered `before`, the latest first.
    fn unpaired(&self, tag: u32, before: u64) -> impl Iterator<Item = (usize, &Store)> + Clone {
        const LOOKED_AT: usize = 32;
        let numbers = self.by_trait.get(&tag).map_or(&[][..], Vec::as_slice);
        let earlier = numbers[..numbers.partition_point(|&number| number < before)].iter();
        let latest = earlier.enumerate().rev().take(LOOKED_AT);
        latest.filter_map(|(place, number)| Some((place, self.stores.get(number)?)))
    }

    /// Takes one of those, and one of the URL's own site if there is one.
    fn take(&mut self, tag: u32, url: &[u8], before: u64) -> Option<Store> {
        let place = {
            let mut stores = self.unpaired(tag, before);
            stores.clone().find(|(_, store)| is_of_site(&store.key, url)).or(stores.next())?.0
        };
        let number = self.by_trait.get_mut(&tag)?.remove(place);
        self.stores.remove(&number)
    }

    fn missed(&mut self, line: &Line, store: Option<Store>, feed: &mut Feed, now_ms: u64) {
        let &Line { sent_bytes, fetch_ms, ref url, .. } = line;
        let access =
            Access { fetch_ms, url, ..Access::new(url, Outcome::Miss, sent_bytes, now_ms) };
        let Some(Store { id, key, body_bytes }) = store else {
            return self.missed_with_no_store(line, access, feed);
        };
        let size_bytes = body_bytes.max(sent_bytes);
        feed.observe(Observation::Logged(Access {
            key: &key,
            size_bytes,
            cause: line.cause,
            ..access
        }));
        if self.unstored.key_of(url) == *key {
            self.source.count_named_store();
        }
        self.unstored.note_store(url, &key, self.min_uses);
        if fetch_ms > 0 {
            feed.observe(Observation::FetchTime(id, fetch_ms));
        }
    }

    /// No file has told of this miss, so its line is its demand too.
    fn missed_with_no_store(&mut self, line: &Line, access: Access, feed: &mut Feed) {
        let key = &self.unstored.key_of(&line.url);
        let has_vanished = !self.vanished.is_empty() && self.vanished.remove(&id_of(key));
        let (outcome, cause) =
            if has_vanished { (Outcome::Miss, line.cause) } else { self.why_unstored(line, key) };
        feed.observe(Observation::Request(Access { key, outcome, cause, url: b"", ..access }));
        // The service has the cause from that request, and knows whether it was the URL's first.
        let cause = cause.filter(|&cause| cause != Cause::TooFewUses);
        feed.observe(Observation::Logged(Access { key, cause, ..access }));
        if has_vanished {
            feed.observe(Observation::Left(key, Cause::Evicted));
        }
    }

    /// Whether a miss that stored nothing could have been stored, and its cause.
    fn why_unstored(&mut self, line: &Line, key: &[u8]) -> (Outcome, Option<Cause>) {
        let cause = match line.cause {
            Some(Cause::Bypassed) => Cause::Bypassed,
            _ if let Some(cause) = Cause::of_unstored_status(line.status) => cause,
            None if self.unstored.counts_toward_store(key, self.min_uses) => Cause::TooFewUses,
            _ => Cause::Uncacheable,
        };
        let may_be_stored = self.min_uses > 1 && line.outcome == Some(Outcome::Miss);
        let is_cacheable = may_be_stored && self.unstored.was_stored(key);
        (if is_cacheable { Outcome::Miss } else { Outcome::Uncacheable }, Some(cause))
    }
}
