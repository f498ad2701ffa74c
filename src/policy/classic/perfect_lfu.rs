//! Perfect LFU, as the ALFUR paper describes it: LFU whose counts outlive eviction. O(log n).
//!
//! Departure: the history is bounded, to `history` absent keys per resident and at least 16,384.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "perfect-lfu",
    family: Family::Classic,
    summary: "LFU whose counts outlive eviction",
    params: &[HISTORY],
    footprint: Footprint::per_resident(36).plus_kib(160),
    build: |settings| Box::new(Ranked::new(PerfectLfu(History::new(settings.number(&HISTORY))))),
};

const HISTORY: Param = Param {
    name: "history",
    default: "0.5",
    accepts: Accepts::Number(0.0, 4.0),
    help: "Absent keys remembered for each resident",
};

#[derive(Serialize, Deserialize)]
struct PerfectLfu(History<u32>);

impl Rank for PerfectLfu {
    fn priority(&self, slot: Slot, _: &Request) -> f64 {
        f64::from(self.0[slot])
    }

    fn requested(&mut self, slot: Option<Slot>, request: &Request) {
        self.0.update(request.key, slot, |count| *count = count.saturating_add(1));
    }

    fn inserted(&mut self, slot: Slot, request: &Request) {
        self.0.insert(request.key, slot, request.count);
    }

    fn departed(&mut self, slot: Slot) {
        self.0.remove(slot);
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Option<u32> {
        self.0.get(key, slot)
    }
}
