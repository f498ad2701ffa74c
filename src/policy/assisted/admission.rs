//! BPNN-LRU (Farhan, 2007): LRU behind a perceptron that decides what is stored. O(1).
//!
//! Departure: the perceptron is asked only when storing would evict. Free space is never refused.

use super::*;
use crate::policy::classic::lru::Lru;

pub const BPNN_LRU: Spec = Spec {
    name: "bpnn-lru",
    family: Family::Assisted,
    summary: "LRU that bypasses what a perceptron does not expect back",
    params: &[CLASSIFIER, WINDOW],
    footprint: FOOTPRINT,
    build: |settings| assist(Gated::default(), settings, &CLASSIFIER, FeatureSet::Six),
};

const CLASSIFIER: Param = classifier("mlp");

#[derive(Default, Serialize, Deserialize)]
struct Gated(Lru);

impl Policy for Gated {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.0.hit(slot, request);
    }

    fn admit(&mut self, request: &Request, _: &Room) -> bool {
        request.will_return() != Some(false)
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.0.insert(slot, request);
    }

    fn remove(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        self.0.evict(now_ms)
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        self.0.order(now_ms)
    }
}
