//! An exact queue of evicted keys, for policies whose papers size one in bytes.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Column, Queue};
use crate::policy::Slot;

/// A byte limit alone would let tiny ghosts outnumber large residents without bound.
const MAX_PER_RESIDENT: usize = 4;
const ALWAYS_ALLOWED: usize = 16_384;

/// Fingerprints with their sizes, oldest first.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Ghosts {
    index: HashMap<u64, Slot>,
    queue: Queue,
    ghosts: Column<(u64, u64)>,
    free: Vec<Slot>,
    bytes: u128,
}

impl Ghosts {
    pub fn push(&mut self, fingerprint: u64, size: u64) {
        let slot = self.free.pop().unwrap_or(self.index.len() as Slot);
        if let Some(twin) = self.index.insert(fingerprint, slot) {
            self.release(twin);
        }
        self.ghosts.set(slot, (fingerprint, size));
        self.queue.push(slot);
        self.bytes += u128::from(size);
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        self.index.contains_key(&fingerprint)
    }

    /// Removes a ghost, and says whether it was there.
    pub fn take(&mut self, fingerprint: u64) -> bool {
        self.index.remove(&fingerprint).map(|slot| self.release(slot)).is_some()
    }

    pub fn bytes(&self) -> u64 {
        u64::try_from(self.bytes).unwrap_or(u64::MAX)
    }

    /// Forgets the oldest until the rest fit in `bytes` and are in proportion to the residents.
    pub fn trim(&mut self, bytes: u64, residents: usize) {
        let most = ALWAYS_ALLOWED.max(residents * MAX_PER_RESIDENT);
        while (self.bytes() > bytes || self.index.len() > most)
            && let Some(oldest) = self.queue.oldest()
        {
            self.index.remove(&self.ghosts[oldest].0);
            self.release(oldest);
        }
    }

    fn release(&mut self, slot: Slot) {
        self.queue.remove(slot);
        self.bytes -= u128::from(self.ghosts[slot].1);
        self.free.push(slot);
    }
}
