//! One cache's link to its fleet.
//!
//! A member keeps a clock and a model of its own, so it can leave at any time and its snapshot stands
//! alone. While it shares, that clock keeps step with the fleet's, and that model is a copy.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use fearless_simd::dispatch;

use super::{Audience, Demand, MAX_KEYS_PER_RESIDENT, Record, Shared};
use crate::{
    base::tag_of,
    policy::{
        Request,
        modern::learned::{
            Observer,
            entry::Entry,
            features::{Context, Traffic},
            model::Model,
            past::Past,
        },
    },
};

/// The steps of training after which the weights are copied again.
const COPY_EVERY_STEPS: u32 = 8;
/// A long silence must not make a member look like one with a trickle of the traffic.
const MAX_STRIDE_PER_MEMBER: usize = 4;

pub struct Member {
    demand: Arc<Demand>,
    id: u32,
    /// The fleet's time at this member's last request.
    last: Option<u32>,
    /// The edition and the steps of the fleet's model, when it was last copied.
    copied: Option<(u16, u32)>,
}

/// How much a member holds.
#[derive(Clone, Copy)]
pub struct Occupancy {
    pub residents: usize,
    pub reach: f32,
}

/// A past with its time moved from one clock to another.
fn moved(mut past: Past, from: &Model, to: &Model) -> Past {
    past.last = to.now().wrapping_sub(from.now().wrapping_sub(past.last));
    past
}

impl Member {
    pub fn new(demand: Arc<Demand>, name: &str) -> Self {
        let mut shared = demand.shared.lock();
        shared.members += 1;
        shared.learner.most_members = shared.learner.most_members.max(shared.members);
        drop(shared);
        Self { demand, id: tag_of(name.as_bytes()), last: None, copied: None }
    }

    /// A cache that has learned nothing starts with the fleet's model. Any other waits for evidence.
    pub fn start(&mut self, observer: &mut Observer) -> Audience {
        let (shared, mut audience) = (self.demand.shared.lock(), Audience::default());
        audience.is_shared = shared.learner.model.is_trusted() && !observer.model.is_trusted();
        if audience.is_shared {
            observer.model.stop_training();
            Self::copy_if_stale(&mut self.copied, &shared.learner.model, &mut observer.model);
        }
        audience
    }

    /// Counts a request in the fleet's history. If the member shares, it also brings `entry` up to date.
    pub fn observe(
        &mut self,
        audience: &mut Audience,
        observer: &mut Observer,
        (tag, entry): (u32, &mut Entry),
        request: &Request,
        holding: Occupancy,
    ) {
        let mut shared = self.demand.shared.lock();
        let Shared { history, learner, members } = &mut *shared;
        let now = learner.tick(holding.residents);
        let gap = self.last.replace(now).map(|last| now.wrapping_sub(last));
        gap.inspect(|&gap| audience.count_request(gap));
        let record = history.get_or_default(tag, learner.history_limit());
        let (was_shared, before) = (audience.is_shared, *record);
        if before.past.count() > 0 {
            audience.count_repeat(now.wrapping_sub(before.past.last), before.member != self.id);
        }
        match (was_shared, audience.is_shared) {
            (false, true) => observer.model.stop_training(),
            (true, false) => observer.carry_on_alone(&learner.traffic),
            _ => {}
        }
        let own = &mut observer.model;
        if audience.is_shared {
            own.follow_clock(gap.unwrap_or(1));
            own.stride =
                (audience.gap().round() as usize).min(MAX_STRIDE_PER_MEMBER * *members) as u32;
            learner.model.recency.room = own.recency.room;
        } else if entry.past.count() == 0 && before.member == self.id {
            entry.past = moved(before.past, &learner.model, own);
        }
        // The history may have dropped a key that this member still knows.
        let is_own_fuller = entry.past.count() > before.past.count();
        let mut past =
            if is_own_fuller { moved(entry.past, own, &learner.model) } else { before.past };
        dispatch!(own.level, _ => {
            learner.model.note_return(tag, &before.past);
            past.visit(now, learner.model.horizon.octaves());
            if audience.is_shared {
                entry.context = learner.learn(tag, &mut past, request, holding.reach);
                entry.past = moved(past, &learner.model, own);
            }
        });
        *record = Record { past, member: self.id };
        if audience.is_shared {
            Self::copy_if_stale(&mut self.copied, &learner.model, own);
        }
        self.demand.memory_bytes.store(shared.memory_bytes(), Relaxed);
    }

    fn copy_if_stale(copied: &mut Option<(u16, u32)>, fleet: &Model, own: &mut Model) {
        let is_new_edition = copied.is_none_or(|(edition, _)| edition != fleet.edition);
        if is_new_edition
            || copied.is_some_and(|(_, steps)| steps.abs_diff(fleet.steps()) >= COPY_EVERY_STEPS)
        {
            own.copy_predictor(fleet, is_new_edition);
            *copied = Some((fleet.edition, fleet.steps()));
        }
    }

    /// Starts to fetch these keys' records, so that the waits for memory overlap.
    pub fn prefetch(&self, tags: impl Iterator<Item = u32> + Clone) {
        let shared = self.demand.shared.lock();
        tags.clone().for_each(|tag| shared.history.prefetch(tag));
        tags.for_each(|tag| shared.history.prefetch_value(tag));
    }

    /// Starts to fetch the tags that a coming request will look through.
    pub fn expect(&self, tag: u32) {
        self.demand.shared.lock().history.prefetch(tag);
    }

    /// Gives each of these residents the requests that other members have had for it.
    pub fn refresh(&self, model: &Model, for_each: impl FnOnce(&mut dyn FnMut(u32, &mut Entry))) {
        let shared = self.demand.shared.lock();
        for_each(&mut |tag, entry| {
            let record = shared.history.get(tag);
            if let Some(record) = record.filter(|record| record.past.count() > entry.past.count()) {
                (entry.past, entry.edition) = (moved(record.past, &shared.learner.model, model), 0);
            }
        });
    }

    pub fn past_of(&self, tag: u32, model: &Model) -> Option<Past> {
        let shared = self.demand.shared.lock();
        Some(moved(shared.history.get(tag)?.past, &shared.learner.model, model))
    }

    /// Describes an object that is stored apart from any request, or else a key of unknown size.
    pub fn describe(&self, request: Option<&Request>) -> Context {
        self.demand.shared.lock().learner.traffic.describe(request)
    }

    pub fn is_history_about_to_grow(&self, requests: usize) -> bool {
        let shared = self.demand.shared.lock();
        let limit = shared.learner.history_limit() + requests * MAX_KEYS_PER_RESIDENT;
        shared.history.is_about_to_grow(limit)
    }

    pub fn traffic(&self) -> Traffic {
        self.demand.shared.lock().learner.traffic.clone()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.demand.shared.lock().members -= 1;
    }
}
