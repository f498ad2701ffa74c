//! Least recently used: evict the object requested longest ago. O(1).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lru",
    family: Family::Classic,
    summary: "Evicts the object requested longest ago",
    params: &[],
    footprint: Footprint::per_resident(8),
    build: |_| Box::new(Lru::default()),
};

#[derive(Default, Serialize, Deserialize)]
pub struct Lru(Queue);

impl Policy for Lru {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.0.requeue(slot);
    }

    fn insert(&mut self, slot: Slot, _: &Request) {
        self.0.push(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.0.pop()
    }

    fn expect(&self, _: &[u8], slot: Option<Slot>) {
        self.0.prefetch(slot.unwrap_or(0));
    }

    fn expect_soon(&self, slot: Slot) {
        self.0.prefetch_neighbours(slot);
    }

    fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        self.0.victim_after(previous)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.0.iter())
    }
}
