//! Finds slots by hash, in one cache line nearly always.
//!
//! hashbrown reads two lines for a lookup and cannot prefetch either. Under churn it also fills with
//! tombstones, and then stops to rebuild itself.

use std::hint::select_unpredictable;

use prefetch_index::prefetch_index;

use crate::{base::lanes::equal_bytes, policy::Slot};

const WAYS: usize = 12;
/// The mean number of slots to a bucket at which the table is full.
const MAX_PER_BUCKET: usize = 8;
const EMPTY: u8 = 0;

#[derive(Debug, Clone, Copy, Default)]
#[repr(C, align(64))]
struct Bucket {
    /// A tag for each way, and then the four bytes of [`Self::passed`].
    head: [u8; 16],
    slots: [Slot; WAYS],
}

impl Bucket {
    /// A bit for each way with this tag. Higher bits mean nothing.
    #[inline(always)]
    fn ways_with(&self, tag: u8) -> u32 {
        equal_bytes(self.head, tag)
    }

    /// The first way with this tag whose slot `is_match` accepts.
    #[inline(always)]
    fn find(&self, tag: u8, is_match: impl Fn(Slot) -> bool) -> Option<usize> {
        let mut ways = self.ways_with(tag);
        loop {
            let way = ways.trailing_zeros() as usize;
            if is_match(*self.slots.get(way)?) {
                return Some(way);
            }
            ways &= ways - 1;
        }
    }

    /// How many slots belong in this bucket but overflowed into later ones.
    #[inline(always)]
    fn passed(&self) -> u32 {
        let [.., a, b, c, d] = self.head;
        u32::from_ne_bytes([a, b, c, d])
    }

    fn count_passed(&mut self, change: i32) {
        let passed = self.passed().wrapping_add_signed(change);
        self.head[WAYS..].copy_from_slice(&passed.to_ne_bytes());
    }
}

/// The low bits of a hash. The high ones pick the bucket.
#[inline]
fn tag(hash: u32) -> u8 {
    (hash as u8).max(EMPTY + 1)
}

#[derive(Debug, Default)]
pub struct Table {
    buckets: Vec<Bucket>,
    len: usize,
}

impl Table {
    /// A table with room for half as many again as `len`.
    pub fn beyond(len: usize) -> Self {
        Self { buckets: vec![Bucket::default(); len * 3 / 2 / MAX_PER_BUCKET + 1], len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The inserts that still fit.
    #[inline]
    pub fn headroom(&self) -> usize {
        self.buckets.len() * MAX_PER_BUCKET - self.len
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        prefetch_index(&self.buckets, self.home(hash));
    }

    /// The first slot under this hash's tag that `is_match` accepts.
    #[inline(always)]
    pub fn find(&self, hash: u32, is_match: impl Fn(Slot) -> bool + Copy) -> Option<Slot> {
        let mut at = self.home(hash);
        loop {
            let bucket = self.buckets.get(at)?;
            if let Some(way) = bucket.find(tag(hash), is_match) {
                return Some(bucket.slots[way]);
            }
            if bucket.passed() == 0 || self.after(at) == self.home(hash) {
                return None;
            }
            at = self.after(at);
        }
    }

    /// What [`Self::find`] will probably give. It has no branch that could be mispredicted.
    #[inline(always)]
    pub fn guess(&self, hash: u32) -> Option<Slot> {
        let bucket = self.buckets.get(self.home(hash))?;
        let way = bucket.ways_with(tag(hash)).trailing_zeros() as usize;
        select_unpredictable(way < WAYS, Some(bucket.slots[way.min(WAYS - 1)]), None)
    }

    /// Adds a slot. [`Self::headroom`] must not be zero.
    #[inline(always)]
    pub fn insert(&mut self, hash: u32, slot: Slot) {
        self.len += 1;
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            if let Some(way) = bucket.find(EMPTY, |_| true) {
                (bucket.head[way], bucket.slots[way]) = (tag(hash), slot);
                return;
            }
            bucket.count_passed(1);
            at = self.after(at);
        }
    }

    /// The slot must have been inserted under this hash.
    #[inline(always)]
    pub fn remove(&mut self, hash: u32, slot: Slot) {
        self.len -= 1;
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            if let Some(way) = bucket.find(tag(hash), |other| other == slot) {
                bucket.head[way] = EMPTY;
                return;
            }
            assert!(bucket.passed() > 0, "slot {slot} is not in the table");
            bucket.count_passed(-1);
            at = self.after(at);
        }
    }

    #[inline(always)]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    fn after(&self, at: usize) -> usize {
        if at + 1 < self.buckets.len() { at + 1 } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::parts::Random;

    #[test]
    fn a_full_table_of_clashing_hashes_survives_churn_and_ends_clean() {
        let (mut table, mut random) = (Table::beyond(60), Random::new(1));
        // Most hashes are at home in the last bucket, and all share four tags.
        let mut hash =
            || (random.bits() as u32 | if random.unit() < 0.7 { 0xFF00_0000 } else { 0 }) & !0xFC;
        let mut hashes: Vec<u32> = (0..table.headroom()).map(|_| hash()).collect();
        hashes.iter().zip(0..).for_each(|(&hash, slot)| table.insert(hash, slot));
        for turn in 0..2000 {
            let slot = turn * 7 % hashes.len() as Slot;
            let old = std::mem::replace(&mut hashes[slot as usize], hash());
            table.remove(old, slot);
            assert_eq!(table.find(old, |other| other == slot), None);
            table.insert(hashes[slot as usize], slot);
            let is_found = |(&hash, slot)| table.find(hash, |other| other == slot).is_some();
            assert!(hashes.iter().zip(0..).all(is_found));
        }
        hashes.iter().zip(0..).for_each(|(&hash, slot)| table.remove(hash, slot));
        assert!(table.buckets.iter().all(|bucket| bucket.head == [0; 16]));
    }
}
