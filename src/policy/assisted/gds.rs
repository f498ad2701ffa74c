//! C4.5-GDS (Ali, Shamsuddin and Ismail, 2012): K = L + W*C/S, where W is the sum of the chances of a
//! revisit that were predicted for the object. O(log n).
//!
//! Departure: the paper's figure was not available, so it is our choice that W starts when the object
//! is stored and is forgotten when it leaves.

use super::*;
use crate::policy::classic::{COST, Cost};

pub const C45_GDS: Spec = Spec {
    name: "c45-gds",
    family: Family::Assisted,
    summary: "GreedyDual-Size, weighted by a decision tree's summed chances of a revisit",
    params: &[CLASSIFIER, WINDOW, COST],
    footprint: FOOTPRINT,
    build: |settings| {
        let rule = Weighted { cost: Cost::new(settings), floor: 0.0, sums: Column::default() };
        assist(Ranked::new(rule), settings, &CLASSIFIER, FeatureSet::Six)
    },
};

const CLASSIFIER: Param = classifier("c45");

#[derive(Serialize, Deserialize)]
struct Weighted {
    cost: Cost,
    floor: f64,
    sums: Column<f32>,
}

impl Rank for Weighted {
    fn priority(&self, slot: Slot, request: &Request) -> f64 {
        self.floor + f64::from(self.sums[slot]) * self.cost.per_byte(request)
    }

    fn requested(&mut self, slot: Option<Slot>, request: &Request) {
        if let Some(slot) = slot {
            self.sums[slot] += request.revisit.unwrap_or(0.0);
        }
    }

    fn inserted(&mut self, slot: Slot, request: &Request) {
        self.sums.set(slot, request.revisit.unwrap_or(1.0));
    }

    fn evicted(&mut self, priority: f64) {
        self.floor = priority;
    }
}
