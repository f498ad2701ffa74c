//! What the proxy holds, as far as the adapter knows.
//!
//! A proxy stores *units*: files, or objects in memory. One URL may have several, such as the variants
//! of a reply with `Vary`. To the service they are one object, which is kept or evicted whole.

use std::hash::BuildHasher;

use bytes::Bytes;
use foldhash::{HashMap, fast::RandomState};
use hashbrown::HashTable;

use super::{
    Unit,
    freshness::Lifetime,
    observation::{Id, Key},
};
use crate::{cache::MAX_SIZE_BYTES, proto::Object};

type Slot = u32;

const NO_SLOT: Slot = Slot::MAX;
/// Entries come in pages, so that growing never copies them.
const PAGE: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// The service counts it as a resident.
    Live,
    /// It has been evicted, and the purge is still to come.
    Evicted,
    /// It withstood a purge, and will be tried again.
    Stuck,
    /// No purge can name it.
    Lost,
}

#[derive(Debug)]
pub struct Entry {
    /// The id in two halves, since a `u128` would pad the entry.
    id: [u64; 2],
    pub key: Key,
    pub size_bytes: u64,
    /// When it was stored.
    pub time_ms: u64,
    /// When any unit of this key was last stored or requested. It is kept in the key's first live unit.
    pub used_ms: u64,
    pub life: Lifetime,
    pub varies: bool,
    pub state: State,
    is_confirmed: bool,
    /// The key's next live unit.
    next: Slot,
}

impl Entry {
    /// Whether the listing under way has seen it.
    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed
    }

    pub fn id(&self) -> Id {
        u128::from(self.id[0]) << 64 | u128::from(self.id[1])
    }
}

#[derive(Default)]
struct Slab {
    pages: Vec<Vec<Option<Entry>>>,
    vacant: Vec<Slot>,
}

impl Slab {
    fn get(&self, slot: Slot) -> Option<&Entry> {
        self.pages.get(slot as usize / PAGE)?.get(slot as usize % PAGE)?.as_ref()
    }

    fn place(&mut self, slot: Slot) -> &mut Option<Entry> {
        &mut self.pages[slot as usize / PAGE][slot as usize % PAGE]
    }

    fn add(&mut self, entry: Entry) -> Slot {
        if self.vacant.is_empty() {
            let start = (self.pages.len() * PAGE) as Slot;
            self.vacant.extend((start..start + PAGE as Slot).rev());
            self.pages.push(std::iter::repeat_with(|| None).take(PAGE).collect());
        }
        let slot = self.vacant.pop().unwrap_or_default();
        *self.place(slot) = Some(entry);
        slot
    }

    fn key(&self, slot: Slot) -> &[u8] {
        self.get(slot).map_or(&[], |entry| &entry.key)
    }

    fn id(&self, slot: Slot) -> Option<Id> {
        self.get(slot).map(Entry::id)
    }
}

#[derive(Default)]
pub struct Ledger {
    slab: Slab,
    by_id: HashTable<Slot>,
    /// The first live unit of each key.
    by_key: HashTable<Slot>,
    handles: HashMap<Slot, Box<[u8]>>,
    hasher: RandomState,
    block_bytes: u64,
    /// The space of the units in each [`State`].
    bytes: [u64; 4],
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

    fn slot_of(&self, id: Id) -> Option<Slot> {
        self.by_id
            .find(self.hasher.hash_one(Some(id)), |&slot| self.slab.id(slot) == Some(id))
            .copied()
    }

    pub fn get(&self, id: Id) -> Option<&Entry> {
        self.slab.get(self.slot_of(id)?)
    }

    pub fn handle(&self, id: Id) -> Option<&[u8]> {
        self.handles.get(&self.slot_of(id)?).map(|handle| &handle[..])
    }

    fn first_of(&self, key: &[u8]) -> Option<Slot> {
        self.by_key.find(self.hasher.hash_one(key), |&slot| self.slab.key(slot) == key).copied()
    }

