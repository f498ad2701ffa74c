//! Residents packed for sampling, for policies whose scores change as time passes.

use std::ops::{Index, IndexMut};

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::{Deserialize, Serialize};

use super::Column;
use crate::policy::{Order, Slot};

/// Seeded randomness that is the same on every platform.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    #[inline]
    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    /// Uniform in `0..bound`.
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.bits()) * bound as u128) >> 64) as usize
    }

    /// Uniform in `0.0..1.0`.
    #[inline]
    pub fn unit(&mut self) -> f32 {
        (self.bits() >> 40) as f32 / (1 << 24) as f32
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for at in 1..items.len() {
            items.swap(at, self.below(at + 1));
        }
    }
}

/// A value per resident, with O(1) sampling.
#[derive(Debug, Serialize, Deserialize)]
pub struct Pool<T> {
    values: Vec<T>,
    slots: Vec<Slot>,
    positions: Column<u32>,
    samples: usize,
    random: Random,
}

impl<T> Pool<T> {
    pub fn new(samples: usize, seed: u64) -> Self {
        let (positions, random) = (Column::default(), Random::new(seed));
        Self { values: Vec::new(), slots: Vec::new(), positions, samples, random }
    }

    pub fn insert(&mut self, slot: Slot, value: T) {
        self.positions.set(slot, self.slots.len() as u32);
        self.slots.push(slot);
        self.values.push(value);
    }

    pub fn remove(&mut self, slot: Slot) -> T {
        let at = self.positions[slot];
        self.slots.swap_remove(at as usize);
        if let Some(&moved) = self.slots.get(at as usize) {
            self.positions[moved] = at;
        }
        self.values.swap_remove(at as usize)
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The lowest score in a sample, or among all if there are no more than a sample's worth.
    pub fn lowest<S: PartialOrd>(&mut self, score: impl Fn(&T) -> S) -> Option<Slot> {
        let len = self.len();
        let mut best: Option<(S, usize)> = None;
        for turn in 0..len.min(self.samples) {
            let at = if len <= self.samples { turn } else { self.random.below(len) };
            let score = score(&self.values[at]);
            if best.as_ref().is_none_or(|(lowest, _)| score < *lowest) {
                best = Some((score, at));
            }
        }
        best.map(|(_, at)| self.slots[at])
    }

    pub fn order<'a>(&self, score: impl Fn(&T) -> f64) -> Order<'a> {
        by_score(self.values.iter().map(score).zip(self.slots.iter().copied()))
    }
}

impl<T> Index<Slot> for Pool<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.values[self.positions[slot] as usize]
    }
}

impl<T> IndexMut<Slot> for Pool<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.values[self.positions[slot] as usize]
    }
}

/// The order of residents that each have a score, lowest first.
pub fn by_score<'a>(scores: impl Iterator<Item = (f64, Slot)>) -> Order<'a> {
    let mut scores: Vec<_> = scores.collect();
    scores.sort_by(|a, b| a.0.total_cmp(&b.0));
    Box::new(scores.into_iter().map(|(_, slot)| slot))
}
