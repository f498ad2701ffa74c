//! Replacing the residents with all that a proxy holds.

use super::{Cache, Event, Index, Object, Reason, ratio};
use crate::{base::fingerprint, policy::Slot};

const PREFETCH_STRIDE: Slot = 8;

/// A listed object that was resident when it was listed. Its key need not be held twice.
#[derive(Debug, Clone, Copy)]
struct Known {
    /// Where it was, and its key's hash there.
    slot: Slot,
    hash: u32,
    /// Finds it if it has left that slot and come back.
    fingerprint: u64,
    size_bytes: u64,
    ttl_ms: u64,
}

/// All that a proxy holds, gathered before it replaces a cache's residents.
#[derive(Default)]
pub struct Inventory {
    known: Vec<Known>,
    new: Index,
    ttls_ms: Vec<u64>,
}

impl Inventory {
    /// Adds an object from an event that has passed its check. A repeated key keeps the last.
    pub fn add(&mut self, event: &Event, cache: &Cache) {
        let &Event { key, size_bytes, time_ms, fetch_ms, ttl_ms, .. } = event;
        let hash = self.new.hash(key);
        let listed = self.new.find(key, hash);
        if let Some(slot) = cache.index.slot_of(key).filter(|_| listed.is_none()) {
            let hash = cache.index.hash_of(slot);
            let fingerprint = fingerprint(key);
            return self.known.push(Known { slot, hash, fingerprint, size_bytes, ttl_ms });
        }
        let object = Object { size_bytes, last_ms: time_ms, fetch_ms, count: 1 };
        let slot = listed.unwrap_or_else(|| self.new.insert(key, hash, object));
        self.new.set(slot, object);
        if ttl_ms > 0 || (slot as usize) < self.ttls_ms.len() {
            self.ttls_ms.resize(self.ttls_ms.len().max(slot as usize + 1), 0);
            self.ttls_ms[slot as usize] = ttl_ms;
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        let lists = size_of_val(&self.known[..]) + size_of_val(&self.ttls_ms[..]);
        self.new.len() as u64 * Index::BYTES_PER_RESIDENT + self.new.key_bytes() + lists as u64
    }
}

/// Returns the objects' TTLs in their new order.
fn sort_by_last_use(objects: &mut Index, ttls_ms: Vec<u64>) -> Vec<u64> {
    let listed_at = objects.sort_by_last_use();
    if ttls_ms.is_empty() {
        return ttls_ms;
    }
    listed_at.iter().map(|&at| *ttls_ms.get(at as usize).unwrap_or(&0)).collect()
}

impl Cache {
    /// Makes the inventory the residents. Those that were resident already keep their rank, and one
    /// that has left since it was listed stays gone.
    pub fn sync(&mut self, Inventory { known, mut new, ttls_ms }: Inventory, wall_ms: u64) {
        // A new cache takes its clock from its first event, unless a TTL needs one before that.
        let needs_clock = self.now_ms == 0 && !ttls_ms.is_empty();
        self.advance(if needs_clock { wall_ms } else { self.time_at(wall_ms) });
        self.keep_only_listed(known, &new);
        let bytes: f64 = new.slots().map(|at| new.get(at).size_bytes as f64).sum();
        self.guess_mean_miss(ratio(bytes, new.len() as f64));
        let ttls_ms = sort_by_last_use(&mut new, ttls_ms);
        self.take_in(new, &ttls_ms);
        self.condemn_oversized();
    }

    fn keep_only_listed(&mut self, known: Vec<Known>, new: &Index) {
        let mut is_listed = vec![false; self.index.slot_limit() as usize];
        let mut moved = foldhash::HashMap::default();
        for object in known {
            if self.index.is_occupied(object.slot) && self.index.hash_of(object.slot) == object.hash
            {
                is_listed[object.slot as usize] = true;
                self.confirm(object.slot, object.size_bytes, object.ttl_ms);
            } else {
                moved.insert(object.fingerprint, object);
            }
        }
        for slot in (0..self.index.slot_limit()).filter(|&slot| !is_listed[slot as usize]) {
            let Some((key, _)) = self.resident_in(slot) else { continue };
            if new.slot_of(&key).is_none() {
                match moved.get(&fingerprint(&key)) {
                    Some(object) => self.confirm(slot, object.size_bytes, object.ttl_ms),
                    None => self.remove(slot, Reason::Synced),
                }
            }
        }
    }

    /// Stores an inventory's objects, oldest first. The cache serves nobody meanwhile, so each read from
    /// memory is started some objects ahead.
    fn take_in(&mut self, new: Index, ttls_ms: &[u64]) {
        let count = new.slot_limit();
        // A cache that has never held anything takes the index as it is, so no key is held twice.
        let source = if self.index.slot_limit() == 0 {
            self.index = new;
            None
        } else {
            self.index.reserve(new.len());
            Some(new)
        };
        for at in 0..count {
            let listed = source.as_ref().unwrap_or(&self.index);
            listed.prefetch_key(at.saturating_add(PREFETCH_STRIDE));
            let key = listed.key(at).into_owned();
            let mut object = listed.get(at);
            if object.last_ms == 0 {
                object.last_ms = self.now_ms;
            }
            let ttl_ms = ttls_ms.get(at as usize).copied().unwrap_or(0);
            let slot = if source.is_none() {
                self.index.set(at, object);
                at
            } else if let Some(slot) = self.index.slot_of(&key) {
                self.confirm(slot, object.size_bytes, ttl_ms);
                continue;
            } else {
                self.index.insert(&key, self.index.hash(&key), object)
            };
            if let Some(groups) = &mut self.groups {
                groups.set_current(&key, None);
            }
            self.enroll(slot, &self.request(&Event::access(&key, 0), object));
            self.set_ttl(slot, ttl_ms);
        }
    }

    /// Takes in what an inventory says of a resident. Zero means unchanged.
    fn confirm(&mut self, slot: Slot, size_bytes: u64, ttl_ms: u64) {
        let object = Object { size_bytes, ..self.index.get(slot) };
        if size_bytes > 0 && object != self.index.get(slot) {
            let key = self.index.key(slot).to_vec();
            self.update(slot, object, &self.request(&Event::access(&key, 0), object));
        }
        if ttl_ms > 0 {
            self.restart_ttl(slot, ttl_ms);
        }
    }

    /// About what [`Self::resident_memory_bytes`] would be after [`Self::sync`].
    pub fn memory_after_sync(&self, Inventory { known, new, .. }: &Inventory) -> u64 {
        let kept = ratio(known.len() as f64, self.index.len() as f64).min(1.0);
        (kept * self.resident_memory_bytes() as f64) as u64
            + new.len() as u64 * self.bytes_per_resident()
            + new.key_bytes()
    }
}
