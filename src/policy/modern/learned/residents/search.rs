//! The search for the resident that is worth least.
//!
//! Scoring a candidate is mostly waiting for memory. So candidates are drawn for a round of evictions
//! at once, in passes whose reads do not depend on each other.

use fearless_simd::dispatch;
use serde::{Deserialize, Serialize};

use super::{
    super::{math::follow, model::PREDICTIONS_AT_ONCE},
    Member, Model, Residents, Role,
};
use crate::policy::{Slot, parts::Random};

/// The recent arrivals that are watched. Many lose their worth within moments.
const ARRIVALS: usize = 1024;
/// Candidates for each eviction. The last two kinds are drawn blind, to catch wrong review dates.
const DRAWN_BY_REVIEW: usize = 2;
const DRAWN_BY_SIZE: f32 = 4.0;
const DRAWN_BY_ARRIVAL: f32 = 2.0;
/// A blind draw is a *find* if it is this many octaves below the price. Nearer ones would save little.
const FIND_MARGIN: f32 = 0.25;
/// While there are no finds, a round draws blind as if it had only this many evictions.
const IDLE_EVICTIONS: f32 = 1.6;
/// The share of finds at which a round draws blind for each of its evictions.
const FULL_SEARCH_SHARE: f32 = 0.1;
/// Candidates that carry over to the next round.
const RUNNERS_UP: usize = 16;
/// A round has one eviction for each so many residents.
const RESIDENTS_PER_ROUND: usize = 256;
const LONGEST_ROUND: usize = 16;
/// A round also ends after this many requests for each of its evictions, since scores go stale.
const REQUESTS_PER_EVICTION: usize = 6;
/// The rounds that the price and the share of finds are averaged over.
const PRICE_ROUNDS: f32 = 32.0;

/// A worth and a slot, in one integer that sorts by worth.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Candidate(u64);

impl Candidate {
    #[inline]
    pub fn new(worth: f32, slot: Slot) -> Self {
        // Logarithms stay far above -512, and positive floats sort as their bits do.
        Self(u64::from((worth + 512.0).to_bits()) << 32 | u64::from(slot))
    }

    pub fn worth(self) -> f32 {
        f32::from_bits((self.0 >> 32) as u32) - 512.0
    }

    pub fn slot(self) -> Slot {
        self.0 as Slot
    }
}

#[derive(Serialize, Deserialize)]
pub struct Search {
    /// The least worth last. One that has left or been requested since has lost its role.
    pub candidates: Vec<Candidate>,
    /// Evictions that the candidates are still good for.
    evictions_left: usize,
    drawn_at: u32,
    arrivals: Vec<Slot>,
    arrived: usize,
    /// A moving average of the highest worth that a round gives up, and the rounds in it.
    pub price: f32,
    rounds: f32,
    /// Moving averages: the share of blind draws that are finds, and the age of victims.
    find_share: f32,
    pub victim_age: f32,
    pub random: Random,
    #[serde(skip)]
    pub drawn: Vec<Slot>,
}

impl Search {
    pub fn new(seed: u64) -> Self {
        Self {
            candidates: Vec::new(),
            evictions_left: 0,
            drawn_at: 0,
            arrivals: Vec::new(),
            arrived: 0,
            price: 0.0,
            rounds: 0.0,
            find_share: 1.0,
            victim_age: 0.0,
            random: Random::new(seed),
            drawn: Vec::new(),
        }
    }

    #[inline]
    pub fn watch(&mut self, slot: Slot) {
        match self.arrivals.get_mut(self.arrived % ARRIVALS) {
            Some(oldest) => *oldest = slot,
            None => self.arrivals.push(slot),
        }
        self.arrived += 1;
    }

    /// The candidates from `blind_from` on were drawn blind.
    fn count_finds(&mut self, blind_from: usize) {
        let (blind, bar) =
            (&self.candidates[blind_from..], Candidate::new(self.price - FIND_MARGIN, 0));
        let finds = blind.iter().filter(|&&candidate| candidate < bar).count();
        follow(&mut self.find_share, finds as f32 / blind.len().max(1) as f32, 1.0 / PRICE_ROUNDS);
    }

    fn open_round(&mut self, evictions: usize, now: u32) {
        (self.evictions_left, self.drawn_at) = (evictions, now);
        let highest = self.candidates.len().saturating_sub(evictions);
        if let Some(highest) = self.candidates.get(highest) {
            self.rounds = (self.rounds + 1.0).min(PRICE_ROUNDS);
            follow(&mut self.price, highest.worth(), 1.0 / self.rounds);
        }
    }
}

