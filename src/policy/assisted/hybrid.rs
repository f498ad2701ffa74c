//! C4.5-Hybrid: Hybrid, in which an object that is predicted not to return is worth less. O(log n).
//!
//! Departure: the paper says that the value is "decreased", and not by how much. `factor` is ours.

use super::*;
use crate::policy::classic::hybrid::{Hybrid, SMALL, SMOOTHING, WB, WN};

pub const C45_HYBRID: Spec = Spec {
    name: "c45-hybrid",
    family: Family::Assisted,
    summary: "Hybrid, where a decision tree devalues the objects that it does not expect back",
    params: &[CLASSIFIER, WINDOW, FACTOR, WB, WN, SMOOTHING, SMALL],
    footprint: FOOTPRINT,
    build: |settings| {
        let rule = Devalued { hybrid: Hybrid::new(settings), factor: settings.number(&FACTOR) };
        assist(Ranked::new(rule), settings, &CLASSIFIER, FeatureSet::Five)
    },
};

const CLASSIFIER: Param = classifier("c45");

#[derive(Serialize, Deserialize)]
struct Devalued {
    hybrid: Hybrid,
    factor: f64,
}

impl Rank for Devalued {
    fn priority(&self, slot: Slot, request: &Request) -> f64 {
        let factor = if request.will_return() == Some(false) { self.factor } else { 1.0 };
        self.hybrid.priority(slot, request) * factor
    }

    fn requested(&mut self, slot: Option<Slot>, request: &Request) {
        self.hybrid.requested(slot, request);
    }
}
