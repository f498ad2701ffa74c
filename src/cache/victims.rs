//! What comes out of a cache: the objects that its client must delete.

use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::index::spread;

/// Why an object left.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// The policy chose it to make room.
    Capacity,
    Expired,
    /// A proxy stored it, but the policy would not have.
    Bypassed,
    TooLarge,
    /// The client said that it is gone.
    Removed,
    /// A `Sync` did not list it.
    Synced,
}

impl Reason {
    pub const ALL: [Self; 6] = [
        Self::Capacity,
        Self::Expired,
        Self::Bypassed,
        Self::TooLarge,
        Self::Removed,
        Self::Synced,
    ];

    pub fn name(self) -> &'static str {
        ["capacity", "expired", "bypassed", "too_large", "removed", "synced"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Victim<'a> {
    pub key: &'a [u8],
    pub size_bytes: u64,
    pub reason: Reason,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Listed {
    start: usize,
    end: usize,
    size_bytes: u64,
    hash: u32,
    /// `None` once the key has been stored again.
    reason: Option<Reason>,
}

/// The victims of one batch: each key once, and none that is resident when the batch ends.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Victims {
    #[serde(with = "serde_bytes")]
    keys: Vec<u8>,
    listed: Vec<Listed>,
    #[serde(skip)]
    by_hash: HashTable<u32>,
    /// Bytes that the response may still grow by. `None` keeps no list at all.
    budget: Option<usize>,
    /// Victims are waiting that did not fit.
    pub more: bool,
}

impl Victims {
    /// An upper bound on a victim's encoding, beyond its key.
    const FRAMING_BYTES: usize = 20;

    /// A list that stops growing near `bytes`. It may overshoot by one victim.
    pub fn within(bytes: usize) -> Self {
        Self { budget: Some(bytes), ..Self::discarded() }
    }

    /// For a simulation, which has no client to tell.
    pub fn discarded() -> Self {
        let (keys, listed, by_hash) = Default::default();
        Self { keys, listed, by_hash, budget: None, more: false }
    }

    /// Makes room for `count` victims with keys of about `key_len` bytes, to save regrowing.
    pub fn reserve(&mut self, count: usize, key_len: usize) {
        self.keys.reserve(count * key_len);
        self.listed.reserve(count);
        self.by_hash.reserve(count, |&at| spread(self.listed[at as usize].hash));
    }

    pub fn iter(&self) -> impl Iterator<Item = Victim<'_>> {
        self.listed.iter().filter_map(|listed| {
            let key = self.keys.get(listed.start..listed.end)?;
            Some(Victim { key, size_bytes: listed.size_bytes, reason: listed.reason? })
        })
    }

    /// The keys, end to end. Each victim's key is a slice of this.
    pub fn key_bytes(&self) -> &[u8] {
        &self.keys
    }

    pub fn memory_bytes(&self) -> usize {
        self.keys.capacity() + self.listed.capacity() * (size_of::<Listed>() + 8)
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.budget == Some(0)
    }

    /// Whether another victim fits. If not, the list notes that more are waiting.
    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        self.more |= self.is_full();
        !self.more
    }

    #[inline]
    pub(super) fn push(&mut self, victim: Victim, hash: u32) {
        let Some(budget) = &mut self.budget else { return };
        *budget = budget.saturating_sub(victim.key.len() + Self::FRAMING_BYTES);
        let start = self.keys.len();
        self.keys.extend_from_slice(victim.key);
        let (end, size_bytes, reason) = (self.keys.len(), victim.size_bytes, Some(victim.reason));
        self.listed.push(Listed { start, end, size_bytes, hash, reason });
        let rehash = |&at: &u32| spread(self.listed[at as usize].hash);
        self.by_hash.insert_unique(spread(hash), self.listed.len() as u32 - 1, rehash);
    }

    /// Takes back a victim that is resident again.
    #[inline]
    pub(super) fn cancel(&mut self, key: &[u8], hash: u32) {
        if self.listed.is_empty() {
            return;
        }
        let is_it = |&at: &u32| {
            let listed = &self.listed[at as usize];
            self.keys[listed.start..listed.end] == *key
        };
        if let Ok(found) = self.by_hash.find_entry(spread(hash), is_it) {
            self.listed[found.remove().0 as usize].reason = None;
        }
    }
}
