//! Finds the ledger's slots by hash.

use hashbrown::HashTable;

use super::Slot;

/// Each part grows by itself. One table of ten million would stop the adapter for seconds to do so.
const PARTS: usize = 64;

pub struct Slots([HashTable<Slot>; PARTS]);

impl Default for Slots {
    fn default() -> Self {
        Self(std::array::from_fn(|_| HashTable::new()))
    }
}

/// It goes by bits that the tables do not use.
fn part(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}

impl Slots {
    pub fn len(&self) -> usize {
        self.0.iter().map(HashTable::len).sum()
    }

    pub fn find(&self, hash: u64, is_match: impl Fn(Slot) -> bool) -> Option<Slot> {
        self.0[part(hash)].find(hash, |&slot| is_match(slot)).copied()
    }

    pub fn insert(&mut self, hash: u64, slot: Slot, hash_of: impl Fn(Slot) -> u64) {
        self.0[part(hash)].insert_unique(hash, slot, |&slot| hash_of(slot));
    }

    pub fn remove(&mut self, hash: u64, slot: Slot) {
        if let Ok(entry) = self.0[part(hash)].find_entry(hash, |&other| other == slot) {
            entry.remove();
        }
    }
}
