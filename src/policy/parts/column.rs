//! Per-resident state, indexed by slot.

use std::ops::{Index, IndexMut};

use prefetch_index::prefetch_index;
use serde::{Deserialize, Serialize};

use crate::policy::Slot;

/// One value per slot. A slot must be [`set`](Self::set) before it is indexed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Column<T>(Vec<T>);

impl<T: Default + Clone> Column<T> {
    #[inline]
    pub fn set(&mut self, slot: Slot, value: T) {
        if slot as usize >= self.0.len() {
            self.0.resize(slot as usize + 1, T::default());
        }
        self[slot] = value;
    }

    /// Starts to fetch a value into the processor's cache. The slot may be vacant or out of range.
    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        prefetch_index(&self.0, slot as usize);
    }

    pub fn get(&self, slot: Slot) -> Option<&T> {
        self.0.get(slot as usize)
    }
}

impl<T> Index<Slot> for Column<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        &self.0[slot as usize]
    }
}

impl<T> IndexMut<Slot> for Column<T> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[slot as usize]
    }
}
