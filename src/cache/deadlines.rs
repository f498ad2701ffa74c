//! Residents that leave before the policy is asked: those that have expired, and the *condemned*,
//! which are victims that the client has not been told of yet.

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Reason;
use crate::policy::Slot;

/// Kept aside from the entries, so that a cache with no TTLs pays nothing for it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Deadlines {
    by_slot: HashMap<Slot, (u64, Reason)>,
    by_time: BTreeSet<(u64, Slot)>,
}

impl Deadlines {
    pub const BYTES_EACH: u64 = 72;
    /// The deadline of a victim that could not be announced yet.
    pub const CONDEMNED: u64 = 0;

    pub fn reserve(&mut self, more: usize) {
        self.by_slot.reserve(more);
    }

    pub fn set(&mut self, slot: Slot, at_ms: u64, reason: Reason) {
        self.clear(slot);
        self.by_slot.insert(slot, (at_ms, reason));
        self.by_time.insert((at_ms, slot));
    }

    #[inline]
    pub fn clear(&mut self, slot: Slot) {
        if !self.is_empty()
            && let Some((at_ms, _)) = self.by_slot.remove(&slot)
        {
            self.by_time.remove(&(at_ms, slot));
        }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<(u64, Reason)> {
        if self.is_empty() { None } else { self.by_slot.get(&slot).copied() }
    }

    #[inline]
    pub fn is_due(&self, slot: Slot, now_ms: u64) -> bool {
        self.get(slot).is_some_and(|(at_ms, _)| at_ms <= now_ms)
    }

    #[inline]
    pub fn first_due(&self, now_ms: u64) -> Option<(Slot, Reason)> {
        if self.is_empty() { None } else { self.earliest(now_ms) }
    }

    #[inline(never)]
    fn earliest(&self, now_ms: u64) -> Option<(Slot, Reason)> {
        self.due(now_ms).next()
    }

    /// Those whose deadline has passed, earliest first.
    pub fn due(&self, now_ms: u64) -> impl Iterator<Item = (Slot, Reason)> + '_ {
        let due = self.by_time.range(..=(now_ms, Slot::MAX));
        due.filter_map(|&(_, slot)| Some((slot, self.by_slot.get(&slot)?.1)))
    }

    pub fn len(&self) -> usize {
        self.by_slot.len()
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.by_slot.is_empty()
    }
}
