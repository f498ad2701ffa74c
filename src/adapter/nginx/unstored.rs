//! The misses that store nothing, which only the access log shows.
//!
//! The log has URLs and no cache keys. So a key is made from the URI and from whatever stood before the
//! URI in the last key that was stored for that site.

use foldhash::HashMap;

use crate::{
    base::{Memo, tag_of},
    policy::Url,
};

/// Clients choose the host, so all sites are forgotten at this many.
const MAX_SITES: usize = 4096;
const MAX_KEYS: usize = 1 << 20;

#[derive(Default)]
pub struct UnstoredMisses {
    /// By the part of a URL that comes before its URI.
    key_prefixes: HashMap<Vec<u8>, Vec<u8>>,
    /// It is kept only where `proxy_cache_min_uses` is above 1.
    uses: Memo<Uses>,
}

#[derive(Clone, Copy, Default)]
struct Uses {
    /// Since the key was last stored.
    misses: u16,
    was_stored: bool,
}

fn site_and_uri(url: &[u8]) -> (&[u8], &[u8]) {
    url.split_at(Url::site_of(url).len())
}

impl UnstoredMisses {
    /// Notes that a request for `url` was stored under `key`.
    pub fn note_store(&mut self, url: &[u8], key: &[u8], min_uses: u32) {
        let (site, uri) = site_and_uri(url);
        let Some(prefix) = key.strip_suffix(uri) else { return };
        if self.key_prefixes.len() >= MAX_SITES {
            self.key_prefixes.clear();
        }
        if self.key_prefixes.get(site).is_none_or(|known| known != prefix) {
            self.key_prefixes.insert(site.into(), prefix.into());
        }
        if min_uses > 1 {
            self.uses.put(tag_of(key), Uses { misses: 0, was_stored: true }, MAX_KEYS);
        }
    }

    pub fn key_of(&self, url: &[u8]) -> Vec<u8> {
        let (site, uri) = site_and_uri(url);
        [self.key_prefixes.get(site).map_or(site, Vec::as_slice), uri].concat()
    }

    pub fn was_stored(&self, key: &[u8]) -> bool {
        self.uses.get(tag_of(key)).is_some_and(|uses| uses.was_stored)
    }

    /// Counts a miss. Returns whether nginx may still be waiting for more before it stores the key.
    pub fn counts_toward_store(&mut self, key: &[u8], min_uses: u32) -> bool {
        if min_uses <= 1 {
            return false;
        }
        let uses = self.uses.get_or_default(tag_of(key), MAX_KEYS);
        uses.misses = uses.misses.saturating_add(1);
        u32::from(uses.misses) < min_uses
    }
}

#[test]
fn a_miss_gets_the_key_that_its_site_s_stores_have() {
    let mut misses = UnstoredMisses::default();
    misses.note_store(b"http://a.example/x?v=/1", b"httpbackend/x?v=/1", 2);
    assert!(misses.was_stored(&misses.key_of(b"http://a.example/x?v=/1")));
    assert_eq!(misses.key_of(b"http://a.example/y"), b"httpbackend/y");
    assert!(!misses.was_stored(b"httpbackend/y"));
    assert_eq!(misses.key_of(b"http://b.example/y"), b"http://b.example/y");
    assert_eq!([(); 2].map(|()| misses.counts_toward_store(b"httpbackend/y", 2)), [true, false]);
}
