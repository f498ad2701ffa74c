//! What the proxy holds, as far as the adapter knows.
//!
//! A proxy stores *units*: files, or objects in memory. One URL may have several, such as the variants
//! of a reply with `Vary`. To the service they are one object, which is kept or evicted whole.

mod record;
mod slots;

use std::{borrow::Cow, hash::BuildHasher};

use foldhash::{HashMap, fast::RandomState};

use super::{
    Unit,
    freshness::Lifetime,
    observation::{Id, Key},
};
use crate::{cache::MAX_SIZE_BYTES, proto::Object};
use record::{MAX_KEY_BYTES, Record, Slab, U48};
use slots::Slots;

pub use record::{Entry, State};

type Slot = u32;
const NO_SLOT: Slot = Slot::MAX;

/// A unit that the ledger no longer has.
pub struct Removed {
    pub key: Key,
    pub time_ms: u64,
    pub used_ms: u64,
    pub life: Lifetime,
    pub state: State,
}

#[derive(Default)]
pub struct Ledger {
    slab: Slab,
    by_id: Slots,
    /// The first live unit of each key.
    by_key: Slots,
    handles: HashMap<Slot, Box<[u8]>>,
    hasher: RandomState,
    block_bytes: u64,
    /// The space of the units in each [`State`].
    bytes: [u64; 4],
    assumed_units: usize,
}

impl Ledger {
    pub fn new(block_bytes: u64) -> Self {
        Self { block_bytes, ..Self::default() }
    }

    pub fn space(&self, size_bytes: u64) -> u64 {
        size_bytes.min(MAX_SIZE_BYTES).next_multiple_of(self.block_bytes.max(1))
    }

    /// The space of all units, as the proxy counts it.
    pub fn bytes(&self) -> u64 {
        self.bytes.iter().copied().fold(0, u64::wrapping_add)
    }

    pub fn bytes_in(&self, state: State) -> u64 {
        self.bytes[state as usize]
    }

    pub fn live_bytes(&self) -> u64 {
        self.bytes_in(State::Live)
    }

    /// The space of the units that have withstood a purge.
    pub fn unevictable_bytes(&self) -> u64 {
        self.bytes_in(State::Stuck).wrapping_add(self.bytes_in(State::Lost))
    }

    pub fn objects(&self) -> usize {
        self.by_key.len()
    }

    pub fn units(&self) -> usize {
        self.by_id.len()
    }

    pub fn assumed_units(&self) -> usize {
        self.assumed_units
    }

    fn slot_of(&self, id: Id) -> Option<Slot> {
        let has_id = |slot| self.slab.get(slot).is_some_and(|record| record.id() == id);
        self.by_id.find(self.hasher.hash_one(id), has_id)
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.slab.entry(self.slot_of(id)?)
    }

