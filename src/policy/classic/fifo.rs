//! First in, first out: evict the object stored longest ago. O(1).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "fifo",
    family: Family::Classic,
    summary: "Evicts the object stored longest ago",
    params: &[],
    footprint: Footprint::per_resident(8),
    build: |_| Box::new(Fifo::default()),
};

#[derive(Default, Serialize, Deserialize)]
pub struct Fifo(Queue);

impl Policy for Fifo {
    fn hit(&mut self, _: Slot, _: &Request) {}

    fn insert(&mut self, slot: Slot, _: &Request) {
        self.0.push(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.0.pop()
    }

    fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        self.0.victim_after(previous)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.0.iter())
    }
}
