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

mod features;
mod horizon;
mod math;
mod model;
mod network;
mod optimizer;
mod pace;
mod recency;
mod residents;
mod samples;
mod standing;
#[cfg(test)]
mod tests;
mod whitening;

use fearless_simd::dispatch;

use crate::{
    base::since,
    policy::{
        Health,
        prelude::*,
        spec::{MEMORY, OBJECTIVE},
    },
};
use features::{Inputs, Marks, Past, Traffic};
use math::log2;
use model::Model;
use recency::Visit;
use residents::Residents;
use standing::{Entry, Record, Standing};

pub const SPEC: Spec = Spec {
    name: "learned",
    family: Family::Modern,
    summary: "Learns when each object will return, and evicts the worst bet per byte",
    params: &[MEMORY, OBJECTIVE],
    footprint: Footprint::per_resident(184).plus_kib(200),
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
    residents: Residents,
    /// The pasts of keys that are not resident.
    absent: Memo<Past>,
    least_absent: usize,
    /// The last miss, which is usually stored next.
    newcomer: Entry,
    /// What was seen at each recent miss that a proxy reported, since its store may come after others.
    #[serde(deserialize_with = "since::<2, _, _>")]
    awaited: Memo<Inputs>,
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

    /// Counts a request in its key's record, and learns from it.
    #[inline(always)]
    fn observe(
        &mut self,
        tag: u32,
        record: &mut Record,
        request: &Request,
        is_hit: bool,
        reach: f32,
    ) -> Standing {
        if request.fetch_ms > 0 {
            self.fetch_ms += (request.fetch_ms as f32 - self.fetch_ms) / 256.0;
        }
        let Record { past, inputs } = record;
        let visit = Visit {
            now: self.model.tick(),
            last: (past.count > 0).then_some(past.last),
            space: request.space as f32,
            value: self.gain(request),
            is_hit,
            was_given_up: past.marks.has(Marks::GIVEN_UP),
        };
        dispatch!(self.model.level, _ => {
            self.model.recency.observe(&visit);
            past.visit(visit.now, self.model.horizon.octaves());
            *inputs = self.traffic.observe(request, past);
            self.model.learn(tag, past, inputs, request.size, reach);
        });
        Standing::new(record.past.last, self.value(request))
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
            newcomer: Entry::default(),
            awaited: Memo::default(),
        }
    }

    #[inline]
    fn most_absent(&self) -> usize {
        self.least_absent.max(self.residents.len() * 3 / 2)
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
            self.remember(last, self.newcomer.record.past);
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
        self.newcomer.standing.value = self.observer.value(request);
    }

    /// Welcomes a key that is stored apart from any request for it.
    #[inline(never)]
    fn introduce(&mut self, tag: u32, request: &Request) {
        let past = self.welcome(tag);
        let inputs = self.awaited.take(tag).filter(|_| past.is_some());
        let past =
            past.unwrap_or_else(|| Past::assumed(self.observer.model.adopt(), request.count));
        let inputs = inputs.unwrap_or_else(|| self.observer.traffic.describe(request, &past));
        self.newcomer.record = Record { past, inputs };
        self.newcomer.standing = Standing::new(past.last, 0.0);
    }
}

impl Policy for Learned {
    fn hit(&mut self, slot: Slot, request: &Request) {
        let (tag, reach) = (tag(request.fingerprint()), self.residents.reach(&self.observer.model));
        let standing =
            self.observer.observe(tag, self.residents.record_mut(slot), request, true, reach);
        self.residents.renew(slot, standing, &self.observer.model);
    }

    fn miss(&mut self, request: &Request) {
        self.newcomer.record.past = self.welcome(tag(request.fingerprint())).unwrap_or_default();
        let Entry { record, standing, tag } = &mut self.newcomer;
        let reach = self.residents.reach(&self.observer.model);
        *standing = self.observer.observe(*tag, record, request, false, reach);
        if request.is_reported && request.bytes > 0 {
            self.awaited.put(*tag, record.inputs, AWAITED);
        }
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        self.prepare(request);
        let (newcomer, model) = (&mut self.newcomer, &mut self.observer.model);
        model.recency.room = room.whole as f32;
        let is_admitted = !model.is_trusted()
            || dispatch!(model.level, _ => self.residents.would_yield(newcomer, room, model));
        if !is_admitted {
            newcomer.record.past.marks.add(Marks::GIVEN_UP);
        }
        is_admitted
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.prepare(request);
        let (newcomer, model) = (&mut self.newcomer, &self.observer.model);
        dispatch!(model.level, _ => self.residents.insert(slot, newcomer, request.size, model));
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
        self.residents.record_mut(slot).past.marks.add(Marks::GIVEN_UP);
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
            .or(Some(self.newcomer).filter(|entry| entry.tag == tag));
        let past = entry.map(|entry| entry.record.past).or_else(|| self.absent.get(tag));
        let return_chance = past.and_then(|past| {
            // The size of an absent object is not kept, so its inputs lack that.
            let inputs = entry.map_or_else(
                || self.observer.traffic.describe_past(&past),
                |entry| entry.record.inputs,
            );
            self.observer.model.return_chance(&inputs, past.last)
        });
        Recall { requests: past.map(|past| past.count), return_chance }
    }

    fn state_version(&self) -> u32 {
        2
    }

    fn health(&self) -> Option<Health> {
        Some(self.observer.model.health())
    }
}
