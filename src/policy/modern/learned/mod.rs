//! `learned`: evicts the object with the fewest expected hits for the space and time that it takes.
//!
//! Between two requests an object costs size x time, and pays one hit if it returns. A small network
//! predicts *when* it returns, as a rate in each of 16 buckets of age. Its worth at age a is then
//!
//! ```text
//! max over T > a of  P(return in (a, T]) / E[time held until the return or T]  x  value / size
//! ```
//!
//! The least worth among sampled candidates goes, and a newcomer that is worth less than its victims
//! is bypassed. The network trains online, from nothing. O(1): at most one prediction per request and
//! a few candidates per eviction. `docs/learned.md` has the reasons behind the parts.

mod entry;
mod features;
mod fleet;
mod horizon;
mod math;
mod model;
mod network;
mod observer;
mod optimizer;
mod pace;
mod past;
mod recency;
mod residents;
mod samples;
#[cfg(test)]
mod tests;
mod whitening;
mod worth;

use std::sync::Arc;

use fearless_simd::dispatch;

use crate::{
    base::{changed, since},
    policy::{
        ByteScore, Health,
        prelude::*,
        spec::{MEMORY, OBJECTIVE},
    },
};
use entry::{Entry, Newcomer};
use features::Context;
use fleet::{Audience, Member, Occupancy};
use model::Model;
use observer::{ABSENT_PER_KIB, Observer};
use past::{Mark, Past};
use residents::{Residents, v1};
use samples::SAMPLES_PER_KIB;

pub use fleet::Demand;

pub const SPEC: Spec = Spec {
    name: "learned",
    family: Family::Modern,
    summary: "Learns when each object will return, and evicts the fewest expected hits per byte",
    params: &[MEMORY, OBJECTIVE],
    footprint: Footprint::per_resident(108).plus_kib(200),
    build: |settings| Box::new(Learned::new(settings)),
};

/// Reported misses whose inputs are kept for a later store.
const MAX_AWAITED_STORES: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Learned {
    observer: Observer,
    #[serde(deserialize_with = "changed::<2, v1::Residents, _, _>")]
    residents: Residents,
    /// The pasts of keys that are not resident.
    #[serde(deserialize_with = "changed::<2, v1::Absent, _, _>")]
    absent: Memo<Past>,
    min_history: usize,
    #[serde(deserialize_with = "changed::<2, v1::LastMiss, _, _>")]
    newcomer: Newcomer,
    /// What was seen at each recent miss that a proxy reported, since its store may come after others.
    #[serde(deserialize_with = "since::<2, _, _>")]
    awaited: Memo<Context>,
    /// Present from the time that it joins a fleet until it leaves.
    #[serde(deserialize_with = "since::<3, _, _>")]
    audience: Option<Audience>,
    #[serde(skip)]
    member: Option<Member>,
}

/// The link to the fleet, while the fleet's demand is what the cache goes by.
#[inline(always)]
fn sharing<'a>(member: &'a Option<Member>, audience: &Option<Audience>) -> Option<&'a Member> {
    if audience.as_ref()?.is_shared { member.as_ref() } else { None }
}

impl Learned {
    fn new(settings: &Settings) -> Self {
        let memory_kib: usize = settings.number(&MEMORY);
        let model = Model::new(memory_kib * SAMPLES_PER_KIB, settings.objective, settings.seed);
        Self {
            observer: Observer::new(settings.objective, model),
            residents: Residents::new(!settings.seed),
            absent: Memo::default(),
            min_history: memory_kib * ABSENT_PER_KIB,
            newcomer: Newcomer::default(),
            awaited: Memo::default(),
            audience: None,
            member: None,
        }
    }

    #[inline(always)]
    fn sharing(&self) -> Option<&Member> {
        sharing(&self.member, &self.audience)
    }

