//! S3-FIFO (Yang et al., SOSP 2023).
//!
//! Newcomers enter a small queue. Those hit `promote` times there move to the main queue, and the rest
//! leave a ghost, whose return goes straight to main. Main requeues a head that was hit, up to three
//! times. O(1) amortized.
//!
//! Beyond the paper, and as in its authors' simulator: until the first eviction, what overflows the
//! small queue goes to main, and an object larger than the small queue is bypassed. That last rule
//! is waived in a cache of under ten objects, where it would turn everything away.

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "s3fifo",
    family: Family::Modern,
    summary: "A small FIFO queue filters out one-timers before the main one",
    params: &[SMALL_SHARE, PROMOTE],
    footprint: Footprint::per_resident(96).plus_kib(900),
    build: |settings| {
        Box::new(S3Fifo {
            queues: Segments::new(2),
            hits: Column::default(),
            fingerprints: Column::default(),
            ghosts: Ghosts::default(),
            small_share: settings.number(&SMALL_SHARE),
            promote: settings.number(&PROMOTE),
            small_bytes: 0,
            main_bytes: 0,
            has_evicted: false,
        })
    },
};

const SMALL_SHARE: Param = Param {
    name: "small",
    default: "0.1",
    accepts: Accepts::Number(0.001, 0.999),
    help: "The small queue's share of the capacity",
};
const PROMOTE: Param = Param {
    name: "promote",
    default: "2",
    accepts: Accepts::Integer(1, MAX_HITS as u64),
    help: "Hits in the small queue that earn a place in the main one",
};

const SMALL: usize = 0;
const MAIN: usize = 1;
const MAX_HITS: u8 = 3;

#[derive(Serialize, Deserialize)]
struct S3Fifo {
    queues: Segments,
    hits: Column<u8>,
    fingerprints: Column<u64>,
    ghosts: Ghosts,
    small_share: f64,
    promote: u8,
    small_bytes: u64,
    main_bytes: u64,
    has_evicted: bool,
}

impl S3Fifo {
    fn head(&self) -> Option<Slot> {
        match self.queues.oldest(SMALL) {
            Some(slot) if self.queues.weight(MAIN) <= self.main_bytes => Some(slot),
            _ => self.queues.oldest(MAIN),
        }
    }

    fn is_spared(&self, slot: Slot) -> bool {
        self.hits[slot] >= if self.queues.segment_of(slot) == SMALL { self.promote } else { 1 }
    }
}

impl Policy for S3Fifo {
    fn hit(&mut self, slot: Slot, _: &Request) {
        self.hits[slot] = (self.hits[slot] + 1).min(MAX_HITS);
    }

    fn admit(&mut self, request: &Request, _: &Room) -> bool {
        request.space <= self.small_bytes || (self.queues.len() as f64) * self.small_share < 1.0
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let fingerprint = request.fingerprint();
        let overflows = !self.has_evicted && self.queues.weight(SMALL) >= self.small_bytes;
        let queue = if self.ghosts.take(fingerprint) || overflows { MAIN } else { SMALL };
        self.ghosts.trim(self.main_bytes, self.queues.len());
        self.queues.push(queue, slot, request.space);
        self.hits.set(slot, 0);
        self.fingerprints.set(slot, fingerprint);
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.queues.reweigh(slot, request.space);
    }

    fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.has_evicted = true;
        loop {
            let slot = self.head()?;
            let is_small = self.queues.segment_of(slot) == SMALL;
            if self.is_spared(slot) {
                self.hits[slot] = if is_small { 0 } else { self.hits[slot] - 1 };
                self.queues.move_to(MAIN, slot);
                continue;
            }
            let space = self.queues.remove(slot);
            if is_small {
                self.ghosts.push(self.fingerprints[slot], space);
            }
            return Some(slot);
        }
    }

    fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        self.queues.victim_after(SMALL, previous).inspect(|&slot| self.fingerprints.prefetch(slot))
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        let first = self.head().map_or(SMALL, |slot| self.queues.segment_of(slot));
        let pass = move |spared| {
            let all = self.queues.iter(first).chain(self.queues.iter(1 - first));
            all.filter(move |&slot| self.is_spared(slot) == spared)
        };
        Box::new(pass(false).chain(pass(true)))
    }

    fn set_capacity(&mut self, bytes: u64) {
        self.small_bytes = (bytes as f64 * self.small_share) as u64;
        self.main_bytes = bytes.saturating_sub(self.small_bytes);
    }
}
