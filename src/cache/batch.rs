//! A batch of events, with their memory fetched ahead.
//!
//! In a large cache, an event spends most of its time waiting for a chain of reads: the table, then the
//! entry, then the key. An eviction has a chain of its own. So while one event is served, each link is
//! prefetched for a later one, and the waits overlap the work. None of this changes any answer.

use super::{Cache, Event, Reason, Served, Victims};
use crate::policy::Slot;

/// The events between the prefetch of one link and that of the next.
const STRIDE: usize = 4;
/// The evictions that are foreseen.
const VICTIMS_AHEAD: usize = 8;
/// Holds all that is under way, of either kind.
const RING: usize = 16;
/// A smaller cache stays in the processor's, and prefetching would only cost.
const WORTH_IT_FROM: usize = 8192;

/// The victims that the policy expects. Its counts run on from the cache's count of evictions.
struct Lookout {
    slots: [Slot; RING],
    foreseen: usize,
    /// How many had been foreseen one and two events ago.
    earlier: [usize; 2],
    /// How many have had their whole chain prefetched.
    followed: usize,
}

impl Lookout {
    fn new(evicted: usize) -> Self {
        Self { slots: [0; RING], foreseen: evicted, earlier: [evicted; 2], followed: evicted }
    }

    #[inline]
    fn advance(&mut self, cache: &Cache) {
        let evicted = cache.evictions();
        for at in self.followed.max(evicted)..self.earlier[1] {
            cache.index.prefetch_removal(self.slots[at % RING]);
        }
        self.followed = self.earlier[1];
        self.foreseen = self.foreseen.max(evicted);
        while self.foreseen < evicted + VICTIMS_AHEAD {
            let previous =
                (self.foreseen > evicted).then(|| self.slots[(self.foreseen - 1) % RING]);
            let Some(slot) = cache.policy.victim_after(previous) else { break };
            cache.index.prefetch_entry(slot);
            self.slots[self.foreseen % RING] = slot;
            self.foreseen += 1;
        }
        self.earlier = [self.foreseen, self.earlier[0]];
    }
}

impl Cache {
    /// [`Self::record`] for each event. `each` is given the event, its answer and the cache's time.
    #[inline]
    pub fn record_all(
        &mut self,
        events: &[Event],
        victims: &mut Victims,
        mut each: impl FnMut(&Event, Served, u64),
    ) {
        let is_worth_it = self.index.len() >= WORTH_IT_FROM && events.len() > 1;
        let (mut hashes, mut guesses) = ([0; RING], [0; RING]);
        let mut lookout = Lookout::new(self.evictions());
        for turn in 0..events.len() + 3 * STRIDE {
            let at_link = |link: usize| {
                let at = turn.checked_sub(link * STRIDE)?;
                Some((at % RING, events.get(at)?))
            };
            if let Some((at, event)) = at_link(0) {
                hashes[at] = self.index.hash(event.key);
                self.index.prefetch_table(hashes[at]);
            }
            if is_worth_it {
                if let Some((at, event)) = at_link(1) {
                    let guess = self.index.guess(hashes[at]);
                    guesses[at] = guess.unwrap_or(0);
                    self.index.prefetch_entry(guesses[at]);
                    self.policy.expect(event.key, guess);
                }
                if let Some((at, _)) = at_link(2) {
                    self.index.prefetch_key(guesses[at]);
                }
                lookout.advance(self);
            }
            if let Some((at, event)) = at_link(3) {
                let served = self.record_hashed(event, hashes[at], victims);
                each(event, served, self.now_ms);
            }
        }
    }

    #[inline]
    fn evictions(&self) -> usize {
        self.stats.lifetime.removals[Reason::Capacity as usize] as usize
    }
}
