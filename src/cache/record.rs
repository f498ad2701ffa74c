//! What each kind of event does.

use super::{Cache, Decision, Event, Eviction, Held, Kind, Object, Outcome, Reason, Victims};
use crate::{
    base::tag_of,
    policy::{Request, Room, Slot},
};

/// Reported misses whose fetch times are kept for a later store.
const WAITING_FETCH_TIMES: usize = 8192;
/// Proxies count lifetimes in whole seconds, so a hit this late proves nothing.
const LATE_HIT_MS: u64 = 2000;
/// A proxy's stored copy may be this much larger than the reply that it reports.
const MAX_HEADER_BYTES: u64 = 4096;

/// How an event was answered, and what it was counted as.
#[derive(Debug, Clone, Copy)]
pub struct Served {
    pub decision: Decision,
    pub size_bytes: u64,
    pub fetch_ms: u32,
    pub was_resident: bool,
}

impl Cache {
    /// Applies one event that has passed [`Event::check`]. End each batch with [`Self::settle`].
    pub fn record(&mut self, event: &Event, victims: &mut Victims) -> Served {
        let hash = self.index.hash(event.key);
        self.record_found(event, hash, self.index.find(event.key, hash), victims)
    }

    /// The same for a key that has just been found, which spares a second lookup.
    pub fn record_held(&mut self, event: &Event, held: Held, victims: &mut Victims) -> Served {
        self.record_found(event, self.index.hash_of(held.slot), Some(held.slot), victims)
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
        if let Some(groups) = &mut self.groups {
            groups.set_current(event.key, slot);
        }
        let decision = match (event.kind, slot) {
            (Kind::Access, Some(slot)) if !self.deadlines.is_due(slot, self.now_ms) => {
                self.hit(event, slot, object, victims)
            }
            (Kind::Refetch, Some(slot)) if !self.deadlines.is_due(slot, self.now_ms) => {
                self.overwrite(event, slot, object, victims)
            }
            (Kind::Access | Kind::Refetch, Some(slot)) => {
                self.refetch(event, slot, object, victims)
            }
            (Kind::Access | Kind::Refetch, None) => self.miss(event, hash, object, victims),
            (Kind::Reported(outcome), _) => self.report(event, outcome, slot, object),
            (Kind::Logged(Outcome::Hit), _) => Decision::Hit,
            (Kind::Logged(_), _) => Decision::Bypass,
            (Kind::Stored, Some(slot)) => self.replace(event, slot, object, victims),
            (Kind::Stored, None) => self.stored(event, hash, object, victims),
            (Kind::Removed, _) => {
                slot.inspect(|&slot| self.remove(slot, Reason::Removed));
                Decision::Bypass
            }
        };
        let Object { size_bytes, fetch_ms, .. } = object;
        let is_written = match event.kind {
            Kind::Access | Kind::Refetch => decision == Decision::Store,
            // An adapter may report one copy as stored several times, so a new copy of a resident
            // is counted at its miss.
            Kind::Reported(outcome) => outcome == Outcome::Miss && slot.is_some(),
            Kind::Stored => slot.is_none(),
            Kind::Removed | Kind::Logged(_) => false,
        };
        self.stats.lifetime.written_bytes += u128::from(size_bytes * u64::from(is_written));
        let is_hit = decision == Decision::Hit;
        if !matches!(event.kind, Kind::Stored | Kind::Removed) && !event.is_logged_apart {
            self.count(is_hit, event.sent_bytes.unwrap_or(size_bytes), fetch_ms);
        }
        if event.kind.is_request() {
            self.stats.lifetime.fetched_bytes += u128::from(size_bytes * u64::from(!is_hit));
            if self.balance.count(is_hit, size_bytes, self.scale) {
                self.weigh();
            }
        }
        Served { decision, size_bytes, fetch_ms, was_resident: slot.is_some() }
    }

    /// Counts a request in the statistics. Its group is that of the last event.
    #[inline(always)]
    pub fn count(&mut self, is_hit: bool, sent_bytes: u64, fetch_ms: u32) {
        self.stats.lifetime.count(is_hit, sent_bytes, fetch_ms);
        if let Some(groups) = &mut self.groups {
            groups.count(is_hit, sent_bytes);
        }
    }

    #[inline(always)]
    fn tell_hit(&mut self, slot: Slot, request: &Request) {
        match &mut self.groups {
            Some(groups) if groups.has_limits => groups.hit(slot, request, &mut self.policy),
            _ => self.policy.hit(slot, request),
        }
    }

