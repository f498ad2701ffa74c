//! What each kind of event does.

use super::{Cache, Decision, Event, Eviction, Kind, Object, Outcome, Reason, Victims};
use crate::{
    base::tag_of,
    policy::{Request, Room, Slot},
};

/// Reported misses whose fetch times are kept for a later store.
const WAITING_FETCH_TIMES: usize = 8192;

/// How an event was answered, and what it was counted as.
#[derive(Debug, Clone, Copy)]
pub struct Served {
    pub decision: Decision,
    pub size_bytes: u64,
    pub fetch_ms: u32,
}

impl Cache {
    /// Applies one event that has passed [`Event::check`]. End each batch with [`Self::settle`].
    pub fn record(&mut self, event: &Event, victims: &mut Victims) -> Served {
        let hash = self.index.hash(event.key);
        self.record_found(event, hash, self.index.find(event.key, hash), victims)
    }

    #[inline(always)]
    pub(super) fn record_found(
        &mut self,
        event: &Event,
        hash: u32,
        slot: Option<Slot>,
        victims: &mut Victims,
    ) -> Served {
        self.advance(event.time_ms);
        let object = self.merge(event, slot);
        let decision = match (event.kind, slot) {
            (Kind::Access, Some(slot)) if !self.deadlines.is_due(slot, self.now_ms) => {
                self.hit(event, slot, object, victims)
            }
            (Kind::Access, Some(slot)) => self.refetch(event, slot, object, victims),
            (Kind::Access, None) => self.miss(event, hash, object, victims),
            (Kind::Reported(outcome), _) => self.report(event, outcome, slot, object),
            (Kind::Stored, Some(slot)) => self.replace(event, slot, object, victims),
            (Kind::Stored, None) => self.stored(event, hash, object, victims),
            (Kind::Removed, _) => {
                slot.inspect(|&slot| self.remove(slot, Reason::Removed));
                Decision::Bypass
            }
        };
        if matches!(event.kind, Kind::Access | Kind::Reported(_)) {
            self.stats.lifetime.count(
                decision == Decision::Hit,
                object.size_bytes,
                object.fetch_ms,
            );
        }
        Served { decision, size_bytes: object.size_bytes, fetch_ms: object.fetch_ms }
    }

    /// The object as the event describes it, with gaps filled from what is known.
    #[inline(always)]
    fn merge(&self, event: &Event, slot: Option<Slot>) -> Object {
        let known = slot.map(|slot| self.index.get(slot)).unwrap_or_default();
        // A proxy's time for a hit is the time to serve it, not to fetch it.
        let is_served = event.kind == Kind::Reported(Outcome::Hit) && known.fetch_ms > 0;
        let is_request = event.kind != Kind::Stored || slot.is_none();
        Object {
            size_bytes: if event.size_bytes == 0 { known.size_bytes } else { event.size_bytes },
            last_ms: if is_request { self.now_ms } else { known.last_ms },
            fetch_ms: if event.fetch_ms == 0 || is_served {
                known.fetch_ms
            } else {
                event.fetch_ms
            },
            count: known.count.saturating_add(is_request.into()),
        }
    }

    #[inline(always)]
    fn hit(
        &mut self,
        event: &Event,
        slot: Slot,
        object: Object,
        victims: &mut Victims,
    ) -> Decision {
        let (request, used) = (self.request(event, object), self.used);
        self.update(slot, object, &request);
        self.policy.hit(slot, &request);
        if self.used > used {
            self.fit(slot, victims);
        }
        Decision::Hit
    }

    #[inline(always)]
    fn miss(
        &mut self,
        event: &Event,
        hash: u32,
        object: Object,
        victims: &mut Victims,
    ) -> Decision {
        let request = self.request(event, object);
        self.policy.miss(&request);
        if self.refusal(&request, victims).is_some() {
            return Decision::Bypass;
        }
        self.store(event, hash, object, &request, victims)
    }

    /// An access to an expired resident: it leaves, and the access is a miss.
    #[cold]
    fn refetch(
        &mut self,
        event: &Event,
        slot: Slot,
        object: Object,
        victims: &mut Victims,
    ) -> Decision {
        let object = Object { count: 1, ..object };
        if self.may_announce(victims) {
            let (hash, deadline) = (self.index.hash_of(slot), self.deadlines.get(slot));
            self.dismiss(slot, deadline.map_or(Reason::Expired, |(_, reason)| reason), victims);
            return self.miss(event, hash, object, victims);
        }
        // The client cannot be told to delete the old copy, so the new one takes its place.
        self.stats.lifetime.removals[Reason::Expired as usize] += 1;
        self.set_ttl(slot, event.ttl_ms);
        self.hit(event, slot, object, victims);
        if self.space(object.size_bytes) > self.limits.high {
            Decision::Bypass
        } else {
            Decision::Store
        }
    }

