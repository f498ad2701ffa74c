//! The residents, and the search for the one that is worth least.
//!
//! Scoring a candidate is mostly waiting for memory. So candidates are drawn for a round of evictions
//! at once, in passes whose reads do not depend on each other.

use serde::{Deserialize, Serialize};

use super::{
    by_size::{BySize, Place},
    features::{Inputs, Past},
    horizon::Curve,
    math::log2,
    model::Model,
};
use crate::policy::{
    Room, Slot,
    parts::{Column, Random, fill, touch},
};

/// The recent arrivals that are watched. Many lose their worth within moments.
const ARRIVALS: usize = 1024;
/// Candidates for each eviction.
const DRAWN_BY_SIZE: usize = 4;
const DRAWN_BY_COUNT: usize = 1;
const DRAWN_BY_ARRIVAL: usize = 2;
/// Candidates that carry over to the next round.
const RUNNERS_UP: usize = 16;
/// A round has one eviction for each so many residents.
const RESIDENTS_PER_ROUND: usize = 256;
const LONGEST_ROUND: usize = 16;
/// A round also ends after this many requests for each of its evictions, since scores go stale.
const REQUESTS_PER_EVICTION: usize = 6;

/// All that scoring reads, in half a cache line.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(32))]
pub struct Standing {
    curve: Curve,
    /// The logarithm of a hit's value per byte.
    pub value: f32,
    last: u32,
    /// The edition of the model that gave the curve, or 0 if there is no curve yet.
    edition: u16,
    is_resident: bool,
    is_candidate: bool,
}

/// What a request reads and a prediction needs, in one cache line.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(64))]
pub struct Record {
    pub past: Past,
    pub inputs: Inputs,
}

impl Standing {
    #[inline]
    pub fn new(last: u32, value: f32) -> Self {
        Self { value, last, is_resident: true, ..Self::default() }
    }

    #[inline]
    fn worth(&mut self, record: &Record, model: &Model) -> f32 {
        let age = model.now().wrapping_sub(self.last);
        if !model.is_trusted() {
            // Requests per unit of age and size, much as GDSF ranks them.
            return self.value + log2(record.past.frequency() / (age as f32 + 1.0));
        }
        if self.edition != model.edition {
            (self.curve, self.edition) = (model.curve(&record.inputs), model.edition);
        }
        self.value + self.curve.at(model.horizon.position(age))
    }
}

/// One key as of its last request.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Entry {
    pub record: Record,
    pub standing: Standing,
    /// Zero for no key at all.
    pub tag: u32,
}

impl Entry {
    /// The logarithm of what keeping the object is worth now.
    pub fn worth(&mut self, model: &Model) -> f32 {
        self.standing.worth(&self.record, model)
    }
}

/// A worth and a slot, in one integer that sorts by worth.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Candidate(u64);

impl Candidate {
    #[inline]
    fn new(worth: f32, slot: Slot) -> Self {
        // Logarithms stay far above -512, and positive floats sort as their bits do.
        Self(u64::from((worth + 512.0).to_bits()) << 32 | u64::from(slot))
    }

    fn slot(self) -> Slot {
        self.0 as Slot
    }
}

#[derive(Serialize, Deserialize)]
pub struct Residents {
    standings: Column<Standing>,
    records: Column<Record>,
    listings: Column<(u32, Place)>,
    by_size: BySize,
    len: usize,
    /// One more than the highest slot in use so far.
    slot_limit: usize,
    arrivals: Vec<Slot>,
    arrived: usize,
    /// The least worth last. One that has left or been requested since has lost its flag.
    candidates: Vec<Candidate>,
    /// Evictions that the candidates are still good for, and when they were drawn.
    round: (usize, u32),
    /// A moving average.
    victim_age: f32,
    random: Random,
    #[serde(skip)]
    drawn: Vec<Slot>,
}

