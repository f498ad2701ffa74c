//! Doubly linked lists of slots.

use serde::{Deserialize, Serialize};

use super::Column;
use crate::policy::Slot;

const NONE: Slot = Slot::MAX;

fn some(slot: Slot) -> Option<Slot> {
    (slot != NONE).then_some(slot)
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Link {
    older: Slot,
    newer: Slot,
}

/// The two ends of one list.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Ends {
    oldest: Slot,
    newest: Slot,
}

impl Default for Ends {
    fn default() -> Self {
        Self { oldest: NONE, newest: NONE }
    }
}

impl Ends {
    #[inline]
    pub fn oldest(&self) -> Option<Slot> {
        some(self.oldest)
    }

    pub fn newest(&self) -> Option<Slot> {
        some(self.newest)
    }
}

/// The links of any number of lists. A slot is in one of them at most.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Links(Column<Link>);

impl Links {
    #[inline]
    pub fn push(&mut self, ends: &mut Ends, slot: Slot) {
        self.0.set(slot, Link { older: ends.newest, newer: NONE });
        match some(ends.newest) {
            Some(newest) => self.0[newest].newer = slot,
            None => ends.oldest = slot,
        }
        ends.newest = slot;
    }

    /// Makes the newest member the oldest.
    pub fn rotate(&mut self, ends: &mut Ends) {
        let Some(slot) = ends.newest().filter(|&slot| slot != ends.oldest) else { return };
        self.unlink(ends, slot);
        self.0[slot] = Link { older: NONE, newer: ends.oldest };
        self.0[ends.oldest].older = slot;
        ends.oldest = slot;
    }

    #[inline]
    pub fn unlink(&mut self, ends: &mut Ends, slot: Slot) {
        let Link { older, newer } = self.0[slot];
        match some(older) {
            Some(older) => self.0[older].newer = newer,
            None => ends.oldest = newer,
        }
        match some(newer) {
            Some(newer) => self.0[newer].older = older,
            None => ends.newest = older,
        }
    }

    /// The next newer member, whose own link is prefetched. The slot need not be a member.
    #[inline]
    pub fn peek_newer(&self, slot: Slot) -> Option<Slot> {
        some(self.0.get(slot)?.newer).inspect(|&newer| self.0.prefetch(newer))
    }

    pub fn iter(&self, ends: &Ends) -> impl Iterator<Item = Slot> + use<'_> {
        std::iter::successors(ends.oldest(), |&slot| some(self.0[slot].newer))
    }
}

/// One list, from oldest to newest.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    links: Links,
    ends: Ends,
}

impl Queue {
    #[inline]
    pub fn push(&mut self, slot: Slot) {
        self.links.push(&mut self.ends, slot);
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        self.links.unlink(&mut self.ends, slot);
    }

    /// Makes a member the newest.
    #[inline]
    pub fn requeue(&mut self, slot: Slot) {
        self.remove(slot);
        self.push(slot);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Slot> {
        self.oldest().inspect(|&slot| self.remove(slot))
    }

    #[inline]
    pub fn oldest(&self) -> Option<Slot> {
        self.ends.oldest()
    }

    pub fn newest(&self) -> Option<Slot> {
        self.ends.newest()
    }

    #[inline]
    pub fn newer(&self, slot: Slot) -> Option<Slot> {
        some(self.links.0[slot].newer)
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        self.links.0.prefetch(slot);
    }

    /// Starts to fetch what [`Self::requeue`] writes. The slot need not be a member.
    #[inline]
    pub fn prefetch_neighbours(&self, slot: Slot) {
        let Link { older, newer } = self.links.0.get(slot).copied().unwrap_or_default();
        self.prefetch(older);
        self.prefetch(newer);
    }

    /// As [`crate::policy::Policy::victim_after`], when the oldest leave first.
    #[inline]
    pub fn victim_after(&self, previous: Option<Slot>) -> Option<Slot> {
        previous.map_or(self.oldest(), |slot| self.links.peek_newer(slot))
    }

    pub fn older(&self, slot: Slot) -> Option<Slot> {
        some(self.links.0[slot].older)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.links.iter(&self.ends)
    }
}
