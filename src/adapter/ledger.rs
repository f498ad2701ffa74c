//! What the proxy holds, as far as the adapter knows.
//!
//! A proxy stores *units*: files, or objects in memory. One URL may have several, such as the variants
//! of a reply with `Vary`. To the service they are one object, which is kept or evicted whole.

use bytes::Bytes;
use foldhash::HashMap;

use crate::{cache::MAX_SIZE_BYTES, proto::Object};

/// The proxy's own name for a unit.
pub type Id = u128;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Unit {
    pub key: Bytes,
    pub size_bytes: u64,
    /// When it was last used or stored, or 0.
    pub time_ms: u64,
    /// What tells it from the key's other units, where a purge must say so.
    pub variant: Option<Box<[u8]>>,
}

#[derive(Default)]
pub struct Ledger {
    /// Each unit, and whether it has withstood a purge.
    units: HashMap<Id, (Unit, bool)>,
    /// Only the units that have not.
    by_key: HashMap<Bytes, Vec<Id>>,
    block_bytes: u64,
    bytes: u64,
    stuck_bytes: u64,
}

impl Ledger {
    pub fn new(block_bytes: u64) -> Self {
        Self { block_bytes, ..Self::default() }
    }

    fn space(&self, unit: &Unit) -> u64 {
        unit.size_bytes.next_multiple_of(self.block_bytes.max(1))
    }

    /// The space of all units, as the proxy counts it.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The part of that which could not be evicted.
    pub fn stuck_bytes(&self) -> u64 {
        self.stuck_bytes
    }

    pub fn objects(&self) -> usize {
        self.by_key.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.by_key.keys()
    }

    pub fn get(&self, id: Id) -> Option<&Unit> {
        self.units.get(&id).map(|(unit, _)| unit)
    }

    pub fn units_of(&self, key: &[u8]) -> impl Iterator<Item = (Id, &Unit)> {
        self.by_key.get(key).into_iter().flatten().filter_map(|&id| Some((id, self.get(id)?)))
    }

    /// A key as the service should see it. The service rounds a size up to whole blocks itself.
    pub fn object(&self, key: &[u8]) -> Option<Object> {
        let (_, first) = self.units_of(key).next()?;
        let others = self.units_of(key).skip(1).map(|(_, unit)| self.space(unit));
        let size_bytes = others.fold(first.size_bytes, u64::saturating_add).min(MAX_SIZE_BYTES);
        let time_unix_ms = self.units_of(key).map(|(_, unit)| unit.time_ms).max()?;
        Some(Object { key: first.key.clone(), size_bytes, time_unix_ms, ..Object::default() })
    }

    /// Returns the unit that had this id before.
    pub fn insert(&mut self, id: Id, mut unit: Unit) -> Option<Unit> {
        let displaced = self.remove(id);
        unit.size_bytes = unit.size_bytes.min(MAX_SIZE_BYTES);
        self.bytes = self.bytes.wrapping_add(self.space(&unit));
        self.by_key.entry(unit.key.clone()).or_insert_with(|| Vec::with_capacity(1)).push(id);
        self.units.insert(id, (unit, false));
        displaced
    }

    pub fn remove(&mut self, id: Id) -> Option<Unit> {
        self.mark_stuck(id);
        let (unit, _) = self.units.remove(&id)?;
        self.bytes = self.bytes.wrapping_sub(self.space(&unit));
        self.stuck_bytes = self.stuck_bytes.wrapping_sub(self.space(&unit));
        Some(unit)
    }

    /// Hides a unit from the service, while its space still counts.
    pub fn mark_stuck(&mut self, id: Id) {
        let Some((unit, is_stuck @ false)) = self.units.get_mut(&id) else { return };
        *is_stuck = true;
        if let Some(ids) = self.by_key.get_mut(&unit.key) {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.by_key.remove(&unit.key);
            }
        }
        self.stuck_bytes = self.stuck_bytes.wrapping_add(self.space(&self.units[&id].0));
    }

    /// Replaces the units with `found`, or with themselves, and gives stuck ones another chance.
    /// Returns the keys that have changed.
    pub fn replace(&mut self, found: Option<Vec<(Id, Unit)>>) -> Vec<Bytes> {
        let old = std::mem::replace(self, Self::new(self.block_bytes));
        let found = found.unwrap_or_else(|| {
            old.units.iter().map(|(&id, (unit, _))| (id, unit.clone())).collect()
        });
        for (id, unit) in found {
            self.insert(id, unit);
        }
        let size = |ledger: &Self, key: &Bytes| {
            Some(ledger.object(key)?.size_bytes.next_multiple_of(ledger.block_bytes.max(1)))
        };
        let gone = old.keys().filter(|key| !self.by_key.contains_key(*key));
        gone.chain(self.keys().filter(|key| size(self, key) != size(&old, key))).cloned().collect()
    }
}
