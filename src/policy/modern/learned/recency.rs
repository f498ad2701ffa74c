//! A hedge for traffic that changes faster than the network learns.
//!
//! It follows what LRU would have hit in the same room. While LRU is clearly ahead, every object is
//! granted a rate of return that falls with its age, which bends the order toward LRU's.

use serde::{Deserialize, Serialize};

use super::math::{at_least, exp2, log2};
use crate::{base::since, policy::ByteScore};

/// LRU's stack is kept as this many spans of time at most.
const SPANS: usize = 32;
/// A span closes when it holds this share of the room.
const SPAN_SHARE: f32 = 1.0 / 24.0;
/// The score fades by half each time that LRU has refilled its room this often.
const HALF_LIFE_REFILLS: f32 = 16.0;

/// A request, as far as the comparison cares.
pub struct Visit {
    pub now: u32,
    /// When the key was last requested, if that is known.
    pub last: Option<u32>,
    pub space: f32,
    /// What a hit is worth.
    pub value: f32,
    /// What a miss fetches, in the units of `space`.
    pub bytes: f32,
    pub is_hit: bool,
    /// Whether it went to the origin although a copy was held, as it would have under LRU.
    pub is_refetch: bool,
    /// Whether a miss is this policy's doing. LRU too would miss an object that expired.
    pub was_rejected: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Recency {
    pub room: f32,
    /// When each span began, newest first, and the space of the keys last requested within it.
    starts: [u32; SPANS],
    spaces: [f32; SPANS],
    len: usize,
    held: f32,
    /// The value of our hits that LRU missed, of its hits that we missed, and the squares of both.
    wins: f32,
    losses: f32,
    squares: f32,
    /// The space that LRU has fetched since the score last faded.
    fetched: f32,
    /// The weight of LRU's order, from 0 to 1: the returns that every object is granted while its
    /// age grows e-fold.
    lru_weight: f32,
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub byte_score: ByteScore,
    /// What the cache asks for while it has no lead in bytes.
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub min_lru_weight: f32,
}

impl Recency {
    pub fn with_room(room: f32) -> Self {
        Self { room, ..Self::default() }
    }

    /// The logarithm of a predicted rate, with LRU's weight added.
    #[inline]
    pub fn hedge(&self, predicted: f32, age: u32) -> f32 {
        let lru_weight = at_least(self.lru_weight, self.min_lru_weight);
        if lru_weight == 0.0 {
            return predicted;
        }
        log2(exp2(predicted) + lru_weight / (age as f32 + 4.0))
    }

    #[inline(always)]
    pub fn observe(&mut self, visit: &Visit) {
        if visit.space > self.room {
            return self.byte_score.count(visit.bytes.into(), true, true);
        }
        let is_lru_hit = visit.last.is_some_and(|last| self.take(visit.now, last, visit.space));
        self.push(visit.now, visit.space);
        self.fetched += if is_lru_hit { 0.0 } else { visit.space };
        let is_hit = visit.is_hit & !visit.is_refetch;
        let is_lru_hit = is_lru_hit & (is_hit | visit.was_rejected);
        self.byte_score.count(visit.bytes.into(), !is_hit, !is_lru_hit);
        let won = f32::from(is_hit & !is_lru_hit) * visit.value;
        let lost = f32::from(!is_hit & is_lru_hit) * visit.value;
        (self.wins, self.losses) = (self.wins + won, self.losses + lost);
        self.squares += won * won + lost * lost;
    }

    /// Takes a key out of the stack, if it is there.
    #[inline(always)]
    fn take(&mut self, now: u32, last: u32, space: f32) -> bool {
        let age = now.wrapping_sub(last);
        let mut newer = [0u32; SPANS];
        for (at, (bit, start)) in newer.iter_mut().zip(self.starts).enumerate() {
            *bit = u32::from(now.wrapping_sub(start) < age) << at;
        }
        let span = newer.into_iter().fold(0, |all, bit| all | bit).trailing_ones() as usize;
        let Some(held) = self.spaces[..self.len].get_mut(span) else { return false };
        let space = space.min(*held);
        (*held, self.held) = (*held - space, self.held - space);
        true
    }

    #[inline(always)]
    fn push(&mut self, now: u32, space: f32) {
        if self.len == 0 || self.spaces[0] > self.room * SPAN_SHARE {
            self.open_span(now);
        }
        (self.spaces[0], self.held) = (self.spaces[0] + space, self.held + space);
        while self.len > 1 && self.held - self.spaces[self.len - 1] / 2.0 > self.room {
            self.len -= 1;
            self.held -= self.spaces[self.len];
        }
    }

    #[inline(never)]
    fn open_span(&mut self, now: u32) {
        let mut free = self.len;
        if self.len == SPANS {
            let pair = |at: &usize| (self.spaces[*at] + self.spaces[at + 1]).to_bits();
            free = (0..SPANS - 1).min_by_key(pair).unwrap_or(0);
            self.spaces[free + 1] += self.spaces[free];
        } else {
            self.len += 1;
        }
        self.starts.copy_within(..free, 1);
        self.spaces.copy_within(..free, 1);
        (self.starts[0], self.spaces[0]) = (now, 0.0);
        // Summed afresh, so that rounding errors cannot build up.
        self.held = self.spaces[..self.len].iter().sum();
        self.update_lru_weight();
    }

    /// LRU is ahead by its lead, less the standard deviation that chance alone would give.
    fn update_lru_weight(&mut self) {
        let keep = exp2(-std::mem::take(&mut self.fetched) / (self.room * HALF_LIFE_REFILLS));
        (self.wins, self.losses) = (self.wins * keep, self.losses * keep);
        self.squares *= keep * keep;
        let lead = self.losses - self.wins - self.squares.sqrt();
        self.lru_weight = at_least(lead / (self.losses + self.wins), 0.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Cycles through `keys` keys in a room for 100, and returns LRU's weight.
    fn lru_weight_after(keys: u32, is_hit: bool, was_rejected: bool) -> f32 {
        let mut recency = Recency::with_room(100.0);
        for now in 0..5000u32 {
            let last = now.checked_sub(keys);
            recency.observe(&Visit {
                now,
                last,
                space: 1.0,
                value: 1.0,
                bytes: 1.0,
                is_hit,
                is_refetch: false,
                was_rejected,
            });
        }
        recency.lru_weight
    }

    #[test]
    fn only_misses_of_our_making_that_lru_would_have_hit_raise_the_doubt() {
        assert!(lru_weight_after(90, false, true) > 0.9);
        assert_eq!(lru_weight_after(110, false, true), 0.0);
        assert_eq!(lru_weight_after(90, false, false), 0.0);
        assert_eq!(lru_weight_after(90, true, false), 0.0);
    }
}
