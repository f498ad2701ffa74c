//! LFU with dynamic aging (Arlitt et al., 2000), Squid's `heap LFUDA`.
//!
//! K = L + F, where F counts requests since the object was stored and L is the last victim's K.
//! The lowest K goes. O(log n).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lfuda",
    family: Family::Classic,
    summary: "LFU with aging, so that objects that were once popular leave",
    params: &[],
    footprint: Footprint::per_resident(20),
    build: |_| Box::new(Ranked::new(Lfuda::default())),
};

#[derive(Default, Serialize, Deserialize)]
struct Lfuda {
    floor: f64,
}

impl Rank for Lfuda {
    fn priority(&self, _: Slot, request: &Request) -> f64 {
        self.floor + f64::from(request.count)
    }

    fn evicted(&mut self, priority: f64) {
        self.floor = priority;
    }
}
