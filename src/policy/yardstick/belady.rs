//! Belady's MIN (1966): evict the object whose next request is furthest away. O(log n).
//!
//! It is optimal only when all sizes are equal and every miss is stored. Online policies that weigh
//! sizes or bypass can beat it.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "belady",
    family: Family::Yardstick,
    summary: "Knows the future, and evicts the object needed last",
    params: &[],
    footprint: Footprint::per_resident(20),
    build: |_| Box::new(Ranked::new(Belady)),
};

#[derive(Serialize, Deserialize)]
struct Belady;

impl Rank for Belady {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        1.0 / (request.next_use as f64 + 1.0)
    }
}
