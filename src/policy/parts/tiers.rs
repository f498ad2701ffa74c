//! Residents in order of a whole number, in less than half the memory of a heap.

use std::collections::{BTreeMap, btree_map::Entry};

use serde::{Deserialize, Serialize};

use super::list::{Ends, Links};
use crate::policy::Slot;

/// A queue for each level that is in use. The caller remembers each slot's level.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Tiers {
    links: Links,
    queues: BTreeMap<u32, Ends>,
}

impl Tiers {
    pub fn push(&mut self, level: u32, slot: Slot) {
        self.links.push(self.queues.entry(level).or_default(), slot);
    }

    pub fn remove(&mut self, level: u32, slot: Slot) {
        if let Entry::Occupied(mut queue) = self.queues.entry(level) {
            self.links.unlink(queue.get_mut(), slot);
            if queue.get().oldest().is_none() {
                queue.remove();
            }
        }
    }

    /// From the lowest level to the highest, and oldest first within each.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.queues.values().flat_map(|ends| self.links.iter(ends))
    }
}
