//! The search for the resident that is worth least.
//!
//! Scoring a candidate is mostly waiting for memory. So candidates are drawn for a round of evictions
//! at once, in passes whose reads do not depend on each other.

use serde::{Deserialize, Serialize};

use crate::policy::{Slot, modern::learned::math::follow, parts::Random};

/// The recent arrivals that are watched. Many lose their worth within moments.
pub(super) const ARRIVALS: usize = 1024;
/// Candidates for each eviction. The last two kinds are drawn blind, to catch wrong review dates.
pub(super) const DRAWN_BY_REVIEW: usize = 2;
pub(super) const DRAWN_BY_SIZE: f32 = 4.0;
pub(super) const DRAWN_BY_ARRIVAL: f32 = 2.0;
/// A blind draw is a *find* if it is this many octaves below the price. Nearer ones would save little.
const FIND_MARGIN: f32 = 0.25;
/// While there are no finds, a round draws blind as if it had only this many evictions.
pub(super) const IDLE_EVICTIONS: f32 = 1.6;
/// The share of finds at which a round draws blind for each of its evictions.
pub(super) const FULL_SEARCH_SHARE: f32 = 0.1;
/// Candidates that carry over to the next round.
pub(super) const RUNNERS_UP: usize = 16;
/// A round has one eviction for each so many residents.
pub(super) const RESIDENTS_PER_ROUND: usize = 256;
pub(super) const LONGEST_ROUND: usize = 16;
/// A round also ends after this many requests for each of its evictions, since scores go stale.
pub(super) const REQUESTS_PER_EVICTION: usize = 6;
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
    pub(super) evictions_left: usize,
    pub(super) drawn_at: u32,
    pub(super) arrivals: Vec<Slot>,
    pub(super) arrived: usize,
    /// A moving average of the highest worth that a round gives up, and the rounds in it.
    pub price: f32,
    rounds: f32,
    /// Moving averages: the share of blind draws that are finds, and the age of victims.
    pub(super) find_share: f32,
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
    pub(super) fn count_finds(&mut self, blind_from: usize) {
        let (blind, bar) =
            (&self.candidates[blind_from..], Candidate::new(self.price - FIND_MARGIN, 0));
        let finds = blind.iter().filter(|&&candidate| candidate < bar).count();
        follow(&mut self.find_share, finds as f32 / blind.len().max(1) as f32, 1.0 / PRICE_ROUNDS);
    }

    pub(super) fn open_round(&mut self, evictions: usize, now: u32) {
        (self.evictions_left, self.drawn_at) = (evictions, now);
        let highest = self.candidates.len().saturating_sub(evictions);
        if let Some(highest) = self.candidates.get(highest) {
            self.rounds = (self.rounds + 1.0).min(PRICE_ROUNDS);
            follow(&mut self.price, highest.worth(), 1.0 / self.rounds);
        }
    }
}