    pub fn key(&self, id: Id) -> Option<Cow<'_, [u8]>> {
        self.get(id).map(|entry| entry.key())
    }

    pub fn handle(&self, id: Id) -> Option<&[u8]> {
        self.handles.get(&self.slot_of(id)?).map(|handle| &handle[..])
    }

    fn first_of(&self, key: &[u8]) -> Option<Slot> {
        self.by_key.find(self.hasher.hash_one(key), |slot| self.slab.has_key(slot, key))
    }

    /// A key's live units.
    pub fn units_of(&self, key: &[u8]) -> impl Iterator<Item = Entry<'_>> + Clone + use<'_> {
        let first = self.first_of(key).and_then(|slot| self.slab.entry(slot));
        std::iter::successors(first, |entry| self.slab.entry(entry.next))
    }

    /// The first live unit of each key, in no order.
    pub fn first_units(&self) -> impl Iterator<Item = Entry<'_>> {
        let records = self.slab.pages.iter().flatten().flatten();
        records.filter(|record| record.is_first).map(|record| self.slab.view(record))
    }

    /// A live unit, and those of its key that follow it.
    pub fn chain<'a>(&'a self, first: Entry<'a>) -> impl Iterator<Item = Entry<'a>> + Clone {
        std::iter::successors(Some(first), |entry| self.slab.entry(entry.next))
    }

    /// Notes a request for a key, and returns its first live unit.
    pub fn mark_used(&mut self, key: &[u8], now_ms: u64) -> Option<Entry<'_>> {
        let slot = self.first_of(key)?;
        self.slab.get_mut(slot)?.used_ms = U48::new(now_ms);
        self.slab.entry(slot)
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.slab.pages.iter().flatten().flatten().map(|record| self.slab.view(record))
    }

    /// A key as the service should see it.
    pub fn object(&self, key: &[u8], now_ms: u64) -> Option<Object> {
        self.units_of(key).next().map(|first| self.object_of(first, now_ms))
    }

    /// The service rounds a size up to whole blocks itself.
    fn object_of(&self, first: Entry, now_ms: u64) -> Object {
        let units = self.chain(first);
        let others = units.clone().skip(1).map(|unit| self.space(unit.size_bytes));
        let end_ms = Lifetime::last_end_ms(units.map(|unit| (unit.time_ms, unit.life)));
        Object {
            key: bytes::Bytes::copy_from_slice(&first.key()),
            size_bytes: others.fold(first.size_bytes, u64::saturating_add).min(MAX_SIZE_BYTES),
            time_unix_ms: first.used_ms,
            ttl_ms: end_ms.map_or(0, |end_ms| end_ms.saturating_sub(now_ms).max(1)),
            ..Object::default()
        }
    }

    /// The objects on one page, or `None` past the last. Each that stays is on exactly one.
    pub fn page(&self, number: usize, now_ms: u64) -> Option<impl Iterator<Item = Object>> {
        let firsts = self.slab.pages.get(number)?.iter().flatten().filter(|record| record.is_first);
        Some(firsts.map(move |record| self.object_of(self.slab.view(record), now_ms)))
    }

    /// Returns the unit that had this id before.
    pub fn insert(&mut self, id: Id, unit: &Unit, life: Lifetime) -> Option<Removed> {
        let displaced = self.remove(id);
        let same_key = displaced.as_ref().filter(|old| old.key == unit.key);
        let used_ms = same_key.map_or(0, |old| old.used_ms).max(unit.time_ms).max(unit.used_ms);
        let key = &unit.key[..unit.key.len().min(MAX_KEY_BYTES)];
        let record = Record {
            id: id.to_ne_bytes(),
            key: self.slab.add_key(key),
            size_bytes: U48::new(unit.size_bytes),
            time_ms: U48::new(unit.time_ms),
            used_ms: U48::new(used_ms),
            life,
            next: NO_SLOT,
            state: State::Live,
            varies: unit.varies,
            is_confirmed: life != Lifetime::ASSUMED,
            is_first: false,
        };
        let slot = self.slab.add(record);
        self.list_by_id(slot, id);
        self.handles.extend(unit.handle.clone().map(|handle| (slot, handle)));
        self.assumed_units += usize::from(life == Lifetime::ASSUMED);
        self.enter(slot, key);
        displaced
    }

    fn list_by_id(&mut self, slot: Slot, id: Id) {
        let hash_of = |slot| self.hasher.hash_one(self.slab.get(slot).map_or(0, Record::id));
        self.by_id.insert(self.hasher.hash_one(id), slot, hash_of);
    }

    pub fn remove(&mut self, id: Id) -> Option<Removed> {
        let slot = self.slot_of(id)?;
        let entry = self.slab.entry(slot)?;
        let Entry { time_ms, used_ms, life, state, .. } = entry;
        let key: Key = entry.key().into();
        self.assumed_units -= usize::from(entry.is_assumed());
        self.leave(slot, &key);
        self.by_id.remove(self.hasher.hash_one(id), slot);
        self.handles.remove(&slot);
        self.slab.remove(slot);
        Some(Removed { key, time_ms, used_ms, life, state })
    }

    /// Confirms the assumed unit that goes by `name`, and gives it the id under which it was found.
    /// Returns whether there is such a unit.
    pub fn recognize(&mut self, name: Id, id: Id) -> bool {
        let is_assumed = |&slot: &Slot| self.slab.entry(slot).is_some_and(|unit| unit.is_assumed());
        let Some(slot) = self.slot_of(name).filter(is_assumed) else { return false };
        if id != name && self.slot_of(id).is_some() {
            return false;
        }
        if let Some(record) = self.slab.get_mut(slot) {
            record.id = id.to_ne_bytes();
            record.is_confirmed = true;
        }
        if id != name {
            self.by_id.remove(self.hasher.hash_one(name), slot);
            self.list_by_id(slot, id);
        }
        true
    }

    pub fn set_state(&mut self, id: Id, state: State) {
        let Some(slot) = self.slot_of(id) else { return };
        let key = self.slab.key(slot).into_owned();
        self.leave(slot, &key);
        if let Some(record) = self.slab.get_mut(slot) {
            record.state = state;
        }
        self.enter(slot, &key);
    }

    fn record_mut(&mut self, id: Id) -> Option<&mut Record> {
        self.slab.get_mut(self.slot_of(id)?)
    }

    /// An assumed unit gets a life only by being read.
    pub fn set_life(&mut self, id: Id, life: Lifetime) {
        if let Some(record) = self.record_mut(id).filter(|record| record.life != Lifetime::ASSUMED)
        {
            record.life = life;
        }
    }

    /// Starts a listing by marking every unit as unconfirmed, until [`Self::confirm`] or an insert sees it.
    pub fn unconfirm_all(&mut self) {
        for record in self.slab.pages.iter_mut().flatten().flatten() {
            record.is_confirmed = false;
        }
    }

    pub fn confirm(&mut self, id: Id) {
        if let Some(record) = self.record_mut(id) {
            record.is_confirmed = true;
        }
    }

    pub fn unconfirmed(&self) -> Vec<Id> {
        self.entries().filter(|entry| !entry.is_confirmed).map(|entry| entry.id).collect()
    }

    /// Counts a unit under its state, and lists it under its key if it is live.
    fn enter(&mut self, slot: Slot, key: &[u8]) {
        let Some(Entry { state, size_bytes, .. }) = self.slab.entry(slot) else { return };
        self.bytes[state as usize] =
            self.bytes[state as usize].wrapping_add(self.space(size_bytes));
        if state == State::Live {
            let next = self.first_of(key).unwrap_or(NO_SLOT);
            self.replace_first(key, next, slot);
            if let Some(record) = self.slab.get_mut(slot) {
                record.next = next;
            }
        }
    }

    /// Undoes [`Self::enter`].
    fn leave(&mut self, slot: Slot, key: &[u8]) {
        let Some(&Record { state, size_bytes, next, is_first, .. }) = self.slab.get(slot) else {
            return;
        };
        let space = self.space(size_bytes.get());
        self.bytes[state as usize] = self.bytes[state as usize].wrapping_sub(space);
        if is_first {
            self.replace_first(key, slot, next);
        } else if state == State::Live {
            let mut at = self.first_of(key).unwrap_or(NO_SLOT);
            while let Some(before) = self.slab.get_mut(at) {
                at = before.next;
                if at == slot {
                    before.next = next;
                    break;
                }
            }
        }
    }

    /// Gives a key another first live unit, which takes over its time of last use. Either may be none.
    fn replace_first(&mut self, key: &[u8], old: Slot, new: Slot) {
        let hash = self.hasher.hash_one(key);
        let mut used_ms = 0;
        if let Some(record) = self.slab.get_mut(old) {
            record.is_first = false;
            used_ms = record.used_ms.get();
            self.by_key.remove(hash, old);
        }
        if let Some(record) = self.slab.get_mut(new) {
            record.is_first = true;
            record.used_ms = U48::new(record.used_ms.get().max(used_ms));
            self.by_key.insert(hash, new, |slot| self.hasher.hash_one(&*self.slab.key(slot)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::policy::parts::Random;

    #[test]
    fn it_agrees_with_a_plain_map_through_any_changes() {
        let (mut ledger, mut model, mut random) = (Ledger::new(1), BTreeMap::new(), Random::new(1));
        for _ in 0..5000 {
            let (id, key) = (random.below(40) as Id, random.below(6) as u8);
            let state = [State::Live, State::Evicted, State::Stuck][random.below(3)];
            match random.below(3) {
                0 => {
                    let size_bytes = 1 + random.below(99) as u64;
                    let unit = Unit { key: [key].into(), size_bytes, ..Unit::default() };
                    ledger.insert(id, &unit, Lifetime::default());
                    model.insert(id, (key, size_bytes, State::Live));
                }
                1 => assert_eq!(ledger.remove(id).is_some(), model.remove(&id).is_some()),
                _ => {
                    ledger.set_state(id, state);
                    model.entry(id).and_modify(|unit| unit.2 = state);
                }
            }
            let mut live = BTreeMap::new();
            for &(key, size_bytes, _) in model.values().filter(|unit| unit.2 == State::Live) {
                *live.entry(key).or_insert(0) += size_bytes;
            }
            let listed = ledger.page(0, 0).into_iter().flatten();
            assert_eq!(listed.map(|o| (o.key[0], o.size_bytes)).collect::<BTreeMap<_, _>>(), live);
            assert_eq!(ledger.bytes(), model.values().map(|unit| unit.1).sum::<u64>());
        }
    }
}