    /// Counts a request for a resident, or else for the newcomer.
    #[inline(always)]
    fn observe(&mut self, tag: u32, slot: Option<Slot>, request: &Request) {
        let Self { observer, residents, newcomer, member, audience, .. } = self;
        let holding =
            Occupancy { residents: residents.len(), reach: residents.reach(&observer.model) };
        let entry = slot.map_or(&mut newcomer.entry, |slot| residents.get_mut(slot));
        observer.note_fetch_time(request);
        if let (Some(member), Some(audience)) = (member.as_mut(), audience.as_mut()) {
            member.observe(audience, observer, (tag, entry), request, holding);
        }
        if sharing(member, audience).is_none() {
            observer.learn(tag, entry, request, slot.is_some(), holding.reach);
        } else {
            observer.follow_lru(tag, request, slot.is_some(), holding.residents);
        }
        (entry.value, entry.edition) = (observer.value(request), 0);
    }

    /// Describes an object that is stored apart from any request, or else a key of unknown size.
    fn describe(&self, request: Option<&Request>) -> Context {
        match self.sharing() {
            Some(member) => member.describe(request),
            None => self.observer.traffic.describe(request),
        }
    }

    /// A copy of a resident's entry, with all that the fleet knows of it.
    fn current(&self, slot: Slot) -> Entry {
        let mut entry = self.residents.get(slot);
        if let Some((member, tag)) = self.sharing().zip(self.residents.tag(slot)) {
            member.refresh(&self.observer.model, |refresh| refresh(tag, &mut entry));
        }
        entry
    }

    #[inline]
    fn max_history(&self) -> usize {
        self.min_history.max(self.residents.len())
    }

    #[inline]
    fn remember(&mut self, tag: u32, past: Past) {
        if self.sharing().is_none() {
            self.absent.put(tag, past, self.max_history());
        }
    }

    /// Makes a key the newcomer, in place of the last, and takes its past out of the history.
    #[inline(always)]
    fn replace_newcomer(&mut self, tag: u32) -> Option<Past> {
        let last = std::mem::replace(&mut self.newcomer.tag, tag);
        if last != 0 {
            self.remember(last, self.newcomer.entry.past);
        }
        self.absent.take(tag)
    }

    /// Makes an object that is being stored the newcomer, whether or not it was the last miss.
    #[inline(always)]
    fn prepare(&mut self, request: &Request) {
        let tag = tag(request.fingerprint());
        if self.newcomer.tag != tag {
            self.prepare_unrequested(tag, request);
        }
        // A proxy's report of a miss may not have known the size that was stored.
        self.newcomer.entry.value = self.observer.value(request);
    }

    /// Makes a key the newcomer when its store does not follow straight on its miss.
    #[inline(never)]
    fn prepare_unrequested(&mut self, tag: u32, request: &Request) {
        let own = self.replace_newcomer(tag);
        let past =
            self.sharing().and_then(|member| member.past_of(tag, &self.observer.model)).or(own);
        let context = match self.awaited.take(tag) {
            Some(context) if past.is_some() => context,
            _ => self.describe(Some(request)),
        };
        let past =
            past.unwrap_or_else(|| Past::assumed(self.observer.model.adopt(), request.count));
        self.newcomer.entry = Entry { past, context, ..Entry::default() };
    }
}

