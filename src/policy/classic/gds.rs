//! GreedyDual-Size (Cao and Irani, 1997).
//!
//! K = L + C/S, set at each request, where L is the last victim's K. The lowest K goes. O(log n).
//!
//! Departure: room is made first and the newcomer is always stored, as in Ali et al. (2012).

use super::{COST, Cost};
use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "gds",
    family: Family::Classic,
    summary: "GreedyDual-Size: evicts the lowest cost per byte, with aging",
    params: &[COST],
    footprint: Footprint::per_resident(20),
    build: |settings| Box::new(Ranked::new(Gds { cost: Cost::new(settings), floor: 0.0 })),
};

#[derive(Serialize, Deserialize)]
struct Gds {
    cost: Cost,
    floor: f64,
}

impl Rank for Gds {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        self.floor + self.cost.per_byte(request)
    }

    fn evicted(&mut self, priority: f64) {
        self.floor = priority;
    }
}
