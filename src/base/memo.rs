//! A compact, forgetful map, for history that outlives eviction.

use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use super::lanes::equal_words;

const WAYS: usize = 7;
const EMPTY: u32 = 0;

/// A tag for each way, and then the way that goes next.
///
/// Half a cache line, so that a lookup of an unknown key reads nothing else.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(32))]
struct Set([u32; WAYS + 1]);

impl Set {
    #[inline(always)]
    fn find(&self, tag: u32) -> Option<usize> {
        let way = equal_words(self.0, tag).trailing_zeros();
        Some(way as usize).filter(|&way| way < WAYS)
    }

    #[inline(always)]
    fn next_to_go(&mut self) -> usize {
        self.0[WAYS] = (self.0[WAYS] + 1) % WAYS as u32;
        self.0[WAYS] as usize
    }
}

/// A set-associative table keyed by 32 bits of a fingerprint. A full set drops its entries in turn.
///
/// Two keys may share a tag, and so a history. That costs a little accuracy and nothing else.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Memo<V> {
    sets: Vec<Set>,
    values: Vec<V>,
    len: usize,
}

/// The part of a fingerprint that a [`Memo`] keeps.
#[inline]
pub fn tag(fingerprint: u64) -> u32 {
    (fingerprint as u32).max(EMPTY + 1)
}

impl<V> Memo<V> {
    /// The memory that room for one entry takes.
    pub const BYTES_EACH: u64 = (size_of::<Set>().div_ceil(WAYS) + size_of::<V>()) as u64;

    pub fn memory_bytes(&self) -> u64 {
        (size_of_val(&self.sets[..]) + size_of_val(&self.values[..])) as u64
    }

    pub fn map<W>(self, convert: impl FnMut(V) -> W) -> Memo<W> {
        Memo {
            sets: self.sets,
            values: self.values.into_iter().map(convert).collect(),
            len: self.len,
        }
    }
}

impl<V: Copy + Default> Memo<V> {
    #[inline]
    pub fn get(&self, tag: u32) -> Option<V> {
        let (set, way) = self.locate(tag)?;
        Some(self.values[set * WAYS + way])
    }

    /// Starts to fetch the tags that a lookup reads.
    #[inline]
    pub fn prefetch(&self, tag: u32) {
        prefetch_index(&self.sets, self.set_of(tag));
    }

    /// Starts to fetch all that a lookup or a store may touch, for values of a few bytes.
    #[inline]
    pub fn prefetch_set(&self, tag: u32) {
        let set = self.set_of(tag);
        prefetch_index(&self.sets, set);
        prefetch_index(&self.values, set * WAYS);
        prefetch_index(&self.values, set * WAYS + WAYS - 1);
    }

    /// Starts to fetch a value. This reads the tags, so call [`Self::prefetch`] some time before.
    #[inline]
    pub fn prefetch_value(&self, tag: u32) {
        if let Some((set, way)) = self.locate(tag) {
            prefetch_index(&self.values, set * WAYS + way);
        }
    }

    /// Finds a value, or stores the default as [`Self::put`] would.
    #[inline(always)]
    pub fn get_or_default(&mut self, tag: u32, limit: usize) -> &mut V {
        let at = match self.locate(tag) {
            Some((set, way)) => set * WAYS + way,
            None => {
                self.fit(limit);
                self.place(tag, V::default())
            }
        };
        &mut self.values[at]
    }

    #[inline]
    pub fn take(&mut self, tag: u32) -> Option<V> {
        let (set, way) = self.locate(tag)?;
        self.sets[set].0[way] = EMPTY;
        self.len -= 1;
        Some(self.values[set * WAYS + way])
    }

    /// Stores a value. The table grows with use, and holds about `limit` entries at most.
    #[inline]
    pub fn put(&mut self, tag: u32, value: V, limit: usize) {
        self.fit(limit);
        self.place(tag, value);
    }

    /// Grows the table until a tag would displace no other, as far as the limit allows.
    #[inline]
    pub fn make_room_for(&mut self, tag: u32, limit: usize) {
        let is_crowded = |set: &Set| set.find(EMPTY).is_none() && set.find(tag).is_none();
        while self.may_grow(limit) && self.sets.get(self.set_of(tag)).is_some_and(is_crowded) {
            self.rebuild((self.values.len() * 2).min(limit));
        }
    }

    /// Whether a few thousand more entries could make the table rebuild itself, with more than a few to move.
    pub fn is_about_to_grow(&self, limit: usize) -> bool {
        const FEW: usize = 4096;
        self.len > FEW && self.must_grow(self.len + FEW, limit)
    }

    #[inline]
    fn must_grow(&self, len: usize, limit: usize) -> bool {
        len * 2 >= self.values.len() && self.may_grow(limit)
    }

    #[inline]
    fn may_grow(&self, limit: usize) -> bool {
        let room = self.values.len();
        room + room / 4 < limit.max(WAYS)
    }

    #[inline]
    fn fit(&mut self, limit: usize) {
        let room = self.values.len();
        if self.must_grow(self.len, limit) {
            self.rebuild((room * 2).max(WAYS * 4).min(limit));
        } else if room > 2 * limit.max(WAYS) {
            self.rebuild(limit);
        }
    }

    #[inline]
    fn set_of(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.sets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn locate(&self, tag: u32) -> Option<(usize, usize)> {
        let set = self.set_of(tag);
        Some((set, self.sets.get(set)?.find(tag)?))
    }

    #[inline]
    fn place(&mut self, tag: u32, value: V) -> usize {
        let at = self.set_of(tag);
        let set = &mut self.sets[at];
        let way = set.find(tag).or_else(|| set.find(EMPTY)).unwrap_or_else(|| set.next_to_go());
        self.len += usize::from(set.0[way] == EMPTY);
        set.0[way] = tag;
        self.values[at * WAYS + way] = value;
        at * WAYS + way
    }

    #[cold]
    fn rebuild(&mut self, room: usize) {
        let sets = room.div_ceil(WAYS).max(1);
        let values = vec![V::default(); sets * WAYS];
        let old =
            std::mem::replace(self, Self { sets: vec![Set::default(); sets], values, len: 0 });
        let tags = old.sets.iter().flat_map(|set| set.0.into_iter().take(WAYS));
        for (tag, value) in tags.zip(old.values).filter(|&(tag, _)| tag != EMPTY) {
            self.place(tag, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fingerprint;

    #[test]
    fn it_keeps_recent_entries_within_its_limit() {
        let tag = |n: u32| tag(fingerprint(&n.to_le_bytes()));
        let mut memo = Memo::default();
        (0..100_000).for_each(|n| memo.put(tag(n), n, 1000));
        assert!(memo.values.len() <= 1000 + WAYS);
        assert!((99_900..100_000).all(|n| memo.get(tag(n)) == Some(n)));
        assert_eq!(memo.take(tag(99_999)), Some(99_999));
        assert_eq!(memo.get(tag(99_999)), None);
    }

    #[test]
    fn with_room_made_it_forgets_nothing_far_below_its_limit() {
        let tag = |n: u32| tag(fingerprint(&n.to_le_bytes()));
        let mut memo = Memo::default();
        for n in 0..2000 {
            memo.make_room_for(tag(n), 100_000);
            memo.put(tag(n), n, 100_000);
        }
        assert!((0..2000).all(|n| memo.get(tag(n)) == Some(n)));
    }
}