impl Policy for Learned {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.observe(tag(request.fingerprint()), Some(slot), request);
        self.residents.renew(slot, &self.observer.model);
    }

    fn miss(&mut self, request: &Request) {
        let tag = tag(request.fingerprint());
        self.newcomer.entry.past = self.replace_newcomer(tag).unwrap_or_default();
        self.observe(tag, None, request);
        if request.is_reported && request.bytes > 0 {
            self.awaited.put(tag, self.newcomer.entry.context, MAX_AWAITED_STORES);
        }
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        self.prepare(request);
        let (newcomer, model) = (&mut self.newcomer.entry, &mut self.observer.model);
        let fleet = sharing(&self.member, &self.audience);
        model.recency.room = room.whole as f32;
        let is_admitted = !model.is_trusted()
            || dispatch!(model.level, _ => self.residents.should_admit(newcomer, room, model, fleet));
        if !is_admitted {
            newcomer.past.mark(Mark::Rejected);
            self.observer.note_rejection(self.newcomer.tag);
        }
        is_admitted
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.prepare(request);
        let (Newcomer { tag, entry }, model) = (&self.newcomer, &self.observer.model);
        dispatch!(model.level, _ => self.residents.insert(slot, *tag, *entry, request.size, model));
        self.newcomer.tag = 0;
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.residents.resize(slot, request.size, self.observer.value(request));
    }

    fn remove(&mut self, slot: Slot) {
        let (tag, past) = self.residents.remove(slot);
        self.remember(tag, past);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let slot =
            self.residents.choose(&self.observer.model, sharing(&self.member, &self.audience))?;
        self.residents.get_mut(slot).past.mark(Mark::Rejected);
        self.observer.note_rejection(self.residents.tag(slot)?);
        self.remove(slot);
        Some(slot)
    }

    fn set_capacity(&mut self, bytes: u64) {
        self.observer.model.recency.room = bytes as f32;
    }

    fn set_stride(&mut self, requests: u32) {
        self.observer.model.stride = requests;
    }

    fn may_take_long(&self, requests: usize) -> bool {
        // Each request may add a resident, which raises the history's limit.
        self.absent.is_about_to_grow(self.max_history() + requests)
            || self.member.as_ref().is_some_and(|member| member.is_history_about_to_grow(requests))
    }

    fn expect(&self, key: &[u8], slot: Option<Slot>) {
        if let Some(member) = &self.member {
            member.expect(tag(fingerprint(key)));
        }
        match slot {
            Some(slot) => self.residents.prefetch(slot),
            None => self.absent.prefetch(tag(fingerprint(key))),
        }
    }

    fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        // Its tag has arrived by now, and says where its past will go.
        if let Some(tag) = previous.and_then(|slot| self.residents.tag(slot)) {
            self.absent.prefetch(tag);
        }
        self.residents.victim_after(previous)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        by_score(
            self.residents
                .slots()
                .map(|slot| (self.current(slot).worth(&self.observer.model).into(), slot)),
        )
    }

    fn ahead_of(&self, slot: Slot, stride: usize, _now_ms: u64) -> Order<'_> {
        let worth = |slot| self.current(slot).worth(&self.observer.model);
        let own = worth(slot);
        let is_ahead =
            move |&other: &Slot| worth(other).total_cmp(&own).then(other.cmp(&slot)).is_lt();
        Box::new(self.residents.slots().step_by(stride).filter(is_ahead))
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        let (tag, model) = (tag(fingerprint(key)), &self.observer.model);
        let entry = slot
            .map(|slot| self.current(slot))
            .or((self.newcomer.tag == tag).then_some(self.newcomer.entry));
        let own = entry.map(|entry| entry.past).or_else(|| self.absent.get(tag));
        let of_fleet = self.member.as_ref().and_then(|member| member.past_of(tag, model));
        let past = if self.sharing().is_some() { of_fleet.or(own) } else { own.or(of_fleet) };
        let return_chance = past.and_then(|past| {
            // The size of an absent object is not kept, so its inputs lack that.
            let context = entry.map_or_else(|| self.describe(None), |entry| entry.context);
            model.return_chance(&context, &past)
        });
        Recall { requests: past.map(|past| past.count()), return_chance }
    }

    fn join_fleet(&mut self, demand: Arc<Demand>, name: &str) {
        let member = self.member.insert(Member::new(demand, name));
        self.audience.get_or_insert_with(|| member.start(&mut self.observer));
    }

    fn leave_fleet(&mut self) {
        let member = self.member.take();
        if self.audience.take().is_some_and(|audience| audience.is_shared) {
            let traffic = member.map(|member| member.traffic()).unwrap_or_default();
            self.observer.carry_on_alone(&traffic);
        }
    }

    fn shares_demand(&self) -> bool {
        self.sharing().is_some()
    }

    fn spare_bytes(&self) -> u64 {
        let allowed = ((self.min_history / ABSENT_PER_KIB) as u64) << 10;
        self.sharing().map_or(0, |_| allowed.saturating_sub(self.absent.memory_bytes()))
    }

    fn take_byte_score(&mut self) -> Option<ByteScore> {
        Some(std::mem::take(&mut self.observer.model.recency.byte_score))
    }

    fn lean_toward_lru(&mut self, weight: f32) {
        self.observer.model.recency.min_lru_weight = weight;
    }

    fn state_version(&self) -> u32 {
        fleet::STATE_VERSION
    }

    fn health(&self) -> Option<Health> {
        Some(self.observer.model.health())
    }
}
