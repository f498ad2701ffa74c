//! `learned`: keeping an object is a bet, so evict the worst one.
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
mod horizon;
mod math;
mod model;
mod network;
mod optimizer;
mod pace;
mod past;
mod recency;
mod residents;
mod samples;
#[cfg(test)]
mod tests;
mod whitening;

use fearless_simd::dispatch;

use crate::{
    base::{changed, since},
    policy::{
        Health,
        prelude::*,
        spec::{MEMORY, OBJECTIVE},
    },
};
use entry::Entry;
use features::{Context, Traffic};
use math::log2;
use model::Model;
use past::{Mark, Past};
use recency::Visit;
use residents::{Residents, v1};

pub const SPEC: Spec = Spec {
    name: "learned",
    family: Family::Modern,
    summary: "Learns when each object will return, and evicts the worst bet per byte",
    params: &[MEMORY, OBJECTIVE],
    footprint: Footprint::per_resident(108).plus_kib(200),
    build: |settings| Box::new(Learned::new(settings)),
};

/// What `memory_kib` buys.
const SAMPLES_PER_KIB: usize = 10;
const ABSENT_PER_KIB: usize = 8;
/// Reported misses whose inputs are kept for a later store.
const AWAITED: usize = 1024;

#[derive(Serialize, Deserialize)]
struct Learned {
    observer: Observer,
    #[serde(deserialize_with = "changed::<2, v1::Residents, _, _>")]
    residents: Residents,
    /// The pasts of keys that are not resident.
    #[serde(deserialize_with = "changed::<2, v1::Absent, _, _>")]
    absent: Memo<Past>,
    least_absent: usize,
    #[serde(deserialize_with = "changed::<2, v1::LastMiss, _, _>")]
    newcomer: Newcomer,
    /// What was seen at each recent miss that a proxy reported, since its store may come after others.
    #[serde(deserialize_with = "since::<2, _, _>")]
    awaited: Memo<Context>,
}

/// The last miss, which is usually stored next.
#[derive(Default, Serialize, Deserialize)]
struct Newcomer {
    /// Zero for no key at all.
    tag: u32,
    entry: Entry,
}

/// All that learns from requests.
#[derive(Serialize, Deserialize)]
struct Observer {
    objective: Objective,
    model: Model,
    traffic: Traffic,
    /// A moving average, which stands in for a fetch time that is not known.
    fetch_ms: f32,
}

impl Observer {
    /// What a hit is worth.
    #[inline(always)]
    fn gain(&self, request: &Request) -> f32 {
        match self.objective {
            Objective::Hits => 1.0,
            Objective::Bytes => request.bytes.max(1) as f32,
            Objective::Latency if request.fetch_ms == 0 => self.fetch_ms,
            Objective::Latency => request.fetch_ms as f32,
            Objective::Balanced => request.balanced_cost(),
        }
    }

    /// The logarithm of that per byte.
    #[inline(always)]
    fn value(&self, request: &Request) -> f32 {
        log2(self.gain(request) / request.size as f32)
    }

    /// Counts a request in its key's entry, and learns from it.
    #[inline(always)]
    fn observe(
        &mut self,
        tag: u32,
        entry: &mut Entry,
        request: &Request,
        is_hit: bool,
        reach: f32,
    ) {
        if request.fetch_ms > 0 {
            self.fetch_ms += (request.fetch_ms as f32 - self.fetch_ms) / 256.0;
        }

        let visit = Visit {
            now: self.model.tick(),
            last: (entry.past.count() > 0).then_some(entry.past.last),
            space: request.space as f32,
            value: self.gain(request),
            is_hit,
            was_given_up: entry.past.has(Mark::GivenUp),
        };
        dispatch!(self.model.level, _ => {
            self.model.recency.observe(&visit);
            self.model.note_return(tag, &entry.past);
            entry.past.visit(visit.now, self.model.horizon.octaves());
            entry.context = self.traffic.observe(request, &entry.past);
            self.model.learn(tag, entry, request.size, reach);
        });
        (entry.value, entry.edition) = (self.value(request), 0);
    }
}

