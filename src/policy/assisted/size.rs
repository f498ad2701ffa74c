//! NB-SIZE: SIZE, in which an object that is predicted to return counts as smaller. O(log n).
//!
//! Departure: the paper says that the value is "decreased", and not by how much. `factor` is ours.

use super::*;
use crate::policy::classic::size::Size;

pub const NB_SIZE: Spec = Spec {
    name: "nb-size",
    family: Family::Assisted,
    summary: "SIZE, where naive Bayes shrinks the objects that it expects back",
    params: &[CLASSIFIER, WINDOW, FACTOR],
    footprint: FOOTPRINT,
    build: |settings| {
        let base = Ranked::new(Shrunk { factor: settings.number(&FACTOR) });
        assist(base, settings, &CLASSIFIER, FeatureSet::Five)
    },
};

const CLASSIFIER: Param = classifier("nb");

#[derive(Serialize, Deserialize)]
struct Shrunk {
    factor: f64,
}

impl Rank for Shrunk {
    fn priority(&self, slot: Slot, request: &Request) -> f64 {
        let factor = if request.will_return() == Some(true) { self.factor } else { 1.0 };
        Size.priority(slot, request) / factor
    }
}
