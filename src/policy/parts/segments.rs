//! Several queues that share the residents between them, each with its total weight.

use serde::{Deserialize, Serialize};

use super::{
    Column,
    list::{Ends, Links},
};
use crate::policy::Slot;

const SEGMENT_BITS: u32 = 10;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Segment {
    ends: Ends,
    weight: u128,
}

/// Up to 1,024 numbered queues.
#[derive(Debug, Serialize, Deserialize)]
pub struct Segments {
    links: Links,
    segments: Vec<Segment>,
    /// Each member's weight, above the number of its segment.
    members: Column<u64>,
    len: usize,
}

impl Segments {
    pub fn new(count: usize) -> Self {
        let segments = vec![Segment::default(); count];
        Self { links: Links::default(), segments, members: Column::default(), len: 0 }
    }

    #[inline]
    pub fn push(&mut self, segment: usize, slot: Slot, weight: u64) {
        self.members.set(slot, weight << SEGMENT_BITS | segment as u64);
        let segment = &mut self.segments[segment];
        segment.weight += u128::from(weight);
        self.links.push(&mut segment.ends, slot);
        self.len += 1;
    }

    /// Returns the member's weight.
    #[inline]
    pub fn remove(&mut self, slot: Slot) -> u64 {
        let (segment, weight) = (self.segment_of(slot), self.weight_of(slot));
        let segment = &mut self.segments[segment];
        segment.weight -= u128::from(weight);
        self.links.unlink(&mut segment.ends, slot);
        self.len -= 1;
        weight
    }

    /// Makes a member the newest of `segment`.
    #[inline]
    pub fn move_to(&mut self, segment: usize, slot: Slot) {
        let weight = self.remove(slot);
        self.push(segment, slot, weight);
    }

    /// Makes a member the oldest of `segment`.
    pub fn move_to_oldest(&mut self, segment: usize, slot: Slot) {
        self.move_to(segment, slot);
        self.links.rotate(&mut self.segments[segment].ends);
    }

    pub fn reweigh(&mut self, slot: Slot, weight: u64) {
        let (segment, old) = (self.segment_of(slot), self.weight_of(slot));
        self.members[slot] = weight << SEGMENT_BITS | segment as u64;
        self.segments[segment].weight += u128::from(weight);
        self.segments[segment].weight -= u128::from(old);
    }

    #[inline]
    pub fn segment_of(&self, slot: Slot) -> usize {
        (self.members[slot] % (1 << SEGMENT_BITS)) as usize
    }

    #[inline]
    pub fn weight_of(&self, slot: Slot) -> u64 {
        self.members[slot] >> SEGMENT_BITS
    }

    #[inline]
    pub fn weight(&self, segment: usize) -> u64 {
        u64::try_from(self.segments[segment].weight).unwrap_or(u64::MAX)
    }

    #[inline]
    pub fn oldest(&self, segment: usize) -> Option<Slot> {
        self.segments[segment].ends.oldest()
    }

    pub fn newest(&self, segment: usize) -> Option<Slot> {
        self.segments[segment].ends.newest()
    }

    /// As [`crate::policy::Policy::victim_after`], when the oldest of `segment` leave first.
    #[inline]
    pub fn victim_after(&self, segment: usize, previous: Option<Slot>) -> Option<Slot> {
        let next = previous.map_or(self.oldest(segment), |slot| self.links.peek_newer(slot));
        next.inspect(|&slot| self.members.prefetch(slot))
    }

    /// Members in all segments.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn iter(&self, segment: usize) -> impl Iterator<Item = Slot> + '_ {
        self.links.iter(&self.segments[segment].ends)
    }
}
