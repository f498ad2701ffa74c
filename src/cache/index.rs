//! The residents: a slab of entries, found by key.

use std::{
    borrow::Cow,
    hash::{BuildHasher, Hasher},
};

use foldhash::fast::RandomState;
use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use super::{MAX_KEY_BYTES, table::Table};
use crate::{
    base::{Cell, Keys},
    policy::Slot,
};

const SIZE_BITS: u32 = 49;

/// What the cache knows of a resident, beyond its key.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub size_bytes: u64,
    /// When it was last requested, or else stored.
    pub last_ms: u64,
    pub fetch_ms: u32,
    /// Requests during this stay, counting the one that it was stored for.
    pub count: u32,
}

/// One slot of the slab. Two fit in a cache line.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(32))]
struct Entry {
    /// The key's length in the high bits, and the object's size in the low ones. A vacant entry has no key.
    /// The length of a compressed key has [`MAX_KEY_BYTES`] added.
    len_and_size: u64,
    last_ms: u64,
    fetch_ms: u32,
    count: u32,
    /// Kept so that growing the table and removing an entry need not read the key.
    hash: u32,
    key_at: u32,
}

impl Entry {
    #[inline]
    fn key_len(&self) -> usize {
        (self.len_and_size >> SIZE_BITS) as usize
    }

    #[inline(always)]
    fn cell(&self) -> Cell {
        let is_compressed = self.key_len() > MAX_KEY_BYTES;
        let len = self.key_len() - if is_compressed { MAX_KEY_BYTES } else { 0 };
        Cell { at: self.key_at, len, is_compressed }
    }
}

#[derive(Default)]
pub struct Index {
    table: Table,
    entries: Vec<Entry>,
    vacant: Vec<Slot>,
    keys: Keys,
    /// Randomly seeded, since anyone can choose keys. No decision depends on it.
    hasher: RandomState,
}

