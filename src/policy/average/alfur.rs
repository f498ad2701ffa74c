//! ALFUR, average least frequently used removal (Khaleel et al.).
//!
//! A sweep removes every object whose frequency is below the residents' mean; at the mean, whose size
//! is above the mean; with both at the mean, whose last request is no later than the mean.
//!
//! Sorted by frequency, then largest, then oldest, the objects that qualify are a prefix, and one
//! that is never empty. So a sweep needs no scan and no fallback: O(log n) per victim.
//!
//! Departures: the paper's four agents are the log reader, the sums here, the eviction and the
//! statistics. `sweep=false` takes only what is needed, and so does an explicit `Evict`.

use std::{cmp::Reverse, collections::BTreeSet};

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "alfur",
    family: Family::Average,
    summary: "Sweeps out every object that is requested less than the average",
    params: &[SWEEP],
    footprint: Footprint::per_resident(72),
    build: |settings| Box::new(Alfur { sweeps: settings.number(&SWEEP), ..Alfur::default() }),
};

const SWEEP: Param = Param {
    name: "sweep",
    default: "true",
    accepts: Accepts::OneOf(&["true", "false"]),
    help: "Whether to remove all that qualify, or only what is needed",
};

/// Ordered as victims are.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct State {
    count: u32,
    size: Reverse<u64>,
    last_ms: u64,
    slot: Slot,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Sums {
    objects: i128,
    count: i128,
    size: i128,
    last_ms: i128,
}

impl Sums {
    fn add(&mut self, state: &State, sign: i128) {
        self.objects += sign;
        self.count += sign * i128::from(state.count);
        self.size += sign * i128::from(state.size.0);
        self.last_ms += sign * i128::from(state.last_ms);
    }

    /// Compares with the means exactly, by multiplying out.
    fn condemn(&self, state: &State) -> bool {
        let scaled = |value: u64| i128::from(value) * self.objects;
        (scaled(state.count.into()), Reverse(scaled(state.size.0)), scaled(state.last_ms))
            <= (self.count, Reverse(self.size), self.last_ms)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Alfur {
    sweeps: bool,
    states: Column<State>,
    sorted: BTreeSet<State>,
    sums: Sums,
    /// The sums from before the sweep that is under way.
    sweep: Option<Sums>,
}

impl Alfur {
    fn add(&mut self, state: State) {
        self.sweep = None;
        self.states.set(state.slot, state);
        self.sorted.insert(state);
        self.sums.add(&state, 1);
    }

    fn pop(&mut self) -> Option<Slot> {
        self.sorted.first().map(|state| state.slot).inspect(|&slot| self.remove(slot))
    }
}

impl Policy for Alfur {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.remove(slot);
        self.insert(slot, request);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let (count, last_ms) = (request.count, request.time_ms);
        self.add(State { count, size: Reverse(request.size), last_ms, slot });
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.remove(slot);
        self.add(State { size: Reverse(request.size), ..self.states[slot] });
    }

    fn remove(&mut self, slot: Slot) {
        self.sorted.remove(&self.states[slot]);
        self.sums.add(&self.states[slot], -1);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.sweep = self.sweeps.then_some(self.sums);
        self.pop()
    }

    fn sweep(&mut self) -> Option<Slot> {
        self.sweep = self.sweep.filter(|sums| self.sorted.first().is_some_and(|s| sums.condemn(s)));
        self.sweep.and_then(|_| self.pop())
    }

    fn may_take_long(&self, _requests: usize) -> bool {
        self.sweeps
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.sorted.iter().map(|state| state.slot))
    }
}
