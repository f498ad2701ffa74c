//! The residents, in columns by slot.

mod admission;
mod by_size;
mod reviews;
mod search;

use serde::{Deserialize, Serialize};

use super::{
    features::Past,
    math::at_most,
    model::Model,
    standing::{Entry, Record, Standing},
};
use crate::policy::{Slot, parts::Column};
use by_size::{BySize, Place};
use reviews::Reviews;
use search::Search;

/// Requests for each resident between a hit and its review. Hot objects are thus never scored.
const LEAVE_AFTER_HIT: f32 = 0.25;
/// That leave grows with the root of the object's frequency, up to this many times.
const MOST_LEAVES: f32 = 8.0;

#[derive(Serialize, Deserialize)]
pub struct Residents {
    standings: Column<Standing>,
    records: Column<Record>,
    /// Each one's tag, and its place in `by_size`.
    listings: Column<(u32, Place)>,
    by_size: BySize,
    reviews: Reviews,
    len: usize,
    search: Search,
}

impl Residents {
    pub fn new(seed: u64) -> Self {
        let (standings, records, listings, by_size, reviews) = Default::default();
        Self { standings, records, listings, by_size, reviews, len: 0, search: Search::new(seed) }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// About the age to which this cache holds objects.
    #[inline]
    pub fn reach(&self, model: &Model) -> f32 {
        self.search.victim_age.max(2.0 * self.turn(model))
    }

    /// The time that one request for each resident takes.
    #[inline]
    fn turn(&self, model: &Model) -> f32 {
        self.len as f32 * model.stride as f32
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + '_ {
        (0..self.reviews.slot_limit()).filter(|&slot| self.standings[slot].is_resident)
    }

    pub fn get(&self, slot: Slot) -> Entry {
        Entry {
            record: self.records[slot],
            standing: self.standings[slot],
            tag: self.listings[slot].0,
        }
    }

    /// Any slot will do.
    #[inline]
    pub fn tag(&self, slot: Slot) -> Option<u32> {
        self.listings.get(slot).map(|&(tag, _)| tag)
    }

    #[inline]
    pub fn record_mut(&mut self, slot: Slot) -> &mut Record {
        &mut self.records[slot]
    }

    /// Gives a resident the standing of a new request.
    #[inline]
    pub fn renew(&mut self, slot: Slot, standing: Standing, model: &Model) {
        self.standings[slot] = standing;
        let leaves = at_most(self.records[slot].past.frequency().sqrt(), MOST_LEAVES);
        self.reviews.set(slot, model.now(), leaves * LEAVE_AFTER_HIT * self.turn(model));
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: Slot, entry: &mut Entry, size: u64, model: &Model) {
        // An object that was not weighed against others has no curve yet, and is due at once.
        let leave = if entry.standing.is_stale(model) {
            0.0
        } else {
            let worth = entry.worth(model);
            entry.standing.leave(worth, self.search.price, self.reach(model), model)
        };
        self.reviews.set(slot, model.now(), leave);
        self.records.set(slot, entry.record);
        self.standings.set(slot, entry.standing);
        self.listings.set(slot, (entry.tag, self.by_size.insert(slot, size)));
        self.len += 1;
        self.search.watch(slot);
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

    #[inline(always)]
    fn unlist(&mut self, slot: Slot) {
        let (_, place) = self.listings[slot];
        if let Some(moved) = self.by_size.remove(place) {
            self.listings[moved].1 = place;
        }
    }

    /// Starts to fetch what a request for a resident reads.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        self.records.prefetch(slot);
        self.standings.prefetch(slot);
    }
}
