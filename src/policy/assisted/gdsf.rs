//! SVM-GDSF (Ali, Shamsuddin and Ismail, 2012): K = L + F*C/S + W, where W is the predicted class.
//!
//! With S in bytes, W dwarfs the rest, so this is in effect two tiers. O(log n).
//!
//! Departures: W is added when an object is stored as well as when it is hit. Newcomers are ranked as
//! `gdsf` ranks them; `admit=always` gives the paper's Figure 6.

use super::*;
use crate::policy::classic::{
    COST,
    gdsf::{ADMIT, Gdsf},
};

pub const SVM_GDSF: Spec = Spec {
    name: "svm-gdsf",
    family: Family::Assisted,
    summary: "GDSF, where an SVM lifts the objects that it expects back above the rest",
    params: &[CLASSIFIER, WINDOW, COST, ADMIT],
    footprint: FOOTPRINT,
    build: |settings| {
        assist(Ranked::new(Tiered(Gdsf::new(settings))), settings, &CLASSIFIER, FeatureSet::Six)
    },
};

const CLASSIFIER: Param = classifier("svm");

#[derive(Serialize, Deserialize)]
struct Tiered(Gdsf);

fn tier(request: &Request) -> f64 {
    f64::from(request.will_return() == Some(true))
}

impl Rank for Tiered {
    fn priority(&self, slot: Slot, request: &Request) -> f64 {
        self.0.priority(slot, request) + tier(request)
    }

    fn evicted(&mut self, priority: f64) {
        self.0.evicted(priority);
    }

    fn admission_priority(&self, request: &Request) -> Option<f64> {
        self.0.admission_priority(request).map(|key| key + tier(request))
    }
}
