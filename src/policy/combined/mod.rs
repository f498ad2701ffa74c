//! The four combinations of FIFO, LRU and LFU (Tanwir, Hendrantoro and Affandi, 2017).
//!
//! Each is a queue whose head is requeued, not evicted, if it is *recent* (hit since it was queued,
//! and within `max_time`) or *frequent* (a count of at least `max_count`). Requeueing halves the
//! count, so an eviction is O(1) amortized. The four differ only in which tests they apply and in
//! whether a hit moves the entry, so they share this file.
//!
//! Departure: this follows the paper's prose. Its Algorithm 7 says something else, which
//! `fifo-lru-lfu:reading=literal` gives.

mod limits;
mod literal;

use super::prelude::*;
use limits::{LIMITS, MAX_COUNT, MAX_TIME};

const fn spec(
    name: &'static str,
    summary: &'static str,
    params: &'static [Param],
    build: fn(&Settings) -> Box<dyn Policy>,
) -> Spec {
    let footprint = Footprint::per_resident(44);
    Spec { name, family: Family::Combined, summary, params, footprint, build }
}

pub const FIFO_LRU: Spec =
    spec("fifo-lru", "FIFO that requeues a recently hit head", LIMITS, |settings| {
        Box::new(Requeue { max_count: None, ..Requeue::new(settings) })
    });

pub const FIFO_LFU: Spec =
    spec("fifo-lfu", "FIFO that requeues a frequently hit head", LIMITS, |settings| {
        Box::new(Requeue { max_time_ms: None, ..Requeue::new(settings) })
    });

pub const LRU_LFU: Spec =
    spec("lru-lfu", "LRU that requeues a frequently hit tail", LIMITS, |settings| {
        Box::new(Requeue { max_time_ms: None, hits_requeue: true, ..Requeue::new(settings) })
    });

pub const FIFO_LRU_LFU: Spec = spec(
    "fifo-lru-lfu",
    "FIFO that requeues a recently or frequently hit head",
    &[MAX_TIME, MAX_COUNT, READING],
    |settings| match settings.word(&READING) {
        "literal" => Box::new(literal::Literal::new(settings)),
        _ => Box::new(Requeue::new(settings)),
    },
);

const READING: Param = Param {
    name: "reading",
    default: "prose",
    accepts: Accepts::OneOf(&["prose", "literal"]),
    help: "Whether to follow the paper's prose or its Algorithm 7",
};

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct State {
    last_hit_ms: u64,
    count: u32,
    hit_since_queued: bool,
}

#[derive(Serialize, Deserialize)]
struct Requeue {
    queue: Queue,
    states: Column<State>,
    max_time_ms: Option<u64>,
    max_count: Option<u32>,
    hits_requeue: bool,
}

impl Requeue {
    fn new(settings: &Settings) -> Self {
        Self {
            queue: Queue::default(),
            states: Column::default(),
            max_time_ms: Some(settings.duration_ms(&MAX_TIME)),
            max_count: Some(settings.number(&MAX_COUNT)),
            hits_requeue: false,
        }
    }

    fn is_spared(&self, slot: Slot, now_ms: u64) -> bool {
        let State { last_hit_ms, count, hit_since_queued } = self.states[slot];
        let age_ms = now_ms.saturating_sub(last_hit_ms);
        self.max_time_ms.is_some_and(|max| hit_since_queued && age_ms <= max)
            || self.max_count.is_some_and(|max| count >= max)
    }
}

impl Policy for Requeue {
    fn hit(&mut self, slot: Slot, request: &Request) {
        let count = self.states[slot].count.saturating_add(1);
        self.states[slot] = State { last_hit_ms: request.time_ms, count, hit_since_queued: true };
        if self.hits_requeue {
            self.queue.requeue(slot);
        }
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.states.set(slot, State { count: request.count, ..State::default() });
        self.queue.push(slot);
    }

    fn remove(&mut self, slot: Slot) {
        self.queue.remove(slot);
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        loop {
            let head = self.queue.pop()?;
            if !self.is_spared(head, now_ms) {
                return Some(head);
            }
            self.states[head].count /= 2;
            self.states[head].hit_since_queued = false;
            self.queue.push(head);
        }
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        let pass = move |spared| {
            self.queue.iter().filter(move |&slot| self.is_spared(slot, now_ms) == spared)
        };
        Box::new(pass(false).chain(pass(true)))
    }
}
