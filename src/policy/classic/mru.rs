//! Most recently used: evict the object requested last. O(1).
//!
//! Room is made before the newcomer is stored, so the newcomer is never its own victim.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "mru",
    family: Family::Classic,
    summary: "Evicts the object requested last",
    params: &[],
    footprint: Footprint::per_resident(8),
    build: |_| Box::new(Mru::default()),
};

#[derive(Default, Serialize, Deserialize)]
pub struct Mru(Queue);

impl Policy for Mru {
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
        self.0.newest().inspect(|&slot| self.0.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(std::iter::successors(self.0.newest(), |&slot| self.0.older(slot)))
    }
}
