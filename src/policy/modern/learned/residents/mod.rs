//! The residents, in columns by slot.

mod admission;
mod by_size;
mod reviews;
mod search;
pub mod v1;
mod victims;

use serde::{Deserialize, Serialize};

use super::{
    entry::{Entry, Role},
    fleet::Member,
    math::at_most,
    model::Model,
    past::Past,
};
use crate::policy::{Slot, parts::Column};
use by_size::BySize;
use reviews::Reviews;
use search::Search;

/// Requests for each resident between a hit and its review. Hot objects are thus never scored.
const REVIEW_DELAY_AFTER_HIT: f32 = 0.25;
/// That delay grows with the root of the object's frequency, up to this many times.
const MAX_DELAY_FACTOR: f32 = 8.0;

#[derive(Serialize, Deserialize)]
pub struct Residents {
    entries: Column<Entry>,
    /// Each one's tag, and its place in `by_size`.
    listings: Column<(u32, u32)>,
    by_size: BySize,
    reviews: Reviews,
    len: usize,
    search: Search,
}

impl Residents {
    pub fn new(seed: u64) -> Self {
        let (entries, listings, by_size, reviews) = Default::default();
        Self { entries, listings, by_size, reviews, len: 0, search: Search::new(seed) }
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
        (0..self.reviews.slot_limit()).filter(|&slot| self.entries[slot].role != Role::Absent)
    }

    pub fn get(&self, slot: Slot) -> Entry {
        self.entries[slot]
    }

    /// A resident's tag. The slot may be vacant or out of range.
    #[inline]
    pub fn tag(&self, slot: Slot) -> Option<u32> {
        self.listings.get(slot).map(|&(tag, _)| tag)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot]
    }

    /// Puts off the review of a resident that has just been requested.
    #[inline]
    pub fn renew(&mut self, slot: Slot, model: &Model) {
        self.entries[slot].role = Role::Resident;
        let factor = at_most(self.entries[slot].past.frequency().sqrt(), MAX_DELAY_FACTOR);
        self.reviews.set(slot, model.now(), factor * REVIEW_DELAY_AFTER_HIT * self.turn(model));
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: Slot, tag: u32, mut entry: Entry, size: u64, model: &Model) {
        // An object that was not weighed against others has no curve yet, and is due at once.
        let delay = if entry.is_stale(model) {
            0.0
        } else {
            let worth = entry.worth(model);
            entry.review_delay(worth, self.search.price, self.reach(model), model)
        };
        self.reviews.set(slot, model.now(), delay);
        let (class, place) = self.by_size.insert(slot, size);
        self.entries.set(slot, Entry { role: Role::Resident, class, ..entry });
        self.listings.set(slot, (tag, place));
        self.len += 1;
        self.search.watch(slot);
    }

    pub fn resize(&mut self, slot: Slot, size: u64, value: f32) {
        self.unlist(slot);
        (self.entries[slot].class, self.listings[slot].1) = self.by_size.insert(slot, size);
        self.entries[slot].value = value;
    }

    /// Returns the key's tag and past.
    #[inline]
    pub fn remove(&mut self, slot: Slot) -> (u32, Past) {
        self.unlist(slot);
        self.entries[slot].role = Role::Absent;
        self.len -= 1;
        (self.listings[slot].0, self.entries[slot].past)
    }

    #[inline(always)]
    fn unlist(&mut self, slot: Slot) {
        let (_, place) = self.listings[slot];
        if let Some(moved) = self.by_size.remove(self.entries[slot].class, place) {
            self.listings[moved].1 = place;
        }
    }

    /// Gives those that have been drawn the requests that the rest of the fleet has had for them.
    fn refresh_drawn(&mut self, model: &Model, fleet: Option<&Member>) {
        let Some(member) = fleet else { return };
        let Self { search, entries, listings, .. } = self;
        member.prefetch(search.drawn.iter().map(|&slot| listings[slot].0));
        member.refresh(model, |refresh| {
            search.drawn.iter().for_each(|&slot| refresh(listings[slot].0, &mut entries[slot]));
        });
    }

    /// Starts to fetch what a request for a resident reads.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        self.entries.prefetch(slot);
    }
}
