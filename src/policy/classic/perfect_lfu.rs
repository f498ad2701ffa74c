//! Perfect LFU, as the ALFUR paper describes it: LFU whose counts outlive eviction.
//!
//! The least recent loses a tie. A request takes time logarithmic in the number of distinct counts.
//!
//! Departure: the history is bounded, to `history` absent keys per resident and at least 16,384.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "perfect-lfu",
    family: Family::Classic,
    summary: "LFU whose counts outlive eviction",
    params: &[HISTORY],
    footprint: Footprint::per_resident(24).plus_kib(160),
    build: |settings| {
        let counts = History::new(settings.number(&HISTORY));
        Box::new(PerfectLfu { counts, by_count: Tiers::default() })
    },
};

const HISTORY: Param = Param {
    name: "history",
    default: "0.5",
    accepts: Accepts::Number(0.0, 4.0),
    help: "Absent keys remembered for each resident",
};

#[derive(Serialize, Deserialize)]
struct PerfectLfu {
    counts: History<u32>,
    by_count: Tiers,
}

fn count_one(count: &mut u32) {
    *count = count.saturating_add(1);
}

impl Policy for PerfectLfu {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.by_count.remove(self.counts[slot], slot);
        self.counts.update(request.key, Some(slot), count_one);
        self.by_count.push(self.counts[slot], slot);
    }

    fn miss(&mut self, request: &Request) {
        self.counts.update(request.key, None, count_one);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.counts.insert(request.key, slot, request.count);
        self.by_count.push(self.counts[slot], slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.by_count.remove(self.counts[slot], slot);
        self.counts.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let victim = self.by_count.iter().next();
        victim.inspect(|&slot| self.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.by_count.iter())
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        Recall { requests: self.counts.get(key, slot), return_chance: None }
    }
}