impl Residents {
    pub fn new(seed: u64) -> Self {
        Self {
            standings: Column::default(),
            records: Column::default(),
            listings: Column::default(),
            by_size: BySize::default(),
            len: 0,
            slot_limit: 0,
            arrivals: Vec::new(),
            arrived: 0,
            candidates: Vec::new(),
            round: (0, 0),
            victim_age: 0.0,
            random: Random::new(seed),
            drawn: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// About the age to which this cache holds objects.
    #[inline]
    pub fn reach(&self) -> f32 {
        self.victim_age.max(2.0 * self.len as f32)
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        (0..self.slot_limit as Slot).filter(|&slot| self.standings[slot].is_resident)
    }

    pub fn get(&self, slot: Slot) -> Entry {
        Entry {
            record: self.records[slot],
            standing: self.standings[slot],
            tag: self.listings[slot].0,
        }
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> (&mut Record, &mut Standing) {
        (&mut self.records[slot], &mut self.standings[slot])
    }

    #[inline]
    pub fn insert(&mut self, slot: Slot, entry: &Entry, size: u64) {
        self.records.set(slot, entry.record);
        self.standings.set(slot, entry.standing);
        self.listings.set(slot, (entry.tag, self.by_size.insert(slot, size)));
        self.len += 1;
        self.slot_limit = self.slot_limit.max(slot as usize + 1);
        match self.arrivals.get_mut(self.arrived % ARRIVALS) {
            Some(oldest) => *oldest = slot,
            None => self.arrivals.push(slot),
        }
        self.arrived += 1;
    }

    pub fn resize(&mut self, slot: Slot, size: u64, value: f32) {
        self.unlist(slot);
        self.listings[slot].1 = self.by_size.insert(slot, size);
        self.standings[slot].value = value;
    }

    /// Returns the key's tag and past.
    #[inline]
    pub fn remove(&mut self, slot: Slot) -> (u32, Past) {
        self.unlist(slot);
        self.standings[slot] = Standing::default();
        self.len -= 1;
        (self.listings[slot].0, self.records[slot].past)
    }

    #[inline]
    fn unlist(&mut self, slot: Slot) {
        let (_, place) = self.listings[slot];
        if let Some(moved) = self.by_size.remove(place) {
            self.listings[moved].1 = place;
        }
    }

    /// As [`crate::policy::Policy::read_ahead`].
    pub fn read_ahead(&self, hits: &[Slot], victims: &mut [Slot]) -> usize {
        touch(hits.iter().map(|&slot| self.records[slot].past.last ^ self.standings[slot].last));
        let count = fill(victims, self.candidates.iter().rev().map(|candidate| candidate.slot()));
        touch(
            victims[..count]
                .iter()
                .map(|&slot| self.records[slot].past.last ^ self.listings[slot].0),
        );
        count
    }

    /// Whether room can be made from residents that are worth less than `worth`.
    #[inline]
    pub fn would_yield(&mut self, worth: f32, room: &Room, model: &Model) -> bool {
        self.least(model);
        let limit = Candidate::new(worth, 0);
        let live = self.candidates.iter().rev().filter(|c| self.standings[c.slot()].is_candidate);
        // If it beats every candidate, there are surely more like them.
        self.candidates.first().is_none_or(|&best| best < limit)
            || room.is_made_by(live.take_while(|&&c| c < limit).map(|c| c.slot()))
    }

    /// The next victim, which the caller must remove.
    #[inline]
    pub fn choose(&mut self, model: &Model) -> Option<Slot> {
        let slot = self.least(model)?;
        self.candidates.pop();
        self.round.0 -= 1;
        let age = model.now().wrapping_sub(self.standings[slot].last) as f32;
        self.victim_age += (age - self.victim_age) / 256.0;
        Some(slot)
    }

    #[inline]
    fn least(&mut self, model: &Model) -> Option<Slot> {
        while self.candidates.pop_if(|c| !self.standings[c.slot()].is_candidate).is_some() {}
        let evictions = (self.len / RESIDENTS_PER_ROUND).clamp(1, LONGEST_ROUND);
        let is_stale =
            model.now().wrapping_sub(self.round.1) as usize > evictions * REQUESTS_PER_EVICTION;
        if self.len > 0 && (self.round.0 == 0 || is_stale || self.candidates.is_empty()) {
            self.draw(evictions);
            self.score(evictions + RUNNERS_UP, model);
            self.round = (evictions, model.now());
        }
        self.candidates.last().map(|candidate| candidate.slot())
    }

    /// Fills `drawn` with the last round's runners-up and new draws, each resident at most once.
    fn draw(&mut self, evictions: usize) {
        let Self { drawn, standings, random, .. } = self;
        drawn.clear();
        drawn.extend(self.candidates.iter().map(|candidate| candidate.slot()));
        drawn.retain(|&slot| standings[slot].is_candidate);
        let runners_up = drawn.len();
        // A small cache has few draws to find its victim in, and can afford more.
        let evictions = if evictions < 4 { 2 * evictions } else { evictions };
        self.by_size.draw(evictions * DRAWN_BY_SIZE, random, drawn);
        drawn
            .extend((0..evictions * DRAWN_BY_COUNT).map(|_| random.below(self.slot_limit) as Slot));
        drawn.extend((0..evictions * DRAWN_BY_ARRIVAL).map(|_| {
            // About uniform in the logarithm of how long ago.
            let back =
                random.below(self.arrivals.len()) >> random.below(11 - evictions.ilog2() as usize);
            self.arrivals[(self.arrived - 1 - back) % ARRIVALS]
        }));
        let mut kept = runners_up;
        for at in runners_up..drawn.len() {
            let standing = &mut standings[drawn[at]];
            drawn[kept] = drawn[at];
            kept += usize::from(standing.is_resident & !standing.is_candidate);
            standing.is_candidate = standing.is_resident;
        }
        drawn.truncate(kept);
    }

    /// Makes the `keep` lowest of `drawn` the candidates.
    fn score(&mut self, keep: usize, model: &Model) {
        let Self { drawn, standings, records, candidates, .. } = self;
        // Touching the records that will be needed lets the processor fetch them side by side.
        let stale =
            |&slot: &Slot| if standings[slot].edition == model.edition { drawn[0] } else { slot };
        touch(drawn.iter().map(|slot| records[stale(slot)].past.last));
        let score =
            |&slot: &Slot| Candidate::new(standings[slot].worth(&records[slot], model), slot);
        candidates.clear();
        candidates.extend(drawn.iter().map(score));
        if candidates.len() > keep {
            candidates.select_nth_unstable(keep);
            candidates.drain(keep..).for_each(|rest| standings[rest.slot()].is_candidate = false);
        }
        candidates.sort_unstable_by(|a, b| b.cmp(a));
    }
}