impl Learned {
    fn new(settings: &Settings) -> Self {
        let memory_kib: usize = settings.number(&MEMORY);
        let model = Model::new(memory_kib * SAMPLES_PER_KIB, settings.objective, settings.seed);
        Self {
            observer: Observer {
                objective: settings.objective,
                model,
                traffic: Traffic::default(),
                fetch_ms: 1.0,
            },
            residents: Residents::new(!settings.seed),
            absent: Memo::default(),
            least_absent: memory_kib * ABSENT_PER_KIB,
            newcomer: Newcomer::default(),
            awaited: Memo::default(),
        }
    }

    #[inline]
    fn most_absent(&self) -> usize {
        self.least_absent.max(self.residents.len())
    }

    #[inline]
    fn remember(&mut self, tag: u32, past: Past) {
        self.absent.put(tag, past, self.most_absent());
    }

    /// Makes a key the newcomer, in place of the last, and takes its past out of the history.
    #[inline(always)]
    fn welcome(&mut self, tag: u32) -> Option<Past> {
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
            self.introduce(tag, request);
        }
        // A proxy's report of a miss may not have known the size that was stored.
        self.newcomer.entry.value = self.observer.value(request);
    }

    /// Welcomes a key that is stored apart from any request for it.
    #[inline(never)]
    fn introduce(&mut self, tag: u32, request: &Request) {
        let past = self.welcome(tag);
        let context = self.awaited.take(tag).filter(|_| past.is_some());
        let past =
            past.unwrap_or_else(|| Past::assumed(self.observer.model.adopt(), request.count));
        let context = context.unwrap_or_else(|| self.observer.traffic.describe(request));
        self.newcomer.entry = Entry { past, context, ..Entry::default() };
    }
}

impl Policy for Learned {
    fn hit(&mut self, slot: Slot, request: &Request) {
        let (tag, reach) = (tag(request.fingerprint()), self.residents.reach(&self.observer.model));
        self.observer.observe(tag, self.residents.get_mut(slot), request, true, reach);
        self.residents.renew(slot, &self.observer.model);
    }

    fn miss(&mut self, request: &Request) {
        self.newcomer.entry.past = self.welcome(tag(request.fingerprint())).unwrap_or_default();
        let Newcomer { tag, entry } = &mut self.newcomer;
        let reach = self.residents.reach(&self.observer.model);
        self.observer.observe(*tag, entry, request, false, reach);
        if request.is_reported && request.bytes > 0 {
            self.awaited.put(*tag, entry.context, AWAITED);
        }
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        self.prepare(request);
        let (newcomer, model) = (&mut self.newcomer.entry, &mut self.observer.model);
        model.recency.room = room.whole as f32;
        let is_admitted = !model.is_trusted()
            || dispatch!(model.level, _ => self.residents.would_yield(newcomer, room, model));
        if !is_admitted {
            newcomer.past.mark(Mark::GivenUp);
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
        let slot = self.residents.choose(&self.observer.model)?;
        self.residents.get_mut(slot).past.mark(Mark::GivenUp);
        self.remove(slot);
        Some(slot)
    }

    fn set_capacity(&mut self, bytes: u64) {
        self.observer.model.recency.room = bytes as f32;
    }

    fn set_stride(&mut self, requests: u32) {
        self.observer.model.stride = requests;
    }

    fn may_take_long(&self) -> bool {
        self.absent.is_about_to_grow(self.most_absent())
    }

    fn expect(&self, key: &[u8], slot: Option<Slot>) {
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
                .map(|slot| (self.residents.get(slot).worth(&self.observer.model).into(), slot)),
        )
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        let tag = tag(fingerprint(key));
        let entry = slot
            .map(|slot| self.residents.get(slot))
            .or((self.newcomer.tag == tag).then_some(self.newcomer.entry));
        let past = entry.map(|entry| entry.past).or_else(|| self.absent.get(tag));
        let return_chance = past.and_then(|past| {
            // The size of an absent object is not kept, so its inputs lack that.
            let context = entry
                .map_or_else(|| self.observer.traffic.describe_unknown(), |entry| entry.context);
            self.observer.model.return_chance(&context, &past)
        });
        Recall { requests: past.map(|past| past.count()), return_chance }
    }

    fn state_version(&self) -> u32 {
        2
    }

    fn health(&self) -> Option<Health> {
        Some(self.observer.model.health())
    }
}
