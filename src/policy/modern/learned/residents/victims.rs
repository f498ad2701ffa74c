//! Finds the next victim among a search's candidates.

use fearless_simd::dispatch;

use super::{
    Member, Model, Residents, Role,
    search::{
        ARRIVALS, Candidate, DRAWN_BY_ARRIVAL, DRAWN_BY_REVIEW, DRAWN_BY_SIZE, FULL_SEARCH_SHARE,
        IDLE_EVICTIONS, LONGEST_ROUND, REQUESTS_PER_EVICTION, RESIDENTS_PER_ROUND, RUNNERS_UP,
        Search,
    },
};
use crate::policy::{Slot, modern::learned::model::PREDICTIONS_AT_ONCE};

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
