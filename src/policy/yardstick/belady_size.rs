//! Belady with sizes: evict the largest size x distance to the next request.
//!
//! The true optimum is NP-hard, so this is a heuristic and no bound. Objects that never return go
//! first; the rest are sampled. A newcomer that would be the next victim is bypassed. O(samples).

use crate::policy::{NEVER, prelude::*};

pub const SPEC: Spec = Spec {
    name: "belady-size",
    family: Family::Yardstick,
    summary: "Knows the future, and evicts the largest size times distance",
    params: &[],
    footprint: Footprint::per_resident(44),
    build: |settings| {
        Box::new(BeladySize {
            pool: Pool::new(128, settings.seed),
            dead: Heap::default(),
            clock: 0,
        })
    },
};

#[derive(Serialize, Deserialize)]
struct Future {
    size: u64,
    next_use: u64,
}

impl Future {
    fn of(request: &Request) -> Self {
        Self { size: request.size, next_use: request.next_use }
    }

    fn worth(&self, clock: u64) -> f64 {
        -(self.size as f64) * (self.next_use.saturating_sub(clock) as f64 + 1.0)
    }
}

#[derive(Serialize, Deserialize)]
struct BeladySize {
    pool: Pool<Future>,
    dead: Heap,
    clock: u64,
}

impl BeladySize {
    fn victim(&mut self) -> Option<Slot> {
        let clock = self.clock;
        let dead = self.dead.peek().map(|(slot, _)| slot);
        dead.or_else(|| self.pool.lowest(|future| future.worth(clock)))
    }
}

impl Policy for BeladySize {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.clock += 1;
        self.resize(slot, request);
    }

    fn miss(&mut self, _: &Request) {
        self.clock += 1;
    }

    fn admit(&mut self, request: &Request, _: &Room) -> bool {
        let worth = Future::of(request).worth(self.clock);
        self.victim().is_none_or(|slot| {
            self.dead.contains(slot) || self.pool[slot].worth(self.clock) <= worth
        })
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.pool.insert(slot, Future::of(request));
        if request.next_use == NEVER {
            self.dead.push(slot, 0.0);
        }
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.remove(slot);
        self.insert(slot, request);
    }

    fn remove(&mut self, slot: Slot) {
        self.pool.remove(slot);
        if self.dead.contains(slot) {
            self.dead.remove(slot);
        }
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.victim().inspect(|&slot| self.remove(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        self.pool.order(|future| future.worth(self.clock))
    }
}
