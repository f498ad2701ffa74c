//! Whether a log shows evictions, and which of its misses cannot have been one.
//!
//! Under any stock policy, a copy outlasts one that is larger, was stored earlier, and has had no hit. So
//! the hits on copies that are reused for the first time show how long the others must have been held.

use super::{
    odds::Odds,
    repeat::Repeat,
    scales::{self, GAPS, GAPS_PER_DOUBLING, SIZES},
};
use crate::trace::CacheStatus;

/// A horizon rests on at least this many hits, and on this share of them.
const MIN_WITNESSES: u64 = 3;
const WITNESS_SHARE: u64 = 100;
const MIN_EVICTIONS: u64 = 10;
/// Beyond the horizon, hits must be this much rarer than well within it.
const MAX_SURVIVAL: f64 = 0.25;

/// By size, the step of the most that was stored while a copy at least that large waited for its first hit.
pub struct Horizon([Option<u8>; SIZES]);

fn first_reuses(repeats: &[Repeat]) -> impl Iterator<Item = &Repeat> {
    repeats.iter().filter(|own| own.is_sampled && own.is_first_reuse && own.is_age_known)
}

impl Horizon {
    /// `repeats` are the hits, and the misses that nothing but eviction could explain.
    pub fn of(repeats: &[Repeat]) -> Self {
        let mut hits = vec![[0; GAPS]; SIZES];
        for repeat in first_reuses(repeats).filter(|own| own.status == CacheStatus::Hit) {
            for by_gap in &mut hits[..=repeat.size.into()] {
                by_gap[usize::from(repeat.gap_since_fetch)] += 1;
            }
        }
        Self(std::array::from_fn(|size| {
            let needed = MIN_WITNESSES.max(hits[size].iter().sum::<u64>() / WITNESS_SHARE);
            let mut beyond = 0;
            let last = hits[size].iter().rposition(|count| {
                beyond += count;
                beyond >= needed
            });
            last.map(|gap| gap as u8)
        }))
    }

    /// A margin of four times allows for stores that evict in bursts.
    fn is_well_within(&self, repeat: &Repeat) -> bool {
        Some(repeat.gap_since_fetch + 2 * GAPS_PER_DOUBLING) <= self.0[usize::from(repeat.size)]
    }

    pub fn rules_out_eviction(&self, repeat: &Repeat) -> bool {
        repeat.is_age_known && self.is_well_within(repeat)
    }

    /// Roughly what the store holds, if hits stop beyond the horizon as they do where copies are evicted.
    pub fn capacity_bytes(&self, repeats: &[Repeat]) -> Option<u64> {
        let odds = |applies: &dyn Fn(&Repeat) -> bool| -> Odds {
            first_reuses(repeats)
                .filter(|own| applies(own))
                .map(|own| own.status == CacheStatus::Hit)
                .collect()
        };
        let horizon = |own: &Repeat| self.0[usize::from(own.size)];
        let beyond = odds(&|own| horizon(own).is_some_and(|gap| own.gap_since_fetch > gap));
        let within = odds(&|own| Some(own.gap_since_fetch) <= horizon(own));
        let shows_evictions =
            beyond.misses() >= MIN_EVICTIONS && beyond.rate() <= MAX_SURVIVAL * within.rate();
        self.0[0].filter(|_| shows_evictions).map(|gap| scales::gap_bytes(gap + 1))
    }
}