    #[inline(always)]
    fn tell_miss(&mut self, request: &Request) {
        self.policy.miss(request);
        if let Some(groups) = &mut self.groups {
            groups.miss(request);
        }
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
        self.tell_hit(slot, &request);
        if self.used > used || object.size_bytes > self.limits.object_bytes {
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
        self.tell_miss(&request);
        let is_stuck = self.lacks_memory(true) && !self.may_announce(victims);
        if is_stuck || self.make_room_or_refuse(&request, victims).is_err() {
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
            self.evict_or_condemn(
                slot,
                deadline.map_or(Reason::Expired, |(_, reason)| reason),
                victims,
            );
            return self.miss(event, hash, object, victims);
        }
        // The client cannot be told to delete the old copy, so the new one takes its place.
        self.stats.lifetime.removals[Reason::Expired as usize] += 1;
        self.overwrite(event, slot, object, victims)
    }

    /// A miss on a resident, whose new copy takes the place of the old.
    #[inline(never)]
    fn overwrite(
        &mut self,
        event: &Event,
        slot: Slot,
        object: Object,
        victims: &mut Victims,
    ) -> Decision {
        if self.is_too_large(object.size_bytes, None) {
            // The client still holds the old copy, at the old size.
            self.evict_or_condemn(slot, Reason::TooLarge, victims);
            return Decision::Bypass;
        }
        self.set_ttl(slot, event.ttl_ms);
        self.hit(event, slot, object, victims);
        Decision::Store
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
                let reported = object.size_bytes;
                let stored = self.index.get(slot).size_bytes;
                let object = Object { size_bytes: stored, ..object };
                self.index.set(slot, object);
                let is_reprieved = match self.deadlines.get(slot) {
                    // A bypassed object has been requested again, and the client has not yet been
                    // told to delete it.
                    Some((_, Reason::Bypassed)) => true,
                    // The proxy served it after its TTL, so it is still of use.
                    Some((at_ms, Reason::Expired)) => {
                        outcome == Outcome::Hit && at_ms.saturating_add(LATE_HIT_MS) <= self.now_ms
                    }
                    _ => false,
                };
                if is_reprieved {
                    self.deadlines.clear(slot);
                }
                // A hit saves the reply alone, and not its headers or the URL's other variants. Where the
                // bytes sent are not given apart, a much smaller size is that of a range.
                let is_whole =
                    event.sent_bytes.is_some() || stored.wrapping_sub(reported) < MAX_HEADER_BYTES;
                let bytes = if is_whole { reported } else { stored };
                self.tell_hit(slot, &Request { bytes, ..self.request(event, object) });
            }
            (_, None) => {
                self.tell_miss(&self.request(event, object));
                if outcome == Outcome::Miss && object.fetch_ms > 0 {
                    self.fetch_times.put(tag_of(event.key), object.fetch_ms, WAITING_FETCH_TIMES);
                }
            }
        }
        match outcome {
            Outcome::Hit => Decision::Hit,
            _ if self.is_too_large(object.size_bytes, None) => Decision::Bypass,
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
        let Err(reason) = self.make_room_or_refuse(&request, victims) else {
            return self.store(event, hash, object, &request, victims);
        };
        victims.cancel(event.key, hash);
        let slot = self.insert(hash, object, &request);
        self.evict_or_condemn(slot, reason, victims);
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
        self.restart_ttl(slot, event.ttl_ms);
        if self.fit(slot, victims) { Decision::Store } else { Decision::Bypass }
    }

    /// Evicts for a newcomer, or says why it should not be stored.
    #[inline(always)]
    fn make_room_or_refuse(
        &mut self,
        request: &Request,
        victims: &mut Victims,
    ) -> Result<(), Reason> {
        if self.is_too_large(request.bytes, None) {
            return Err(Reason::TooLarge);
        }
        let is_stored =
            self.admits(request, victims) && self.make_room(Some(request.space), victims);
        if is_stored { Ok(()) } else { Err(Reason::Bypassed) }
    }

    #[inline(always)]
    fn admits(&mut self, request: &Request, victims: &mut Victims) -> bool {
        // Expired objects are evicted before the policy is asked whether to admit.
        while let Some((slot, reason)) = self.first_due(self.now_ms)
            && self.is_over(self.limits.high, Some(request.space))
        {
            if !self.may_announce(victims) {
                return true;
            }
            self.draining = true;
            self.evict_or_condemn(slot, reason, victims);
        }
        if self.limited_groups().is_some()
            && let Some(decision) = self.group_admits(request)
        {
            return decision;
        }
        if !self.is_over(self.limits.high, Some(request.space)) && !self.always_asks_policy {
            return true;
        }
        let needed = self.excess(self.limits.high, request.space).min(request.space);
        let space_of = |slot| self.scale.space(self.config.charge(self.index.get(slot).size_bytes));
        let whole = self.used_bytes().saturating_add(request.space - needed);
        let room = Room { needed, whole, space_of: &space_of };
        self.policy.admit(request, &room)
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
        victims.cancel(event.key, hash);
        let slot = self.insert(hash, object, request);
        self.set_ttl(slot, event.ttl_ms);
        Decision::Store
    }

    /// Restores the limits after a resident grew. False if it has outgrown the cache.
    #[inline(never)]
    fn fit(&mut self, slot: Slot, victims: &mut Victims) -> bool {
        let fits = !self.is_too_large(self.index.get(slot).size_bytes, Some(slot));
        if fits {
            self.make_room(None, victims);
        } else {
            self.evict_or_condemn(slot, Reason::TooLarge, victims);
        }
        fits
    }

    #[inline]
    pub(super) fn may_announce(&self, victims: &mut Victims) -> bool {
        self.config.eviction == Eviction::Inline && victims.has_room()
    }
}
