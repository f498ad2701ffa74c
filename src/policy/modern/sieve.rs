//! SIEVE (Zhang et al., NSDI 2024).
//!
//! A hit marks its entry. A hand walks from old to new, clearing marks, and evicts the first unmarked
//! entry; survivors keep their places. O(1) amortized. It does not resist scans.
//!
//! When the entry under the hand is removed from outside, the hand steps on and does not restart.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "sieve",
    family: Family::Modern,
    summary: "FIFO with a moving hand that spares objects hit since it last passed",
    params: &[],
    footprint: Footprint::per_resident(9),
    build: |_| Box::new(Sieve::default()),
};

#[derive(Default, Serialize, Deserialize)]
struct Sieve {
    queue: Queue,
    visited: Column<bool>,
    hand: Option<Slot>,
}

impl Policy for Sieve {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.visited[slot] = true;
    }

    fn insert(&mut self, slot: Slot, _: &Request) {
        self.visited.set(slot, false);
        self.queue.push(slot);
    }

    fn remove(&mut self, slot: Slot) {
        if self.hand == Some(slot) {
            self.hand = self.queue.newer(slot);
        }
        self.queue.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        loop {
            let slot = self.hand.or(self.queue.oldest())?;
            self.hand = self.queue.newer(slot);
            if !std::mem::take(&mut self.visited[slot]) {
                self.queue.remove(slot);
                return Some(slot);
            }
        }
    }

    fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        if previous.is_none() { self.hand } else { self.queue.victim_after(previous) }
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        let lap = move |visited| {
            let ahead = std::iter::successors(self.hand, |&slot| self.queue.newer(slot));
            let behind = self.queue.iter().take_while(|&slot| Some(slot) != self.hand);
            ahead.chain(behind).filter(move |&slot| self.visited[slot] == visited)
        };
        Box::new(lap(false).chain(lap(true)))
    }
}
