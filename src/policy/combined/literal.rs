//! Algorithm 7 of Tanwir et al. as it is printed: evict the oldest object that has been stored for
//! `max_time` and whose count is at least `max_count`. O(log n).
//!
//! Departure: the paper does not say what to do if none qualifies. The oldest goes.

use super::limits::{MAX_COUNT, MAX_TIME};
use crate::policy::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct Literal {
    queue: Queue,
    stored_ms: Column<u64>,
    /// The frequent objects, by when they were stored.
    frequent: Heap,
    max_time_ms: u64,
    max_count: u32,
}

impl Literal {
    pub(super) fn new(settings: &Settings) -> Self {
        let max_time_ms = settings.duration_ms(&MAX_TIME);
        Self { max_time_ms, max_count: settings.number(&MAX_COUNT), ..Self::default() }
    }

    fn qualifies(&self, slot: Slot, now_ms: u64) -> bool {
        self.frequent.contains(slot)
            && now_ms.saturating_sub(self.stored_ms[slot]) >= self.max_time_ms
    }
}

impl Policy for Literal {
    fn hit(&mut self, slot: Slot, request: &Request) {
        if request.count >= self.max_count && !self.frequent.contains(slot) {
            self.frequent.push(slot, self.stored_ms[slot] as f64);
        }
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.stored_ms.set(slot, request.time_ms);
        self.queue.push(slot);
        self.hit(slot, request);
    }

    fn remove(&mut self, slot: Slot) {
        self.queue.remove(slot);
        if self.frequent.contains(slot) {
            self.frequent.remove(slot);
        }
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        let frequent = self.frequent.peek().map(|(slot, _)| slot);
        let victim = frequent.filter(|&slot| self.qualifies(slot, now_ms)).or(self.queue.oldest());
        victim.inspect(|&slot| self.remove(slot))
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        let frequent = self.frequent.iter().map(|(slot, _)| slot);
        let first = frequent.take_while(move |&slot| self.qualifies(slot, now_ms));
        Box::new(first.chain(self.queue.iter().filter(move |&slot| !self.qualifies(slot, now_ms))))
    }
}