impl Residents {
    /// As [`crate::policy::Policy::victim_after`].
    #[inline]
    pub fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        let mut coming =
            self.search.candidates.iter().rev().take(self.search.evictions_left).map(|c| c.slot());
        if let Some(previous) = previous {
            coming.find(|&slot| slot == previous)?;
        }
        coming.next().inspect(|&slot| {
            self.entries.prefetch(slot);
            self.listings.prefetch(slot);
        })
    }

    /// The next victim, which the caller must remove.
    #[inline]
    pub fn choose(&mut self, model: &Model, fleet: Option<&Member>) -> Option<Slot> {
        let slot = self.least(model, fleet)?;
        self.search.candidates.pop();
        self.search.evictions_left -= 1;
        self.search.victim_age +=
            (self.entries[slot].age(model) as f32 - self.search.victim_age) / 256.0;
        Some(slot)
    }

    #[inline]
    pub(super) fn least(&mut self, model: &Model, fleet: Option<&Member>) -> Option<Slot> {
        while self.search.candidates.pop_if(|c| !self.entries[c.slot()].is_candidate()).is_some() {}
        let evictions = (self.len / RESIDENTS_PER_ROUND).clamp(1, LONGEST_ROUND);
        let is_stale = model.now().wrapping_sub(self.search.drawn_at) as usize
            > evictions * REQUESTS_PER_EVICTION * model.stride as usize;
        if self.len > 0
            && (self.search.evictions_left == 0 || is_stale || self.search.candidates.is_empty())
        {
            self.start_round(evictions, model, fleet);
        }
        self.search.candidates.last().map(|candidate| candidate.slot())
    }

    #[inline(never)]
    fn start_round(&mut self, evictions: usize, model: &Model, fleet: Option<&Member>) {
        let blind_from = dispatch!(model.level, _ => self.draw(evictions, model.now()));
        self.refresh_drawn(model, fleet);
        if model.is_trusted() {
            dispatch!(model.level, _ => self.predict_drawn(model));
        }
        dispatch!(model.level, _ => self.score(model));
        self.search.count_finds(blind_from);
        dispatch!(model.level, _ => self.keep_lowest(evictions + RUNNERS_UP, model));
        self.search.open_round(evictions, model.now());
    }

    /// Fills `drawn` with the runners-up, the reviews and the blind draws. Returns where those start.
    #[inline(always)]
    fn draw(&mut self, evictions: usize, now: u32) -> usize {
        // A small cache has few draws to find its victim in, and can afford more.
        let (evictions, effort) = match evictions {
            ..4 => (2 * evictions, 1.0),
            n => (
                n,
                (IDLE_EVICTIONS / n as f32 + self.search.find_share / FULL_SEARCH_SHARE).min(1.0),
            ),
        };
        let blind = |each: f32| (each * effort * evictions as f32).ceil() as usize;
        let Self { search, entries, reviews, .. } = self;
        let Search { drawn, candidates, arrivals, arrived, random, .. } = search;
        drawn.clear();
        drawn.extend(candidates.iter().map(|candidate| candidate.slot()));
        drawn.retain(|&slot| entries[slot].is_candidate());
        let runners_up = drawn.len();
        for _ in 0..evictions * DRAWN_BY_REVIEW {
            drawn.push(reviews.next(now));
        }
        let reviewed = drawn.len();
        self.by_size.draw(blind(DRAWN_BY_SIZE), random, drawn);
        drawn.extend((0..blind(DRAWN_BY_ARRIVAL)).map(|_| {
            // About uniform in the logarithm of how long ago.
            let back =
                random.below(arrivals.len()) >> random.below(11 - evictions.ilog2() as usize);
            arrivals[(*arrived - 1 - back) % ARRIVALS]
        }));
        drawn[runners_up..].iter().for_each(|&slot| entries.prefetch(slot));
        // Each resident at most once.
        let (mut kept, mut blind_from) = (runners_up, runners_up);
        for at in runners_up..drawn.len() {
            let role = &mut entries[drawn[at]].role;
            drawn[kept] = drawn[at];
            kept += usize::from(*role == Role::Resident);
            blind_from = if at < reviewed { kept } else { blind_from };
            *role = if *role == Role::Absent { Role::Absent } else { Role::Candidate };
        }
        drawn.truncate(kept);
        blind_from
    }

    /// Brings the curves of those drawn up to date.
    #[inline(always)]
    fn predict_drawn(&mut self, model: &Model) {
        let Self { search: Search { drawn, .. }, entries, .. } = self;
        let (mut stale, mut count) = ([0; PREDICTIONS_AT_ONCE], 0);
        for (at, &slot) in drawn.iter().enumerate() {
            stale[count] = slot;
            count += usize::from(entries[slot].is_stale(model));
            if count == stale.len() || at + 1 == drawn.len() {
                model.predict_all(entries, &stale[..std::mem::take(&mut count)]);
            }
        }
    }

    /// Makes those drawn the candidates.
    #[inline(always)]
    fn score(&mut self, model: &Model) {
        let Self { search: Search { drawn, candidates, .. }, entries, .. } = self;
        candidates.clear();
        for &slot in drawn.iter() {
            candidates.push(Candidate::new(entries[slot].worth(model), slot));
        }
    }

    /// Lets the other candidates go, each with a date for its next review.
    #[inline(always)]
    fn keep_lowest(&mut self, keep: usize, model: &Model) {
        let (price, reach) = (self.search.price, self.reach(model));
        let Self { search: Search { candidates, .. }, entries, reviews, .. } = self;
        if candidates.len() > keep {
            candidates.select_nth_unstable(keep);
            for spared in candidates.drain(keep..) {
                let entry = &mut entries[spared.slot()];
                entry.role = Role::Resident;
                let delay = entry.review_delay(spared.worth(), price, reach, model);
                reviews.set(spared.slot(), model.now(), delay);
            }
        }
        candidates.sort_unstable_by(|a, b| b.cmp(a));
    }
}
