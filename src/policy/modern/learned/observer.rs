//! The part of `learned` that sees each request: what a hit is worth, and what there is to learn.

use fearless_simd::dispatch;
use serde::{Deserialize, Serialize};

use super::{
    entry::Entry, features::Traffic, math::log2, model::Model, past::Mark, recency::Visit,
};
use crate::{
    base::{Memo, since},
    policy::{Objective, Request},
};

/// The keys whose last request a member remembers. LRU may hold more than the member does.
const OWN_VISITS_PER_RESIDENT: usize = 3;
const MIN_OWN_VISITS: usize = 16_384;

/// A key's last request at this cache.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct LastVisit {
    at: u32,
    was_rejected: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Observer {
    pub(super) objective: Objective,
    pub model: Model,
    pub traffic: Traffic,
    /// A moving average, which stands in for a fetch time that is not known.
    fetch_ms: f32,
    /// Empty unless it shares a fleet's demand.
    #[serde(deserialize_with = "since::<4, _, _>")]
    own_visits: Memo<LastVisit>,
}

impl Observer {
    pub fn new(objective: Objective, model: Model) -> Self {
        Self {
            objective,
            model,
            traffic: Traffic::default(),
            fetch_ms: 1.0,
            own_visits: Memo::default(),
        }
    }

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
    pub fn value(&self, request: &Request) -> f32 {
        log2(self.gain(request) / request.size as f32)
    }

    #[inline(always)]
    pub fn note_fetch_time(&mut self, request: &Request) {
        if request.fetch_ms > 0 {
            self.fetch_ms += (request.fetch_ms as f32 - self.fetch_ms) / 256.0;
        }
    }

    #[inline(always)]
    fn visit(&self, last: Option<LastVisit>, request: &Request, is_hit: bool) -> Visit {
        let space = request.space as f32;
        Visit {
            now: self.model.now(),
            last: last.map(|last| last.at),
            space,
            value: self.gain(request),
            bytes: request.bytes as f32 * (space / request.size as f32),
            is_hit,
            is_refetch: is_hit && request.must_miss,
            was_rejected: last.is_some_and(|last| last.was_rejected),
        }
    }

    /// Follows LRU for a member that shares its fleet's demand, whose pasts do not say what was requested here.
    /// Only the balanced objective needs that enough to pay for it.
    pub fn follow_lru(&mut self, tag: u32, request: &Request, is_hit: bool, residents: usize) {
        if self.objective != Objective::Balanced {
            return;
        }
        let visit = self.visit(self.own_visits.get(tag), request, is_hit);
        self.model.recency.observe(&visit);
        let limit = MIN_OWN_VISITS.max(OWN_VISITS_PER_RESIDENT * residents);
        self.own_visits.put(tag, LastVisit { at: visit.now, was_rejected: false }, limit);
    }

    /// Notes that the policy has evicted a key, or turned it away.
    #[inline]
    pub fn note_rejection(&mut self, tag: u32) {
        if self.own_visits.get(tag).is_some() {
            self.own_visits.get_or_default(tag, 0).was_rejected = true;
        }
    }

    /// Counts a request in its key's entry, and learns from it.
    #[inline(always)]
    pub fn learn(
        &mut self,
        tag: u32,
        entry: &mut Entry,
        request: &Request,
        is_hit: bool,
        reach: f32,
    ) {
        let now = self.model.tick();
        let last = (entry.past.count() > 0).then_some(LastVisit {
            at: entry.past.last,
            was_rejected: entry.past.has(Mark::Rejected),
        });
        let visit = self.visit(last, request, is_hit);
        dispatch!(self.model.level, _ => {
            self.model.recency.observe(&visit);
            self.model.note_return(tag, &entry.past);
            entry.past.visit(now, self.model.horizon.octaves());
            entry.context = self.traffic.observe(request, &entry.past);
            self.model.learn(tag, entry, request.size, reach);
        });
    }

    /// Goes on from where a fleet's model stands, which was trained on this traffic.
    pub fn carry_on_alone(&mut self, traffic: &Traffic) {
        self.traffic.clone_from(traffic);
        self.own_visits = Memo::default();
        self.model.resume_training();
    }
}

pub(super) const ABSENT_PER_KIB: usize = 8;
