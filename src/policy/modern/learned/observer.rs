//! The part of `learned` that sees each request: what a hit is worth, and what there is to learn.

use fearless_simd::dispatch;
use serde::{Deserialize, Serialize};

use super::{
    entry::Entry, features::Traffic, math::log2, model::Model, past::Mark, recency::Visit,
};
use crate::policy::{Objective, Request};

#[derive(Serialize, Deserialize)]
pub struct Observer {
    objective: Objective,
    pub model: Model,
    pub traffic: Traffic,
    /// A moving average, which stands in for a fetch time that is not known.
    fetch_ms: f32,
}

impl Observer {
    pub fn new(objective: Objective, model: Model) -> Self {
        Self { objective, model, traffic: Traffic::default(), fetch_ms: 1.0 }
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
        let visit = Visit {
            now: self.model.tick(),
            last: (entry.past.count() > 0).then_some(entry.past.last),
            space: request.space as f32,
            value: self.gain(request),
            is_hit,
            was_rejected: entry.past.has(Mark::Rejected),
        };
        dispatch!(self.model.level, _ => {
            self.model.recency.observe(&visit);
            self.model.note_return(tag, &entry.past);
            entry.past.visit(visit.now, self.model.horizon.octaves());
            entry.context = self.traffic.observe(request, &entry.past);
            self.model.learn(tag, entry, request.size, reach);
        });
    }

    /// Goes on from where a fleet's model stands, which was trained on this traffic.
    pub fn carry_on_alone(&mut self, traffic: &Traffic) {
        self.traffic.clone_from(traffic);
        self.model.resume_training();
    }
}
