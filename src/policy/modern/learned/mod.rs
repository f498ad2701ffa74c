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
//! about ten candidates per eviction. `docs/learned.md` has the reasons behind the parts.

mod by_size;
mod features;
mod horizon;
mod math;
mod model;
mod network;
mod residents;
mod samples;
#[cfg(test)]
mod tests;

use fearless_simd::dispatch;

use crate::policy::{Health, prelude::*, spec::MEMORY};
use features::{Past, Traffic};
use math::log2;
use model::Model;
use residents::{Entry, Residents};

pub const SPEC: Spec = Spec {
    name: "learned",
    family: Family::Modern,
    summary: "Learns when each object will return, and evicts the worst bet per byte",
    params: &[MEMORY],
    footprint: Footprint::per_resident(190).plus_kib(192),
    build: |settings| Box::new(Learned::new(settings)),
};

/// What `memory_kib` buys.
const SAMPLES_PER_KIB: usize = 10;
const ABSENT_PER_KIB: usize = 8;
const ABSENT_PER_RESIDENT: usize = 2;

#[derive(Serialize, Deserialize)]
struct Learned {
    objective: Objective,
    model: Model,
    traffic: Traffic,
    residents: Residents,
    /// The pasts of keys that are not resident.
    absent: Memo<Past>,
    least_absent: usize,
    /// The last miss, which is usually stored next.
    newcomer: Option<Entry>,
    /// A moving average, which stands in for a fetch time that is not known.
    fetch_ms: f32,
}

impl Learned {
    fn new(settings: &Settings) -> Self {
        let memory_kib: usize = settings.number(&MEMORY);
        Self {
            objective: settings.objective,
            model: Model::new(memory_kib * SAMPLES_PER_KIB, settings.seed),
            traffic: Traffic::default(),
            residents: Residents::new(!settings.seed),
            absent: Memo::default(),
            least_absent: memory_kib * ABSENT_PER_KIB,
            newcomer: None,
            fetch_ms: 1.0,
        }
    }

    /// The logarithm of what a hit is worth per byte.
    #[inline(always)]
    fn value(&self, request: &Request) -> f32 {
        let hit = match self.objective {
            Objective::Hits => 1.0,
            Objective::Bytes => request.bytes.max(1) as f32,
            Objective::Latency if request.fetch_ms == 0 => self.fetch_ms,
            Objective::Latency => request.fetch_ms as f32,
        };
        log2(hit / request.size as f32)
    }

    /// Counts a request for a key with this past, and learns from it.
    #[inline]
    fn observe(&mut self, tag: u32, mut past: Past, request: &Request) -> Entry {
        if request.fetch_ms > 0 {
            self.fetch_ms += (request.fetch_ms as f32 - self.fetch_ms) / 256.0;
        }
        dispatch!(self.model.level, _ => {
            past.visit(self.model.tick(), self.model.horizon.octaves());
            let inputs = self.traffic.observe(request, &past);
            self.model.learn(tag, &mut past, &inputs, request.size, self.residents.reach());
            Entry::new(tag, past, inputs, self.value(request))
        })
    }

    #[inline]
    fn remember(&mut self, tag: u32, past: Past) {
        let limit = self.least_absent.max(ABSENT_PER_RESIDENT * self.residents.len());
        self.absent.put(tag, past, limit);
    }

    /// Takes a key's past out of the history, and puts the last miss back into it.
    #[inline]
    fn take_past(&mut self, tag: u32) -> Option<Past> {
        if let Some(last) = self.newcomer.take() {
            self.remember(last.tag, last.past());
        }
        self.absent.take(tag)
    }

    /// Takes the entry for an object that is being stored, whether or not it was the last miss.
    #[inline]
    fn take_newcomer(&mut self, request: &Request) -> Entry {
        let tag = tag(request.fingerprint());
        if let Some(mut entry) = self.newcomer.take_if(|entry| entry.tag == tag) {
            // A proxy's report of a miss may not have known the size that was stored.
            entry.revalue(self.value(request));
            return entry;
        }
        let past =
            self.take_past(tag).unwrap_or_else(|| Past::assumed(self.model.adopt(), request.count));
        Entry::new(tag, past, self.traffic.describe(request, &past), self.value(request))
    }
}

impl Policy for Learned {
    fn hit(&mut self, slot: Slot, request: &Request) {
        let entry = self.observe(tag(request.fingerprint()), self.residents.past(slot), request);
        self.residents.refresh(slot, &entry);
    }

    fn miss(&mut self, request: &Request) {
        let tag = tag(request.fingerprint());
        let past = self.take_past(tag).unwrap_or_default();
        self.newcomer = Some(self.observe(tag, past, request));
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        if !self.model.is_trusted() {
            return true;
        }
        let mut entry = self.take_newcomer(request);
        let worth = entry.worth(&self.model);
        self.newcomer = Some(entry);
        self.residents.would_yield(worth, room, &self.model)
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let entry = self.take_newcomer(request);
        self.residents.insert(slot, &entry, request.size);
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.residents.resize(slot, request.size, self.value(request));
    }

    fn remove(&mut self, slot: Slot) {
        let (tag, past) = self.residents.remove(slot);
        self.remember(tag, past);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        self.residents.choose(&self.model).inspect(|&slot| self.remove(slot))
    }

    fn may_take_long(&self) -> bool {
        self.absent.is_about_to_grow(ABSENT_PER_RESIDENT * self.residents.len())
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        by_score(
            self.residents
                .slots()
                .map(|slot| (self.residents.get(slot).worth(&self.model).into(), slot)),
        )
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        let tag = tag(fingerprint(key));
        let entry =
            slot.map(|slot| self.residents.get(slot)).or(self.newcomer.filter(|e| e.tag == tag));
        let past = entry.map(|entry| entry.past()).or_else(|| self.absent.get(tag));
        let return_chance = past.and_then(|past| {
            // The size of an absent object is not kept, so its inputs lack that.
            let inputs =
                entry.map_or_else(|| self.traffic.describe_past(&past), |entry| entry.inputs());
            self.model.return_chance(&inputs, past.last)
        });
        Recall { requests: past.map(|past| past.count), return_chance }
    }

    fn health(&self) -> Option<Health> {
        Some(self.model.health())
    }
}
