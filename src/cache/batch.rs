//! A batch of events, read ahead.
//!
//! In a large cache, an event spends most of its time waiting for memory, on a chain of reads that each
//! depend on the last. So a few events ahead, each link of their chains is read for all of them at once,
//! and the waits overlap. These reads change nothing.

use std::hint::black_box;

use super::{Cache, Event, Served, Victims};
use crate::policy::Slot;

const GROUP: usize = 32;
/// A smaller cache stays in the processor's, and reading ahead would only cost.
const WORTH_IT_FROM: usize = 8192;

impl Cache {
    /// [`Self::record`] for each event. `each` is given the event, its answer and the cache's time.
    pub fn record_all(
        &mut self,
        events: &[Event],
        victims: &mut Victims,
        mut each: impl FnMut(&Event, Served, u64),
    ) {
        for group in events.chunks(GROUP) {
            let mut hashes = [0; GROUP];
            hashes
                .iter_mut()
                .zip(group)
                .for_each(|(hash, event)| *hash = self.index.hash(event.key));
            if self.index.len() >= WORTH_IT_FROM && group.len() > 1 {
                self.read_ahead(group, &hashes);
            }
            for (event, hash) in group.iter().zip(hashes) {
                let served = self.record_hashed(event, hash, victims);
                each(event, served, self.now_ms);
            }
        }
    }

    fn read_ahead(&self, group: &[Event], hashes: &[u32; GROUP]) {
        // The slots that the events probably hit, and then those that their misses will probably evict.
        let (mut slots, mut hits): ([Slot; GROUP], _) = ([0; GROUP], 0);
        let mut absent: [&[u8]; GROUP] = [&[]; GROUP];
        for (at, (event, &hash)) in group.iter().zip(hashes).enumerate() {
            let slot = self.index.guess(hash);
            (slots[hits], absent[at - hits]) = (slot.unwrap_or(0), event.key);
            hits += usize::from(slot.is_some());
        }
        let (found, victims) = slots[..group.len()].split_at_mut(hits);
        let known = hits + self.policy.read_ahead(found, &absent[..group.len() - hits], victims);
        let mut sum = 0;
        for &slot in &slots[..known] {
            sum ^= self.index.hash_of(slot);
        }
        for &slot in &slots[..known] {
            let key = self.index.key(slot);
            sum ^= u32::from(key.first().unwrap_or(&0) ^ key.last().unwrap_or(&0));
        }
        for &slot in &slots[hits..known] {
            sum ^= self.index.guess(self.index.hash_of(slot)).unwrap_or(0);
        }
        black_box(sum);
    }
}
