//! The weighting replacement policy, as the ALFUR paper describes it.
//!
//! Evict the largest L / (F * dT), the one stored first on a tie. L is the number of requests since
//! the object's last, F its requests, and dT the L that it had at its last hit, or 1.
//!
//! Departures: L is a difference of sequence numbers, and a large cache is sampled. O(samples).

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "wrp",
    family: Family::Classic,
    summary: "Evicts the object most overdue, given its count and its last gap",
    params: &[SAMPLES],
    footprint: Footprint::per_resident(24),
    build: |settings| {
        Box::new(Wrp { pool: Pool::new(settings.number(&SAMPLES), settings.seed), clock: 0 })
    },
};

/// Sequence numbers wrap, and are only used in differences.
#[derive(Serialize, Deserialize)]
struct State {
    stored: u32,
    last: u32,
    count: u32,
    gap: u32,
}

impl State {
    fn weight(&self, clock: u32) -> f64 {
        f64::from(clock.wrapping_sub(self.last)) / (f64::from(self.count) * f64::from(self.gap))
    }
}

#[derive(Serialize, Deserialize)]
struct Wrp {
    pool: Pool<State>,
    clock: u32,
}

impl Policy for Wrp {
    fn hit(&mut self, slot: Slot, request: &Request) {
        let state = &mut self.pool[slot];
        state.gap = self.clock.wrapping_sub(state.last).max(1);
        self.clock = self.clock.wrapping_add(1);
        (state.last, state.count) = (self.clock, request.count);
    }

    fn miss(&mut self, _: &Request) {
        self.clock = self.clock.wrapping_add(1);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let (stored, last) = (self.clock, self.clock);
        self.pool.insert(slot, State { stored, last, count: request.count, gap: 1 });
    }

    fn remove(&mut self, slot: Slot) {
        self.pool.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let clock = self.clock;
        let score = |state: &State| (-state.weight(clock), !clock.wrapping_sub(state.stored));
        self.pool.lowest(score).inspect(|&slot| self.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        self.pool.order(|state| -state.weight(self.clock))
    }
}
