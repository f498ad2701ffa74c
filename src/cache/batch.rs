//! A batch of events, with their memory fetched ahead.
//!
//! In a large cache, an event spends most of its time waiting for a chain of reads: the table, then the
//! entry, then the key. An eviction has a chain of its own. So while one event is served, each link is
//! prefetched for a later one, and the waits overlap the work. None of this changes any answer.

use super::{Cache, Decision, Event, Reason, Served, Victims};
use crate::policy::Slot;

/// The events between the prefetch of one link and that of the next.
const STRIDE: usize = 4;
/// How many of the next victims are prefetched.
const VICTIMS_AHEAD: usize = 8;
/// A hit on a predicted victim leads the rest astray, so the prediction starts anew after this many.
const EVICTIONS_PER_PREDICTION: usize = 256;
/// A smaller index fits in the processor's cache, so prefetching would only cost.
const MIN_OBJECTS_TO_PREFETCH: usize = 8192;

/// Prefetches the entries that the policy will evict next. Positions count evictions since the
/// cache was created.
#[derive(Default)]
pub struct VictimPrefetcher {
    slots: [Slot; VICTIMS_AHEAD],
    began: usize,
    predicted: usize,
    /// How many victims had been predicted at the previous store, and at the one before it.
    earlier: [usize; 2],
    /// How many have had their whole chain prefetched.
    prefetched: usize,
}

impl VictimPrefetcher {
    fn new(evicted: usize) -> Self {
        Self {
            slots: [0; VICTIMS_AHEAD],
            began: evicted,
            predicted: evicted,
            earlier: [evicted; 2],
            prefetched: evicted,
        }
    }

    /// The last of the victims that have been predicted.
    #[inline]
    pub fn furthest(&self) -> Slot {
        self.slots[self.predicted.wrapping_sub(1) % VICTIMS_AHEAD]
    }

    #[inline]
    pub fn advance(&mut self, cache: &Cache) {
        let evicted = cache.evictions();
        if evicted >= self.began + EVICTIONS_PER_PREDICTION {
            *self = Self::new(evicted);
        }
        for at in self.prefetched.max(evicted)..self.earlier[1] {
            cache.index.prefetch_removal(self.slots[at % VICTIMS_AHEAD]);
        }
        self.prefetched = self.earlier[1];
        self.predicted = self.predicted.max(evicted);
        while self.predicted < evicted + VICTIMS_AHEAD {
            let previous = (self.predicted > evicted)
                .then(|| self.slots[(self.predicted - 1) % VICTIMS_AHEAD]);
            let Some(slot) = cache.policy.own.victim_after(previous) else { break };
            cache.index.prefetch_entry(slot);
            self.slots[self.predicted % VICTIMS_AHEAD] = slot;
            self.predicted += 1;
        }
        self.earlier = [self.predicted, self.earlier[0]];
    }
}

impl Cache {
    /// Prefetches what a few dozen lookups will read, one link of their chains at a time. Each may be in
    /// another cache.
    #[inline]
    pub fn prefetch<'a>(lookups: impl Iterator<Item = (&'a Self, &'a [u8])>) {
        let mut hashed = Vec::with_capacity(lookups.size_hint().0);
        for (cache, key) in
            lookups.filter(|(cache, _)| cache.index.len() >= MIN_OBJECTS_TO_PREFETCH)
        {
            let hash = cache.index.hash(key);
            cache.index.prefetch_table(hash);
            hashed.push((cache, key, hash, None));
        }
        for (cache, key, hash, guess) in &mut hashed {
            *guess = cache.index.guess(*hash);
            cache.index.prefetch_entry(guess.unwrap_or(0));
            cache.policy.own.expect(key, *guess);
        }
        for (cache, _, _, guess) in hashed {
            cache.index.prefetch_key(guess.unwrap_or(0));
            cache.policy.own.expect_soon(guess.unwrap_or(0));
        }
    }

    /// [`Self::record`] for each event. `each` is given the event, its answer and the cache.
    #[inline]
    pub fn record_all<'a>(
        &mut self,
        events: &[Event<'a>],
        victims: &mut Victims,
        mut each: impl FnMut(&Event<'a>, Served, &mut Self),
    ) {
        if self.index.len() < MIN_OBJECTS_TO_PREFETCH || events.len() == 1 {
            for event in events {
                let served = self.record(event, victims);
                each(event, served, self);
            }
            return;
        }
        let hashes: Vec<u32> = events.iter().map(|event| self.index.hash(event.key)).collect();
        hashes.iter().take(3 * STRIDE).for_each(|&hash| self.index.prefetch_table(hash));
        // The slots that were guessed for this event and the next ones, in a ring.
        let mut guesses = [None; 2 * STRIDE];
        let mut victim_prefetcher = VictimPrefetcher::new(self.evictions());
        for (at, (event, &hash)) in events.iter().zip(&hashes).enumerate() {
            if let Some(&hash) = hashes.get(at + 3 * STRIDE) {
                self.index.prefetch_table(hash);
            }
            let guess = guesses[at % guesses.len()];
            let soon = guesses[(at + STRIDE) % guesses.len()].unwrap_or(0);
            self.index.prefetch_key(soon);
            self.policy.own.expect_soon(soon);
            if let Some(later) = events.get(at + 2 * STRIDE) {
                let later_guess = self.index.guess(hashes[at + 2 * STRIDE]);
                guesses[at % guesses.len()] = later_guess;
                self.index.prefetch_entry(later_guess.unwrap_or(0));
                self.policy.own.expect(later.key, later_guess);
            }
            let slot = self.index.confirm(guess, event.key, hash);
            let served = self.record_found(event, hash, slot, victims);
            if served.decision == Decision::Store {
                victim_prefetcher.advance(self);
            }
            each(event, served, self);
        }
    }

    #[inline]
    fn evictions(&self) -> usize {
        self.stats.lifetime.removals[Reason::Capacity as usize] as usize
    }
}
