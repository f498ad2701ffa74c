//! SIZE (Williams et al., 1996): evict the largest object, least recent first. O(log n).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "size",
    family: Family::Classic,
    summary: "Evicts the largest object",
    params: &[],
    footprint: Footprint::per_resident(20),
    build: |_| Box::new(Ranked::new(Size)),
};

#[derive(Serialize, Deserialize)]
pub struct Size;

impl Rank for Size {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        1.0 / request.size as f64
    }
}
