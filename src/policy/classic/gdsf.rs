//! GreedyDual-Size-Frequency (Cherkasova, 1998), Squid's `heap GDSF`.
//!
//! K = L + F*C/S, set at each request, where F counts requests since the object was stored and L is
//! the last victim's K. The lowest K goes. O(log n).
//!
//! A newcomer that would be among its own victims is bypassed, and L stays. `admit=always` makes
//! room first instead, as Squid does.

use super::{COST, Cost};
use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "gdsf",
    family: Family::Classic,
    summary: "GreedyDual-Size-Frequency: keeps small objects that are requested often",
    params: &[COST, ADMIT],
    footprint: Footprint::per_resident(20),
    build: |settings| Box::new(Ranked::new(Gdsf::new(settings))),
};

pub const ADMIT: Param = Param {
    name: "admit",
    default: "ranked",
    accepts: Accepts::OneOf(&["ranked", "always"]),
    help: "Whether a newcomer must outrank the objects that it displaces",
};

#[derive(Serialize, Deserialize)]
pub struct Gdsf {
    cost: Cost,
    admit_always: bool,
    floor: f64,
}

impl Gdsf {
    pub(in crate::policy) fn new(settings: &Settings) -> Self {
        let admit_always = settings.word(&ADMIT) == "always";
        Self { cost: Cost::new(settings), admit_always, floor: 0.0 }
    }

    fn key(&self, request: &Request) -> f64 {
        self.floor + f64::from(request.count) * self.cost.per_byte(request)
    }
}

impl Rank for Gdsf {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        self.key(request)
    }

    fn evicted(&mut self, priority: f64) {
        self.floor = priority;
    }

    fn admission_priority(&self, request: &Request) -> Option<f64> {
        (!self.admit_always).then(|| self.key(request))
    }
}
