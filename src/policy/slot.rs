//! How a policy names residents.

/// A resident's index in the cache's slab. Slots are dense, and reused after a removal.
pub type Slot = u32;

/// Residents, from the next victim to the last.
pub type Order<'a> = Box<dyn Iterator<Item = Slot> + 'a>;
