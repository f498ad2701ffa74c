//! ARC, the adaptive replacement cache (Megiddo and Modha, FAST 2003).
//!
//! One LRU list holds objects seen once and another those seen again. Each leaves ghosts, and a
//! request for a ghost moves the target split toward its list. O(1).
//!
//! Departure: lists, ghosts and the target are measured in bytes, and the target moves by the size of
//! the object.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "arc",
    family: Family::Modern,
    summary: "Balances recency against frequency by watching what it evicted",
    params: &[],
    footprint: Footprint::per_resident(96).plus_kib(1800),
    build: |_| {
        Box::new(Adaptive {
            lists: Segments::new(2),
            fingerprints: Column::default(),
            ghosts: Default::default(),
            capacity: 0,
            target: 0,
        })
    },
};

const ONCE: usize = 0;
const AGAIN: usize = 1;

#[derive(Serialize, Deserialize)]
struct Adaptive {
    lists: Segments,
    fingerprints: Column<u64>,
    ghosts: [Ghosts; 2],
    capacity: u64,
    /// The bytes that `ONCE` should hold.
    target: u64,
}

impl Adaptive {
    fn next_to_shrink(&self) -> usize {
        let is_over = self.lists.weight(ONCE) > self.target;
        if is_over || self.lists.oldest(AGAIN).is_none() { ONCE } else { AGAIN }
    }

    fn trim_ghosts(&mut self) {
        let residents = self.lists.len();
        self.ghosts[ONCE].trim(self.capacity.saturating_sub(self.lists.weight(ONCE)), residents);
        let others = [self.lists.weight(ONCE), self.lists.weight(AGAIN), self.ghosts[ONCE].bytes()];
        let room = others.into_iter().fold(self.capacity.saturating_mul(2), u64::saturating_sub);
        self.ghosts[AGAIN].trim(room, residents);
    }
}

impl Policy for Adaptive {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.lists.move_to(AGAIN, slot);
    }

    fn miss(&mut self, request: &Request) {
        let fingerprint = request.fingerprint();
        let step = |list: usize| {
            let ratio = self.ghosts[1 - list].bytes() / self.ghosts[list].bytes().max(1);
            request.space.saturating_mul(ratio.max(1))
        };
        if self.ghosts[ONCE].contains(fingerprint) {
            self.target = self.target.saturating_add(step(ONCE)).min(self.capacity);
        } else if self.ghosts[AGAIN].contains(fingerprint) {
            self.target = self.target.saturating_sub(step(AGAIN));
        }
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let fingerprint = request.fingerprint();
        let returned = self.ghosts.iter_mut().any(|ghosts| ghosts.take(fingerprint));
        self.lists.push(if returned { AGAIN } else { ONCE }, slot, request.space);
        self.fingerprints.set(slot, fingerprint);
        self.trim_ghosts();
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.lists.reweigh(slot, request.space);
    }

    fn remove(&mut self, slot: Slot) {
        self.lists.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let list = self.next_to_shrink();
        let slot = self.lists.oldest(list)?;
        self.ghosts[list].push(self.fingerprints[slot], self.lists.remove(slot));
        Some(slot)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        let first = self.next_to_shrink();
        Box::new(self.lists.iter(first).chain(self.lists.iter(1 - first)))
    }

    fn set_capacity(&mut self, bytes: u64) {
        self.capacity = bytes;
        self.target = self.target.min(bytes);
    }
}
