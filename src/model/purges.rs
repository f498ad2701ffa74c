//! The purges that a log has shown so far.

use foldhash::HashMap;

use crate::base::fingerprint;

#[derive(Default)]
pub struct Purges {
    /// A copy keeps the count at its fetch, which tells the purges that came after it.
    pub count: u32,
    last_by_url: HashMap<u64, u32>,
}

/// A purge takes every variant of its URL.
pub fn url_hash(key: &[u8]) -> u64 {
    fingerprint(&key[..memchr::memchr(b'#', key).unwrap_or(key.len())])
}

impl Purges {
    pub fn add(&mut self, url: &[u8]) {
        self.count = self.count.saturating_add(1);
        self.last_by_url.insert(url_hash(url), self.count);
    }

    #[inline]
    pub fn have_named(&self, key: &[u8], count_at_fetch: u32) -> bool {
        self.count > count_at_fetch && self.last_by_url.get(&url_hash(key)) > Some(&count_at_fetch)
    }
}
