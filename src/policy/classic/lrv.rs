//! Lowest relative value (Rizzo and Vicisano), in its 1997 form.
//!
//! Evict the lowest P_i * (1 - D(t)) * cost / size, where i counts requests, t is the seconds since
//! the last, and D(t) = 0.035 ln(t + 1) + 0.45 (1 - exp(-t / 2e6)).
//!
//! Departures: the estimators were not available, so these are our variant. P_i = N(i+1) / N(i), where
//! N(i) counts the stays that reached i requests; P_1 is kept per size class, and i stops at 10. D is
//! clamped below 1. There is an LRU queue for each i and size class, and only their oldest members
//! are compared, so an eviction costs the number of classes.

use super::{COST, Cost};
use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "lrv",
    family: Family::Classic,
    summary: "Evicts the lowest estimated chance of a return, per byte",
    params: &[COST],
    footprint: Footprint::per_resident(28).plus_kib(24),
    build: |settings| {
        Box::new(Lrv {
            cost: Cost::new(settings),
            queues: Segments::new(COUNTS * SIZES),
            states: Column::default(),
            by_count: [Returns::default(); COUNTS],
            first_by_size: [Returns::default(); SIZES],
        })
    },
};

const COUNTS: usize = 10;
const SIZES: usize = 32;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Returns {
    reached: u64,
    returned: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct State {
    /// Wraps, and is only used in differences.
    last_s: u32,
    cost_per_byte: f32,
}

#[derive(Serialize, Deserialize)]
struct Lrv {
    cost: Cost,
    queues: Segments,
    states: Column<State>,
    by_count: [Returns; COUNTS],
    first_by_size: [Returns; SIZES],
}

fn class_of(request: &Request) -> usize {
    let size = (request.size.ilog2() as usize).min(SIZES - 1);
    ((request.count as usize).min(COUNTS) - 1) * SIZES + size
}

impl Lrv {
    fn returns(&mut self, class: usize) -> &mut Returns {
        if class < SIZES {
            &mut self.first_by_size[class]
        } else {
            &mut self.by_count[class / SIZES]
        }
    }

    fn value(&self, slot: Slot, now_ms: u64) -> f64 {
        let (class, state) = (self.queues.segment_of(slot), self.states[slot]);
        let Returns { reached, returned } =
            if class < SIZES { self.first_by_size[class] } else { self.by_count[class / SIZES] };
        let chance = (returned as f64 + 1.0) / (reached as f64 + 2.0);
        let t = ((now_ms / 1000) as u32).wrapping_sub(state.last_s) as f32;
        let d = 0.035 * libm::logf(t + 1.0) + 0.45 * (1.0 - libm::expf(-t / 2e6));
        chance * f64::from((1.0 - d).max(1e-4) * state.cost_per_byte)
    }
}

impl Policy for Lrv {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.returns(self.queues.segment_of(slot)).returned += 1;
        self.remove(slot);
        self.insert(slot, request);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let class = class_of(request);
        self.returns(class).reached += 1;
        self.queues.push(class, slot, 0);
        let cost_per_byte = self.cost.per_byte(request) as f32;
        self.states.set(slot, State { last_s: (request.time_ms / 1000) as u32, cost_per_byte });
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.states[slot].cost_per_byte = self.cost.per_byte(request) as f32;
    }

    fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        let oldest = (0..COUNTS * SIZES).filter_map(|class| self.queues.oldest(class));
        let valued = oldest.map(|slot| (self.value(slot, now_ms), slot));
        let (_, slot) = valued.min_by(|a, b| a.0.total_cmp(&b.0))?;
        self.remove(slot);
        Some(slot)
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        let all = (0..COUNTS * SIZES).flat_map(|class| self.queues.iter(class));
        by_score(all.map(|slot| (self.value(slot, now_ms), slot)))
    }
}
