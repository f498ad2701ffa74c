//! Changes that touch every resident: a new configuration, a `Sync`, a smaller sample.

use super::{Cache, Config, Deadlines, Event, Index, Limits, Object, Reason, Scale, Victims};
use crate::{base::fingerprint, policy::Slot};

/// All that a proxy holds, gathered before it replaces a cache's residents.
#[derive(Debug, Default)]
pub struct Inventory {
    index: Index,
    ttls_ms: Vec<u64>,
}

impl Inventory {
    /// Adds an object from an event that has passed its check. A repeated key keeps the last.
    pub fn add(&mut self, event: &Event) {
        let &Event { key, size_bytes, time_ms, fetch_ms, ttl_ms, .. } = event;
        let object = Object { size_bytes, last_ms: time_ms, fetch_ms, count: 1 };
        let hash = self.index.hash(key);
        let slot =
            self.index.find(key, hash).unwrap_or_else(|| self.index.insert(key, hash, object));
        self.index.set(slot, object);
        if ttl_ms > 0 || (slot as usize) < self.ttls_ms.len() {
            self.ttls_ms.resize(self.ttls_ms.len().max(slot as usize + 1), 0);
            self.ttls_ms[slot as usize] = ttl_ms;
        }
    }

    pub fn objects(&self) -> usize {
        self.index.len()
    }

    pub fn memory_bytes(&self) -> u64 {
        let objects = self.index.len() as u64;
        objects * Index::BYTES_PER_RESIDENT + self.index.key_bytes() + 8 * self.ttls_ms.len() as u64
    }
}

impl Cache {
    /// Changes the configuration, keeping residents and statistics. Victims wait for the next call.
    pub fn reconfigure(&mut self, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        let new = &self.config;
        let is_new_policy =
            (&old.policy, old.objective, old.seed) != (&new.policy, new.objective, new.seed);
        let is_new_space =
            (old.block_bytes, old.overhead_bytes) != (new.block_bytes, new.overhead_bytes);
        self.limits = Limits::new(new, self.scale);
        self.draining = false;
        if is_new_policy {
            // In the old order of eviction, so that the old policy's judgement carries over.
            let slots: Vec<Slot> = self.policy.order(self.now_ms).collect();
            self.policy = new.policy.build(new.objective, new.seed);
            self.policy.set_capacity(self.limits.high);
            for slot in slots {
                let request =
                    self.request(&Event::access(self.index.key(slot), 0), self.index.get(slot));
                self.policy.insert(slot, &request);
            }
        } else {
            self.policy.set_capacity(self.limits.high);
        }
        if is_new_space {
            self.remeasure();
        }
        if self.limits.high < self.scale.shrink(old.share(old.high_watermark_percent))
            || is_new_space
        {
            self.condemn_oversized();
        }
    }

    /// Makes the inventory the residents. Those that were resident already keep their standing.
    pub fn sync(&mut self, inventory: &Inventory, wall_ms: u64) {
        // A new cache takes its clock from its first event, unless a TTL needs one before that.
        let needs_clock = self.now_ms == 0 && !inventory.ttls_ms.is_empty();
        self.advance(if needs_clock { wall_ms } else { self.time_at(wall_ms) });
        let listed = &inventory.index;
        for slot in 0..self.index.slot_limit() {
            if self.index.is_occupied(slot) && listed.slot_of(self.index.key(slot)).is_none() {
                self.remove(slot, Reason::Synced);
            }
        }
        let mut oldest_first: Vec<Slot> = listed.slots().collect();
        oldest_first.sort_by_key(|&at| listed.get(at).last_ms);
        for at in oldest_first {
            let (key, mut object) = (listed.key(at), listed.get(at));
            let (event, hash) = (Event::access(key, 0), self.index.hash(key));
            let slot = if let Some(slot) = self.index.find(key, hash) {
                let known = self.index.get(slot);
                let size_bytes = if object.size_bytes == 0 { known } else { object }.size_bytes;
                object = Object { size_bytes, ..known };
                self.update(slot, object, &self.request(&event, object));
                slot
            } else {
                object.last_ms = if object.last_ms == 0 { self.now_ms } else { object.last_ms };
                self.insert(hash, object, &self.request(&event, object))
            };
            if let Some(&ttl_ms) = inventory.ttls_ms.get(at as usize).filter(|&&ttl_ms| ttl_ms > 0)
            {
                self.set_ttl(slot, ttl_ms);
            }
        }
        self.condemn_oversized();
    }

    /// The memory that the cache would track after [`Self::sync`].
    pub fn memory_after_sync(&self, inventory: &Inventory) -> u64 {
        let footprint = self.config.policy.spec().footprint;
        inventory.memory_bytes() + inventory.objects() as u64 * footprint.per_resident
    }

    /// Shrinks a shadow cache to a smaller sample.
    pub fn rescale(&mut self, scale: Scale) {
        for slot in 0..self.index.slot_limit() {
            let is_out = self.index.is_occupied(slot) && {
                let size = self.config.charge(self.index.get(slot).size_bytes);
                scale.weight(fingerprint(self.index.key(slot)), size).is_none()
            };
            if is_out {
                self.remove(slot, Reason::Removed);
            }
        }
        self.scale = scale;
        self.limits = Limits::new(&self.config, scale);
        self.policy.set_capacity(self.limits.high);
        self.policy.set_stride(1 << scale.halvings);
        self.remeasure();
        self.settle(&mut Victims::discarded());
    }

    fn remeasure(&mut self) {
        self.used = 0;
        for slot in self.index.slots() {
            let request =
                self.request(&Event::access(self.index.key(slot), 0), self.index.get(slot));
            self.used += u128::from(request.space);
            self.policy.resize(slot, &request);
        }
    }

    /// An object that can never fit leaves first, so that it does not push out all the rest.
    fn condemn_oversized(&mut self) {
        for slot in self.index.slots() {
            if self.space_of(slot) > self.limits.high {
                self.deadlines.set(slot, Deadlines::CONDEMNED, Reason::TooLarge);
            }
        }
    }
}
