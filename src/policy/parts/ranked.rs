//! The policy that evicts the lowest priority, for any rule that gives priorities.

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Heap;
use crate::policy::{Order, Policy, Request, Room, Slot};

/// A rule whose priorities change only when their object is requested or resized.
pub trait Rank: Send + Serialize + DeserializeOwned {
    /// The priority of a resident, which must not be negative.
    fn priority(&self, slot: Slot, request: &Request) -> f64;

    /// Sees each request before its priority is asked for. A miss has no slot.
    fn requested(&mut self, _slot: Option<Slot>, _request: &Request) {}

    /// Sees each new resident before its priority is asked for.
    fn inserted(&mut self, _slot: Slot, _request: &Request) {}

    /// Sees the priority of each victim.
    fn evicted(&mut self, _priority: f64) {}

    /// The highest priority that a newcomer may displace. `None` admits every newcomer.
    fn admission_priority(&self, _request: &Request) -> Option<f64> {
        None
    }
}

/// O(log n) per request. The least recently ranked loses a tie.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Ranked<R> {
    rule: R,
    heap: Heap,
}

impl<R: Rank> Ranked<R> {
    pub fn new(rule: R) -> Self {
        Self { rule, heap: Heap::default() }
    }
}

impl<R: Rank> Policy for Ranked<R> {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.rule.requested(Some(slot), request);
        self.heap.update(slot, self.rule.priority(slot, request));
    }

    fn miss(&mut self, request: &Request) {
        self.rule.requested(None, request);
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        let Some(limit) = self.rule.admission_priority(request) else { return true };
        match self.heap.peek() {
            // One victim nearly always settles it, which saves walking the heap.
            Some((_, lowest)) if lowest > limit => false,
            Some((slot, _)) if !room.is_made_by([slot]) => {
                let outranked = self.heap.iter().take_while(|&(_, priority)| priority <= limit);
                room.is_made_by(outranked.map(|(slot, _)| slot))
            }
            _ => true,
        }
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.rule.inserted(slot, request);
        self.heap.push(slot, self.rule.priority(slot, request));
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.heap.update(slot, self.rule.priority(slot, request));
    }

    fn remove(&mut self, slot: Slot) {
        self.heap.remove(slot);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let (slot, priority) = self.heap.peek()?;
        self.rule.evicted(priority);
        self.remove(slot);
        Some(slot)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        Box::new(self.heap.iter().map(|(slot, _)| slot))
    }
}