impl Index {
    /// Memory per resident beyond its key, with the table at its average load.
    pub const BYTES_PER_RESIDENT: u64 = size_of::<Entry>() as u64 + 10;

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        (hash ^ hash >> 32) as u32
    }

    #[inline(always)]
    pub fn find(&self, key: &[u8], hash: u32) -> Option<Slot> {
        self.table.find(hash, |slot| self.has_key(slot, key))
    }

    /// Like [`Self::find`], but skips the table if an earlier [`Self::guess`] was right.
    ///
    /// A slot that was vacated since has an empty key, which no event has.
    #[inline(always)]
    pub fn confirm(&self, guess: Option<Slot>, key: &[u8], hash: u32) -> Option<Slot> {
        match guess {
            Some(slot) if self.has_key(slot, key) => guess,
            _ => self.find(key, hash),
        }
    }

    /// The slot that a key with this hash probably has, found without reading any entry.
    #[inline]
    pub fn guess(&self, hash: u32) -> Option<Slot> {
        self.table.guess(hash)
    }

    #[inline]
    pub fn prefetch_table(&self, hash: u32) {
        self.table.prefetch(hash);
    }

    #[inline]
    pub fn prefetch_entry(&self, slot: Slot) {
        prefetch_index(&self.entries, slot as usize);
    }

    /// Prefetches a resident's key. Its entry should have been prefetched earlier.
    #[inline]
    pub fn prefetch_key(&self, slot: Slot) {
        if let Some(entry) = self.entries.get(slot as usize) {
            self.keys.prefetch(entry.cell());
        }
    }

    /// Prefetches what removing a resident writes. Its entry should have been prefetched earlier.
    #[inline]
    pub fn prefetch_removal(&self, slot: Slot) {
        self.prefetch_key(slot);
        self.table.prefetch(self.entries.get(slot as usize).map_or(0, |entry| entry.hash));
    }

    pub fn slot_of(&self, key: &[u8]) -> Option<Slot> {
        self.find(key, self.hash(key))
    }

    /// Adds a key that is absent.
    #[inline(always)]
    pub fn insert(&mut self, key: &[u8], hash: u32, object: Object) -> Slot {
        if self.keys.is_sparse() {
            self.compact_keys();
        }
        if self.table.headroom() == 0 {
            self.grow_table(self.len());
        }
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry::default());
            self.entries.len() as Slot - 1
        });
        let Cell { at: key_at, len, is_compressed } = self.keys.add(key);
        let key_len = len + if is_compressed { MAX_KEY_BYTES } else { 0 };
        let len_and_size = (key_len as u64) << SIZE_BITS;
        self.entries[slot as usize] = Entry { len_and_size, hash, key_at, ..Entry::default() };
        self.set(slot, object);
        self.table.insert(hash, slot);
        slot
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) {
        let entry = std::mem::take(&mut self.entries[slot as usize]);
        self.table.remove(entry.hash, slot);
        self.keys.release(entry.cell());
        self.vacant.push(slot);
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Object {
        let Entry { len_and_size, last_ms, fetch_ms, count, .. } = self.entries[slot as usize];
        Object { size_bytes: len_and_size % (1 << SIZE_BITS), last_ms, fetch_ms, count }
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, Object { size_bytes, last_ms, fetch_ms, count }: Object) {
        let entry = &mut self.entries[slot as usize];
        let len_and_size = (entry.key_len() as u64) << SIZE_BITS | size_bytes;
        *entry = Entry { len_and_size, last_ms, fetch_ms, count, ..*entry };
    }

    #[inline(always)]
    pub fn key(&self, slot: Slot) -> Cow<'_, [u8]> {
        self.keys.get(self.entries[slot as usize].cell())
    }

    #[inline(always)]
    fn has_key(&self, slot: Slot, key: &[u8]) -> bool {
        self.keys.is(self.entries[slot as usize].cell(), key)
    }

    #[inline]
    pub fn hash_of(&self, slot: Slot) -> u32 {
        self.entries[slot as usize].hash
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// One more than the highest slot ever used.
    pub fn slot_limit(&self) -> Slot {
        self.entries.len() as Slot
    }

    pub fn is_occupied(&self, slot: Slot) -> bool {
        self.entries.get(slot as usize).is_some_and(|entry| entry.key_len() > 0)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        (0..self.slot_limit()).filter(|&slot| self.is_occupied(slot))
    }

    /// Free slots, the last of which is used next.
    pub fn vacant(&self) -> &[Slot] {
        &self.vacant
    }

    /// Appends a slot that is neither occupied nor yet offered for use.
    pub fn skip_slot(&mut self) {
        self.entries.push(Entry::default());
    }

    /// Offers the skipped slots for use.
    pub fn set_vacant(&mut self, vacant: Vec<Slot>) {
        self.vacant = vacant;
    }

    pub fn key_bytes(&self) -> u64 {
        self.keys.live_bytes() as u64
    }

    /// Inserts that fit before the table is rebuilt.
    pub fn headroom(&self) -> usize {
        self.table.headroom()
    }

    /// Makes room in the table for this many more keys.
    pub fn reserve(&mut self, more: usize) {
        if more > self.headroom() {
            self.grow_table(self.len() + more);
        }
    }

    #[cold]
    fn grow_table(&mut self, keys: usize) {
        let mut table = Table::beyond(keys);
        self.slots().for_each(|slot| table.insert(self.hash_of(slot), slot));
        self.table = table;
    }

    /// Whether the next insertions may copy every key.
    pub fn is_about_to_compact(&self) -> bool {
        self.keys.is_nearly_sparse()
    }

    #[cold]
    fn compact_keys(&mut self) {
        let old = self.keys.begin_compaction();
        for entry in self.entries.iter_mut().filter(|entry| entry.key_len() > 0) {
            entry.key_at = self.keys.carry_over(&old, entry.cell()).at;
        }
    }

    /// Gives the slots anew, from the key that was used longest ago. Returns each one's former slot.
    pub fn sort_by_last_use(&mut self) -> Vec<Slot> {
        let mut order: Vec<(u64, Slot)> =
            self.slots().map(|slot| (self.get(slot).last_ms, slot)).collect();
        order.sort_unstable();
        let former: Vec<Slot> = order.iter().map(|&(_, slot)| slot).collect();
        drop(order);
        self.entries = former.iter().map(|&slot| self.entries[slot as usize]).collect();
        self.vacant.clear();
        self.grow_table(self.len());
        former
    }
}
