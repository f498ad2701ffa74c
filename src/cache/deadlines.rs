//! Residents that leave before the policy is asked: those that have expired, and the *condemned*,
//! which are victims that the client has not been told of yet.

use serde::{Serialize, Serializer, ser::SerializeSeq};

use super::Reason;
use crate::policy::Slot;

const NEVER: u64 = u64::MAX;
const GROUP: usize = 16;
/// Enough for the last level to have one group.
const LEVELS: usize = (Slot::BITS / GROUP.ilog2()) as usize;

/// Kept aside from the entries, so that a cache with no TTLs pays nothing for it.
pub struct Deadlines {
    reasons: Vec<Option<Reason>>,
    /// The first level has each slot's time. Each other has the earliest of each group of the one before.
    levels: [Vec<u64>; LEVELS],
    earliest_ms: u64,
    len: usize,
}

/// The deadlines in a snapshot. The second list, of their times in order, is empty or redundant.
pub type Saved = (Vec<(Slot, u64, Reason)>, Vec<(u64, Slot)>);

impl Default for Deadlines {
    fn default() -> Self {
        Self { reasons: Vec::new(), levels: Default::default(), earliest_ms: NEVER, len: 0 }
    }
}

/// The places in a level of the group that has this number, with their times.
fn group(level: &[u64], number: usize) -> impl Iterator<Item = (usize, u64)> {
    level.iter().copied().enumerate().skip(number * GROUP).take(GROUP)
}

impl Deadlines {
    pub const BYTES_EACH: u64 = 10;
    /// The deadline of a victim that could not be announced yet.
    pub const CONDEMNED: u64 = 0;

    pub fn set(&mut self, slot: Slot, at_ms: u64, reason: Reason) {
        if self.reasons.len() <= slot as usize {
            self.reasons.resize(slot as usize + 1, None);
        }
        self.len += usize::from(self.reasons[slot as usize].replace(reason).is_none());
        self.set_time(slot, at_ms);
    }

    #[inline]
    pub fn clear(&mut self, slot: Slot) {
        if self.len > 0 && self.reasons.get_mut(slot as usize).and_then(Option::take).is_some() {
            self.len -= 1;
            self.set_time(slot, NEVER);
        }
    }

    fn set_time(&mut self, slot: Slot, mut at_ms: u64) {
        let mut place = slot as usize;
        for level in &mut self.levels {
            if level.len() <= place {
                level.resize(place + 1, NEVER);
            }
            if std::mem::replace(&mut level[place], at_ms) == at_ms {
                return;
            }
            place /= GROUP;
            at_ms = group(level, place).map(|(_, at_ms)| at_ms).fold(NEVER, u64::min);
        }
        self.earliest_ms = at_ms;
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<(u64, Reason)> {
        if self.len == 0 {
            return None;
        }
        let reason = (*self.reasons.get(slot as usize)?)?;
        Some((self.levels[0][slot as usize], reason))
    }

    #[inline]
    pub fn is_due(&self, slot: Slot, now_ms: u64) -> bool {
        self.earliest_ms <= now_ms && self.get(slot).is_some_and(|(at_ms, _)| at_ms <= now_ms)
    }

    #[inline]
    pub fn first_due(&self, now_ms: u64) -> Option<(Slot, Reason)> {
        if self.earliest_ms <= now_ms { self.earliest() } else { None }
    }

    #[inline(never)]
    fn earliest(&self) -> Option<(Slot, Reason)> {
        let mut place = 0;
        for level in self.levels.iter().rev() {
            (place, _) = group(level, place).find(|&(_, at_ms)| at_ms == self.earliest_ms)?;
        }
        Some((place as Slot, self.reasons[place]?))
    }

    /// Those whose deadline has passed, earliest first.
    pub fn due(&self, now_ms: u64) -> impl Iterator<Item = (Slot, Reason)> + '_ {
        let mut due = vec![(0, self.earliest_ms)];
        for level in self.levels.iter().rev() {
            let below = due.into_iter().flat_map(|(place, _)| group(level, place));
            due = below.filter(|&(_, at_ms)| at_ms <= now_ms).collect();
        }
        due.sort_unstable_by_key(|&(place, at_ms)| (at_ms, place));
        due.into_iter().filter_map(|(place, _)| Some((place as Slot, self.reasons[place]?)))
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

/// Writes what is read as [`Saved`], with no copy in memory.
impl Serialize for Deadlines {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        struct BySlot<'a>(&'a Deadlines);

        impl Serialize for BySlot<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut list = serializer.serialize_seq(Some(self.0.len))?;
                for slot in 0..self.0.reasons.len() as Slot {
                    if let Some((at_ms, reason)) = self.0.get(slot) {
                        list.serialize_element(&(slot, at_ms, reason))?;
                    }
                }
                list.end()
            }
        }

        (BySlot(self), Vec::<(u64, Slot)>::new()).serialize(serializer)
    }
}

#[test]
fn they_come_due_as_in_a_sorted_set() {
    let mut deadlines = Deadlines::default();
    let mut model = std::collections::BTreeMap::new();
    let mut random = crate::policy::parts::Random::new(1);
    for _ in 0..3000 {
        let slot = random.below(40).pow(3) as Slot;
        if random.below(3) == 0 {
            deadlines.clear(slot);
            model.remove(&slot);
        } else {
            let at_ms = [NEVER, random.below(50) as u64][random.below(5).min(1)];
            deadlines.set(slot, at_ms, Reason::Expired);
            model.insert(slot, at_ms);
        }
        let now_ms = random.below(50) as u64;
        let mut due: Vec<_> = model.iter().filter(|&(_, &at_ms)| at_ms <= now_ms).collect();
        due.sort_by_key(|&(_, at_ms)| at_ms);
        let due: Vec<_> = due.into_iter().map(|(&slot, _)| (slot, Reason::Expired)).collect();
        assert_eq!(deadlines.due(now_ms).collect::<Vec<_>>(), due);
        assert_eq!(deadlines.first_due(now_ms), due.first().copied());
        assert_eq!(deadlines.len(), model.len());
    }
}
