//! What the ledger keeps of each unit, in few bytes.

use std::borrow::Cow;

use super::Slot;
use crate::{
    adapter::{Id, freshness::Lifetime},
    base::{Cell, Keys},
};

/// No proxy has a longer key. One would be cut to this.
pub const MAX_KEY_BYTES: usize = (1 << 15) - 1;
/// Records come in pages, so that growing never copies them.
pub const PAGE: usize = 4096;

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

/// A size or a time, which stops at 2^48 - 1.
#[derive(Clone, Copy)]
pub struct U48([u8; 6]);

impl U48 {
    pub fn new(number: u64) -> Self {
        let [low @ .., _, _] = number.min((1 << 48) - 1).to_le_bytes();
        Self(low)
    }

    pub fn get(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }
}

/// A [`Cell`] in six bytes: its position, and then its length above the bit for compression.
#[derive(Clone, Copy)]
pub struct KeyCell([u8; 4], u16);

impl KeyCell {
    pub fn new(cell: Cell) -> Self {
        Self(cell.at.to_ne_bytes(), (cell.len as u16) << 1 | u16::from(cell.is_compressed))
    }

    pub fn get(self) -> Cell {
        let Self(at, len) = self;
        Cell { at: u32::from_ne_bytes(at), len: usize::from(len >> 1), is_compressed: len & 1 == 1 }
    }
}

#[derive(Clone, Copy)]
pub struct Record {
    /// The id as bytes, since a `u128` would pad the record.
    pub id: [u8; 16],
    pub key: KeyCell,
    pub size_bytes: U48,
    pub time_ms: U48,
    pub used_ms: U48,
    pub life: Lifetime,
    /// The key's next live unit.
    pub next: Slot,
    pub state: State,
    pub varies: bool,
    pub is_confirmed: bool,
    /// Whether it is its key's first live unit.
    pub is_first: bool,
}

const _: () = assert!(size_of::<Option<Record>>() == 56);

impl Record {
    pub fn id(&self) -> Id {
        Id::from_ne_bytes(self.id)
    }
}

/// One unit, as the ledger has it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    pub size_bytes: u64,
    /// When it was stored.
    pub time_ms: u64,
    /// When any unit of this key was last stored or requested. It is kept in the key's first live unit.
    pub used_ms: u64,
    pub life: Lifetime,
    pub varies: bool,
    pub state: State,
    /// Whether the listing under way has seen it.
    pub is_confirmed: bool,
    pub(super) next: Slot,
    cell: Cell,
    keys: &'a Keys,
}

impl<'a> Entry<'a> {
    pub fn key(&self) -> Cow<'a, [u8]> {
        self.keys.get(self.cell)
    }

    pub fn has_key(&self, key: &[u8]) -> bool {
        self.keys.is(self.cell, key)
    }

    pub fn is_stale(&self, now_ms: u64) -> bool {
        self.life.is_stale(now_ms.saturating_sub(self.time_ms))
    }

    /// A proxy counts in whole seconds, and so may find it stale a second early.
    pub fn may_be_stale(&self, now_ms: u64) -> bool {
        self.is_stale(now_ms.saturating_add(1000))
    }

    /// Whether it has not been read, so that only its key and its size are known, from the service.
    pub fn is_assumed(&self) -> bool {
        self.life == Lifetime::ASSUMED
    }
}

#[derive(Default)]
pub struct Slab {
    pub pages: Vec<Vec<Option<Record>>>,
    vacant: Vec<Slot>,
    pub keys: Keys,
}

impl Slab {
    pub fn get(&self, slot: Slot) -> Option<&Record> {
        self.pages.get(slot as usize / PAGE)?.get(slot as usize % PAGE)?.as_ref()
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Record> {
        self.pages.get_mut(slot as usize / PAGE)?.get_mut(slot as usize % PAGE)?.as_mut()
    }

    pub fn entry(&self, slot: Slot) -> Option<Entry<'_>> {
        self.get(slot).map(|record| self.view(record))
    }

    pub fn view(&self, record: &Record) -> Entry<'_> {
        Entry {
            id: record.id(),
            size_bytes: record.size_bytes.get(),
            time_ms: record.time_ms.get(),
            used_ms: record.used_ms.get(),
            life: record.life,
            varies: record.varies,
            state: record.state,
            is_confirmed: record.is_confirmed,
            next: record.next,
            cell: record.key.get(),
            keys: &self.keys,
        }
    }

    pub fn key(&self, slot: Slot) -> Cow<'_, [u8]> {
        self.entry(slot).map(|entry| entry.key()).unwrap_or_default()
    }

    pub fn has_key(&self, slot: Slot, key: &[u8]) -> bool {
        self.entry(slot).is_some_and(|entry| entry.has_key(key))
    }

    /// Stores the key of a record that is to be added next.
    pub fn add_key(&mut self, key: &[u8]) -> KeyCell {
        if self.keys.is_sparse() {
            let old = self.keys.begin_compaction();
            for record in self.pages.iter_mut().flatten().flatten() {
                record.key = KeyCell::new(self.keys.carry_over(&old, record.key.get()));
            }
        }
        KeyCell::new(self.keys.add(key))
    }

    pub fn add(&mut self, record: Record) -> Slot {
        if self.vacant.is_empty() {
            let start = (self.pages.len() * PAGE) as Slot;
            self.vacant.extend((start..start + PAGE as Slot).rev());
            self.pages.push(vec![None; PAGE]);
        }
        let slot = self.vacant.pop().unwrap_or_default();
        self.pages[slot as usize / PAGE][slot as usize % PAGE] = Some(record);
        slot
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Some(record) = self.pages[slot as usize / PAGE][slot as usize % PAGE].take() {
            self.keys.release(record.key.get());
            self.vacant.push(slot);
        }
    }
}
