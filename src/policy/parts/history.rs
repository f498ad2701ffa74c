//! A value per key that outlives eviction: exact for residents, bounded for the rest.

use std::ops::Index;

use serde::{Deserialize, Serialize};

use super::{Column, Memo, tag};
use crate::policy::{Slot, fingerprint};

/// Absent keys remembered however small the cache.
const MIN_ABSENT: usize = 16_384;

#[derive(Debug, Serialize, Deserialize)]
pub struct History<V> {
    residents: Column<(u32, V)>,
    absent: Memo<V>,
    resident_count: usize,
    absent_per_resident: f32,
}

impl<V: Copy + Default> History<V> {
    pub fn new(absent_per_resident: f32) -> Self {
        let (residents, absent) = (Column::default(), Memo::default());
        Self { residents, absent, resident_count: 0, absent_per_resident }
    }

    /// Changes a key's value, which starts as the default. A resident is named by its slot.
    pub fn update(&mut self, key: &[u8], slot: Option<Slot>, change: impl FnOnce(&mut V)) {
        if let Some(slot) = slot {
            return change(&mut self.residents[slot].1);
        }
        let tag = tag(fingerprint(key));
        let mut value = self.absent.get(tag).unwrap_or_default();
        change(&mut value);
        self.remember(tag, value);
    }

    pub fn get(&self, key: &[u8], slot: Option<Slot>) -> Option<V> {
        slot.map(|slot| self[slot]).or_else(|| self.absent.get(tag(fingerprint(key))))
    }

    pub fn insert(&mut self, key: &[u8], slot: Slot, if_unknown: V) {
        let tag = tag(fingerprint(key));
        self.residents.set(slot, (tag, self.absent.take(tag).unwrap_or(if_unknown)));
        self.resident_count += 1;
    }

    pub fn remove(&mut self, slot: Slot) {
        self.resident_count -= 1;
        let (tag, value) = self.residents[slot];
        self.remember(tag, value);
    }

    fn remember(&mut self, tag: u32, value: V) {
        let limit = (self.resident_count as f32 * self.absent_per_resident) as usize;
        self.absent.put(tag, value, limit.max(MIN_ABSENT));
    }
}

impl<V> Index<Slot> for History<V> {
    type Output = V;

    fn index(&self, slot: Slot) -> &V {
        &self.residents[slot].1
    }
}
