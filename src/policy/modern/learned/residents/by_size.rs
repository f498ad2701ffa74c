//! Draws residents in proportion to their bytes. Drawing by count never finds the few huge ones.

use serde::{Deserialize, Serialize};

use crate::policy::{Slot, parts::Random};

/// Residents by the power of two of their size.
#[derive(Default, Serialize, Deserialize)]
pub struct BySize {
    classes: Vec<Vec<Slot>>,
    /// A bit for each class that has members.
    filled: u64,
    /// The sum of the classes' sizes, each member counted at its class's power of two.
    total: u128,
}

impl BySize {
    /// Returns the class, and the place in it.
    #[inline]
    pub fn insert(&mut self, slot: Slot, size: u64) -> (u8, u32) {
        let class = size.max(1).ilog2() as usize;
        if self.classes.len() <= class {
            self.classes.resize(class + 1, Vec::new());
        }
        self.classes[class].push(slot);
        self.filled |= 1 << class;
        self.total += 1 << class;
        (class as u8, self.classes[class].len() as u32 - 1)
    }

    /// Returns the resident that takes over the place, if one does.
    #[inline]
    pub fn remove(&mut self, class: u8, at: u32) -> Option<Slot> {
        let members = &mut self.classes[usize::from(class)];
        members.swap_remove(at as usize);
        self.filled &= !(u64::from(members.is_empty()) << class);
        self.total -= 1 << class;
        members.get(at as usize).copied()
    }

    /// Draws at `count` evenly spaced points along the bytes, in one pass over the classes.
    #[inline]
    pub fn draw(&self, count: usize, random: &mut Random, drawn: &mut Vec<Slot>) {
        let stride = u64::try_from(self.total).unwrap_or(u64::MAX) as f32 / count as f32;
        let (mut point, mut left, mut unseen) = (stride * random.unit(), count, self.filled);
        while left > 0 && unseen != 0 {
            let class = unseen.ilog2();
            unseen ^= 1 << class;
            let members = &self.classes[class as usize];
            point -= members.len() as f32 * (1u64 << class) as f32;
            while left > 0 && (point < 0.0 || unseen == 0) {
                drawn.push(members[random.below(members.len())]);
                (point, left) = (point + stride, left - 1);
            }
        }
    }
}