    #[inline(never)]
    fn report(
        &mut self,
        event: &Event,
        outcome: Outcome,
        slot: Option<Slot>,
        object: Object,
    ) -> Decision {
        match (outcome, slot) {
            (Outcome::Uncacheable, _) => return Decision::Bypass,
            (_, Some(slot)) => {
                let object = Object { size_bytes: self.index.get(slot).size_bytes, ..object };
                self.index.set(slot, object);
                if self.deadlines.get(slot).is_some_and(|(_, reason)| reason == Reason::Bypassed) {
                    // It was wanted after all, and the client has not been told to delete it.
                    self.deadlines.clear(slot);
                }
                self.policy.hit(slot, &self.request(event, object));
            }
            (_, None) => {
                self.policy.miss(&self.request(event, object));
                if outcome == Outcome::Miss && object.fetch_ms > 0 {
                    self.fetch_times.put(tag_of(event.key), object.fetch_ms, WAITING_FETCH_TIMES);
                }
            }
        }
        match outcome {
            Outcome::Hit => Decision::Hit,
            _ if self.space(object.size_bytes) > self.limits.high => Decision::Bypass,
            _ => Decision::Store,
        }
    }

    /// A proxy stored a new object.
    #[inline(never)]
    fn stored(
        &mut self,
        event: &Event,
        hash: u32,
        mut object: Object,
        victims: &mut Victims,
    ) -> Decision {
        if object.fetch_ms == 0 {
            object.fetch_ms = self.fetch_times.take(tag_of(event.key)).unwrap_or(0);
        }
        let request = self.request(event, object);
        let Some(reason) = self.refusal(&request, victims) else {
            return self.store(event, hash, object, &request, victims);
        };
        victims.cancel(event.key, hash);
        let slot = self.insert(hash, object, &request);
        self.dismiss(slot, reason, victims);
        Decision::Bypass
    }

    /// A proxy stored a new copy of a resident.
    #[inline(never)]
    fn replace(
        &mut self,
        event: &Event,
        slot: Slot,
        object: Object,
        victims: &mut Victims,
    ) -> Decision {
        self.update(slot, object, &self.request(event, object));
        self.set_ttl(slot, event.ttl_ms);
        if self.fit(slot, victims) { Decision::Store } else { Decision::Bypass }
    }

    /// Why a newcomer should not be stored, if it should not.
    #[inline(always)]
    fn refusal(&mut self, request: &Request, victims: &mut Victims) -> Option<Reason> {
        if request.space > self.limits.high {
            return Some(Reason::TooLarge);
        }
        // Space held by expired objects is there for the taking.
        while let Some((slot, reason)) = self.deadlines.first_due(self.now_ms)
            && self.is_over(self.limits.high, Some(request.space))
        {
            if !self.may_announce(victims) {
                return None;
            }
            self.draining = true;
            self.dismiss(slot, reason, victims);
        }
        if !self.is_over(self.limits.high, Some(request.space)) {
            return None;
        }
        let needed = self.excess(self.limits.high, request.space).min(request.space);
        let space_of = |slot| self.scale.space(self.config.charge(self.index.get(slot).size_bytes));
        let whole = self.used_bytes().saturating_add(request.space - needed);
        let room = Room { needed, whole, space_of: &space_of };
        (!self.policy.admit(request, &room)).then_some(Reason::Bypassed)
    }

    #[inline(always)]
    fn store(
        &mut self,
        event: &Event,
        hash: u32,
        object: Object,
        request: &Request,
        victims: &mut Victims,
    ) -> Decision {
        self.make_room(Some(request.space), victims);
        victims.cancel(event.key, hash);
        let slot = self.insert(hash, object, request);
        self.set_ttl(slot, event.ttl_ms);
        Decision::Store
    }

    /// Restores the limits after a resident grew. False if it has outgrown the cache.
    #[inline(never)]
    fn fit(&mut self, slot: Slot, victims: &mut Victims) -> bool {
        let fits = self.space_of(slot) <= self.limits.high;
        if fits {
            self.make_room(None, victims);
        } else {
            self.dismiss(slot, Reason::TooLarge, victims);
        }
        fits
    }

    #[inline]
    pub(super) fn may_announce(&self, victims: &mut Victims) -> bool {
        self.config.eviction == Eviction::Inline && victims.has_room()
    }
}
