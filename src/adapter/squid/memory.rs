//! The replies that Squid may hold in `cache_mem` alone, which no log lists as stored.
//!
//! Any Squid keeps such replies while it rebuilds its index, or while its disk is full. So the adapter
//! remembers each cacheable request whose reply it has not seen on disk.

use foldhash::HashMap;

use crate::adapter::observation::Key;

/// Squid's memory comes in pages, and no reply takes less than one.
const PAGE_BYTES: u64 = 4096;
const MAX_KEYS: u64 = 1 << 17;

/// Each key has whether its reply varies.
pub struct MemoryOnly {
    newer: HashMap<Key, bool>,
    /// These are forgotten once as many newer ones have come as Squid's memory can hold.
    older: HashMap<Key, bool>,
    max_keys: usize,
}

impl MemoryOnly {
    pub fn new(memory_bytes: u64) -> Self {
        let max_keys = (memory_bytes / PAGE_BYTES).min(MAX_KEYS) as usize;
        Self { newer: HashMap::default(), older: HashMap::default(), max_keys }
    }

    pub fn add(&mut self, key: &[u8], varies: bool) {
        if self.max_keys == 0 {
            return;
        }
        if self.newer.len() >= self.max_keys {
            self.older = std::mem::take(&mut self.newer);
        }
        self.older.remove(key);
        self.newer.insert(key.into(), varies);
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.newer.remove(key);
        self.older.remove(key);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Key, bool)> {
        self.newer.iter().chain(&self.older).map(|(key, &varies)| (key, varies))
    }
}
