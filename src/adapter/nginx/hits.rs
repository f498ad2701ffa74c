//! Tells hits from the opens and reads of cache files.
//!
//! nginx opens a file once for each request, unless `open_file_cache` keeps it open. It also opens one
//! that turns out to be stale, or to be another variant than the one asked for. Such an open counts
//! as a hit only if nothing follows that explains it.

use std::{borrow::Borrow, collections::VecDeque, hash::Hash};

use foldhash::{HashMap, HashSet};

use super::file::id_of;
use crate::{
    adapter::{Access, Feed, Id, Observation, ledger::Entry, observation::Key},
    cache::Outcome,
};

/// How long an open waits for a store to explain it.
const MAX_UNCERTAIN_MS: u64 = 1500;
/// A larger file may be sent in many reads, as fast as its client takes them.
const SENT_AT_ONCE_BYTES: u64 = 256 << 10;
const MAX_STALL_MS: u64 = 2000;

#[derive(Default)]
pub struct Hits {
    /// Whether a read with no open before it can be a request.
    pub counts_reads: bool,
    /// Whether opens go unwatched.
    pub is_idle: bool,
    /// The opens that the adapter has caused itself, and the reads that follow them.
    own_opens: HashMap<Id, u32>,
    own_reads: HashSet<Id>,
    /// The adapter's own opens since the current batch of events was read, which come in a later batch.
    coming_opens: Vec<Id>,
    /// The files that nginx opened in this batch of events, and in the one before.
    opened: [HashSet<Id>; 2],
    previous: Option<Id>,
    was_idle: bool,
    /// When each large file was last read.
    sending: HashMap<Id, u64>,
    /// How many of each key's opens may yet turn out not to be hits, and each one's time and size.
    uncertain_counts: HashMap<Key, u32>,
    uncertain_opens: VecDeque<(u64, Key, u64)>,
}

impl Hits {
    pub fn new(counts_reads: bool, is_idle: bool) -> Self {
        Self { counts_reads, is_idle, ..Self::default() }
    }

    pub fn expect_own_open(&mut self, id: Id) {
        if !self.is_idle {
            self.coming_opens.push(id);
        }
    }

    pub fn begin_batch(&mut self) {
        self.coming_opens.drain(..).for_each(|id| *self.own_opens.entry(id).or_default() += 1);
    }

    /// For when a file has gone, so that no more opens of it can come.
    pub fn forget_own_opens_of(&mut self, id: Id) {
        self.own_opens.remove(&id);
        self.own_reads.remove(&id);
    }

    /// For when events have been lost.
    pub fn forget_own_opens(&mut self) {
        self.own_opens.clear();
    }

    /// Whether this open is nginx's.
    pub fn opened(&mut self, id: Id) -> bool {
        self.previous = Some(id);
        let is_own = take_one(&mut self.own_opens, &id);
        if self.counts_reads {
            if is_own { &mut self.own_reads } else { &mut self.opened[0] }.insert(id);
        }
        !is_own
    }

    /// Whether this read starts a request.
    pub fn read(&mut self, id: Id, feed: &Feed, now_ms: u64) -> bool {
        if !self.counts_reads {
            return false;
        }
        let continues = self.previous.replace(id) == Some(id);
        let is_large =
            feed.ledger().get(id).is_some_and(|unit| unit.size_bytes > SENT_AT_ONCE_BYTES);
        let is_sending = is_large && self.sending.insert(id, now_ms).is_some();
        let is_opened = self.opened.iter().any(|opened| opened.contains(&id));
        !(self.own_reads.remove(&id) || continues || is_sending || is_opened)
    }

    /// Counts a request for a file, if it is held. Returns its key.
    pub fn requested(&mut self, id: Id, feed: &mut Feed, now_ms: u64) -> Option<Key> {
        let unit = feed.ledger().get(id)?;
        let Entry { size_bytes, varies, .. } = unit;
        let key = Key::from(unit.key());
        let is_first_variant = varies && id == id_of(&key);
        let is_uncertain = is_first_variant || unit.may_be_stale(now_ms);
        if varies && !is_first_variant {
            // nginx opened the first variant on its way to this one, and that open was no hit.
            self.explain(&key);
        }
        if is_uncertain {
            *self.uncertain_counts.entry(key.clone()).or_default() += 1;
            self.uncertain_opens.push_back((now_ms, key.clone(), size_bytes));
        } else {
            feed.observe(Observation::Request(Access::new(&key, Outcome::Hit, size_bytes, now_ms)));
        }
        Some(key)
    }

    pub fn is_in_doubt(&self, key: &[u8]) -> bool {
        self.uncertain_counts.contains_key(key)
    }

    /// Takes back one of the key's uncertain opens, which was no hit.
    pub fn explain(&mut self, key: &[u8]) {
        take_one(&mut self.uncertain_counts, key);
    }

    /// Ends a batch of events, and counts the opens that nothing has explained.
    pub fn end_batch(&mut self, is_empty: bool, feed: &mut Feed, now_ms: u64) {
        self.opened.swap(0, 1);
        self.opened[0].clear();
        // The first batch after a lull is read at once, probably in the middle of a request.
        let is_cut = std::mem::replace(&mut self.was_idle, is_empty) && !is_empty;
        if !is_cut {
            self.previous = None;
        }
        self.sending.retain(|_, at_ms| now_ms < *at_ms + MAX_STALL_MS);
        while let Some((_, key, size_bytes)) = self
            .uncertain_opens
            .pop_front_if(|(at_ms, ..)| now_ms.abs_diff(*at_ms) > MAX_UNCERTAIN_MS)
        {
            if take_one(&mut self.uncertain_counts, &key) {
                feed.observe(Observation::LooseHit(Access::new(
                    &key,
                    Outcome::Hit,
                    size_bytes,
                    now_ms,
                )));
            }
        }
    }
}

/// Lowers a count. Returns whether there was one.
fn take_one<K, Q>(counts: &mut HashMap<K, u32>, key: &Q) -> bool
where
    K: Borrow<Q> + Hash + Eq,
    Q: Hash + Eq + ?Sized,
{
    match counts.get_mut(key) {
        Some(1) => counts.remove(key).is_some(),
        Some(count) => {
            *count -= 1;
            true
        }
        None => false,
    }
}
