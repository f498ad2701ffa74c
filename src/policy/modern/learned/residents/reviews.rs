//! When each resident is next worth scoring.
//!
//! A curve says in advance when its object will have fallen to the worth of today's victims. A hand
//! goes round those dates and picks the earliest of each block, so one scoring does the work of dozens
//! of blind draws. A wrong date costs a little time or room, and nothing else.

use serde::{Deserialize, Serialize};

use crate::policy::Slot;

const BLOCK: usize = 32;
/// A small cache has smaller blocks, to have this many.
const MIN_BLOCKS: usize = 8;
/// Dates are the low bits of the clock, so they must stay this near to it.
const FARTHEST: f32 = (1 << 30) as f32;

#[derive(Default, Serialize, Deserialize)]
pub struct Reviews {
    dates: Vec<u32>,
    hand: usize,
}

impl Reviews {
    /// One more than the highest slot so far.
    pub fn slot_limit(&self) -> Slot {
        self.dates.len() as Slot
    }

    /// Sets a review `delay` requests from `now`, or before it if that is negative.
    #[inline]
    pub fn set(&mut self, slot: Slot, now: u32, delay: f32) {
        if self.dates.len() <= slot as usize {
            self.dates.resize(slot as usize + 1, now);
        }
        self.dates[slot as usize] =
            now.wrapping_add_signed(delay.clamp(-FARTHEST, FARTHEST) as i32);
    }

    /// Picks the earliest of the next block, and puts it off until its date is set again.
    #[inline(always)]
    pub fn next(&mut self, now: u32) -> Slot {
        let start = if self.hand < self.dates.len() { self.hand } else { 0 };
        let len = BLOCK.min(self.dates.len() / MIN_BLOCKS + 1);
        self.hand = (start + len).min(self.dates.len());
        // The position rides in a date's low bits, so that a plain minimum finds it.
        let ranks = self.dates[start..self.hand]
            .iter()
            .zip(0..)
            .map(|(date, at)| date.wrapping_sub(now).cast_signed() & -(BLOCK as i32) | at);
        let slot = (start + ranks.fold(i32::MAX, i32::min) as usize % BLOCK) as Slot;
        self.set(slot, now, FARTHEST);
        slot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hand_picks_the_earliest_of_each_block_across_a_wrap_of_the_clock() {
        let (mut reviews, now) = (Reviews::default(), u32::MAX - 500);
        (0..1000).for_each(|slot| reviews.set(slot, now, 10_000.0));
        for (slot, delay) in [(7, 1000.0), (20, 100.0), (40, 0.0), (63, -1000.0)] {
            reviews.set(slot, now, delay);
        }
        let picks: Vec<Slot> = (0..34).map(|_| reviews.next(now)).collect();
        assert_eq!([picks[0], picks[1], picks[32], picks[33]], [20, 63, 7, 40]);
    }
}
