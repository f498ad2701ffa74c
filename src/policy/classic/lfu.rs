//! In-cache LFU: evict the fewest requests since the object was stored, least recent first. O(log n).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lfu",
    family: Family::Classic,
    summary: "Evicts the object with the fewest requests since it was stored",
    params: &[],
    footprint: Footprint::per_resident(20),
    build: |_| Box::new(Ranked::new(Lfu)),
};

#[derive(Serialize, Deserialize)]
struct Lfu;

impl Rank for Lfu {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        f64::from(request.count)
    }
}