    /// A key's live units.
    pub fn units_of(&self, key: &[u8]) -> impl Iterator<Item = &Entry> + Clone + use<'_> {
        let first = self.first_of(key).and_then(|slot| self.slab.get(slot));
        first.into_iter().flat_map(|first| self.chain(first))
    }

    /// The first live unit of each key, in no order.
    pub fn first_units(&self) -> impl Iterator<Item = &Entry> {
        self.by_key.iter().filter_map(|&slot| self.slab.get(slot))
    }

    /// A live unit, and those of its key that follow it.
    pub fn chain<'a>(&'a self, first: &'a Entry) -> impl Iterator<Item = &'a Entry> + Clone {
        std::iter::successors(Some(first), |entry| self.slab.get(entry.next))
    }

    /// Notes a request for a key, and returns its first live unit.
    pub fn mark_used(&mut self, key: &[u8], now_ms: u64) -> Option<&Entry> {
        let first = self.slab.place(self.first_of(key)?).as_mut()?;
        first.used_ms = now_ms;
        Some(first)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slab.pages.iter().flatten().flatten()
    }

    /// A key as the service should see it. The service rounds a size up to whole blocks itself.
    pub fn object(&self, key: &[u8], now_ms: u64) -> Option<Object> {
        let units = self.units_of(key);
        let first = units.clone().next()?;
        let others = units.clone().skip(1).map(|unit| self.space(unit.size_bytes));
        let end_ms = Lifetime::last_end_ms(units.map(|unit| (unit.time_ms, unit.life)));
        Some(Object {
            key: Bytes::copy_from_slice(key),
            size_bytes: others.fold(first.size_bytes, u64::saturating_add).min(MAX_SIZE_BYTES),
            time_unix_ms: first.used_ms,
            ttl_ms: end_ms.map_or(0, |end_ms| end_ms.saturating_sub(now_ms).max(1)),
            ..Object::default()
        })
    }

    /// The objects on one page, or `None` past the last. Each that stays is on exactly one.
    pub fn page(&self, number: usize, now_ms: u64) -> Option<impl Iterator<Item = Object>> {
        let entries = self.slab.pages.get(number)?.iter().zip((number * PAGE) as Slot..);
        Some(entries.filter_map(move |(entry, slot)| {
            let key = &entry.as_ref()?.key;
            (self.first_of(key)? == slot).then(|| self.object(key, now_ms))?
        }))
    }

    /// Returns the unit that had this id before.
    pub fn insert(&mut self, id: Id, unit: Unit, life: Lifetime) -> Option<Entry> {
        let displaced = self.remove(id);
        let Unit { key, size_bytes, time_ms, varies, handle, .. } = unit;
        let used_ms = displaced.as_ref().filter(|old| old.key == key).map_or(0, |old| old.used_ms);
        let shared = self.units_of(&key).next().map(|sibling| sibling.key.clone());
        let slot = self.slab.add(Entry {
            id: [(id >> 64) as u64, id as u64],
            key: shared.unwrap_or(key),
            size_bytes: size_bytes.min(MAX_SIZE_BYTES),
            time_ms,
            used_ms: used_ms.max(time_ms).max(unit.used_ms),
            life,
            varies,
            state: State::Live,
            is_confirmed: true,
            next: NO_SLOT,
        });
        let hash = |&slot: &Slot| self.hasher.hash_one(self.slab.id(slot));
        self.by_id.insert_unique(hash(&slot), slot, hash);
        self.handles.extend(handle.map(|handle| (slot, handle)));
        self.enter(slot);
        displaced
    }

    pub fn remove(&mut self, id: Id) -> Option<Entry> {
        let slot = self.slot_of(id)?;
        self.leave(slot);
        self.by_id
            .find_entry(self.hasher.hash_one(Some(id)), |&other| other == slot)
            .ok()?
            .remove();
        self.handles.remove(&slot);
        self.slab.vacant.push(slot);
        self.slab.place(slot).take()
    }

    pub fn set_state(&mut self, id: Id, state: State) {
        let Some(slot) = self.slot_of(id) else { return };
        self.leave(slot);
        self.slab.place(slot).iter_mut().for_each(|entry| entry.state = state);
        self.enter(slot);
    }

    pub fn set_life(&mut self, id: Id, life: Lifetime) {
        if let Some(slot) = self.slot_of(id) {
            self.slab.place(slot).iter_mut().for_each(|entry| entry.life = life);
        }
    }

    /// Starts a listing by marking every unit as unconfirmed, until [`Self::confirm`] or an insert sees it.
    pub fn unconfirm_all(&mut self) {
        self.slab.pages.iter_mut().flatten().flatten().for_each(|entry| entry.is_confirmed = false);
    }

    pub fn confirm(&mut self, id: Id) {
        if let Some(slot) = self.slot_of(id) {
            self.slab.place(slot).iter_mut().for_each(|entry| entry.is_confirmed = true);
        }
    }

    pub fn unconfirmed(&self) -> Vec<Id> {
        self.entries().filter(|entry| !entry.is_confirmed).map(Entry::id).collect()
    }

    /// Counts an entry under its state, and lists it under its key if it is live.
    fn enter(&mut self, slot: Slot) {
        let Some(entry) = self.slab.get(slot) else { return };
        let (state, space) = (entry.state as usize, self.space(entry.size_bytes));
        self.bytes[state] = self.bytes[state].wrapping_add(space);
        if entry.state != State::Live {
            return;
        }
        let hash = |&slot: &Slot| self.hasher.hash_one(self.slab.key(slot));
        let is_sibling = |&other: &Slot| self.slab.key(other) == &entry.key[..];
        let first = self.by_key.entry(hash(&slot), is_sibling, hash).or_insert(NO_SLOT).into_mut();
        let next = std::mem::replace(first, slot);
        self.slab.place(slot).iter_mut().for_each(|entry| entry.next = next);
        self.pass_on_use(next, slot);
    }

    /// Copies the time of last use when a key gets another first live unit.
    fn pass_on_use(&mut self, from: Slot, to: Slot) {
        if let Some(used_ms) = self.slab.get(from).map(|entry| entry.used_ms)
            && let Some(heir) = self.slab.place(to)
        {
            heir.used_ms = heir.used_ms.max(used_ms);
        }
    }

    /// Undoes [`Self::enter`].
    fn leave(&mut self, slot: Slot) {
        let Some(entry) = self.slab.get(slot) else { return };
        let (state, space, next) = (entry.state as usize, self.space(entry.size_bytes), entry.next);
        self.bytes[state] = self.bytes[state].wrapping_sub(space);
        let is_sibling =
            |&other: &Slot| entry.state == State::Live && self.slab.key(other) == &entry.key[..];
        let Ok(mut first) =
            self.by_key.find_entry(self.hasher.hash_one(&entry.key[..]), is_sibling)
        else {
            return;
        };
        match *first.get() {
            only if only == slot && next == NO_SLOT => _ = first.remove(),
            head if head == slot => {
                *first.get_mut() = next;
                self.pass_on_use(slot, next);
            }
            mut at => {
                while let Some(before) = self.slab.place(at) {
                    at = before.next;
                    if at == slot {
                        before.next = next;
                        break;
                    }
                }
            }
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
                    ledger.insert(id, unit, Lifetime::default());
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
        assert_eq!(size_of::<Option<Entry>>(), 72);
    }
}
