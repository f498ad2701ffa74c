//! The misses that `proxy_cache_min_uses` keeps from being stored, which only the access log shows.
//!
//! The log has URLs and no cache keys. So a key is made from the URI and from whatever stood before the
//! URI in the last key that was stored for that site.

use foldhash::HashMap;

use crate::{
    base::{Memo, tag_of},
    cache::Outcome,
    policy::Url,
};

/// Clients choose the host, so all sites are forgotten at this many.
const MAX_SITES: usize = 4096;
const MAX_CACHEABLE_KEYS: usize = 1 << 20;

#[derive(Default)]
pub struct UnstoredMisses {
    /// By the part of a URL that comes before its URI.
    key_prefixes: HashMap<Vec<u8>, Vec<u8>>,
    /// The keys that nginx has been seen to store.
    cacheable: Memo<()>,
}

fn site_and_uri(url: &[u8]) -> (&[u8], &[u8]) {
    let end_of_path = memchr::memchr(b'?', url).unwrap_or(url.len());
    url.split_at(end_of_path - Url::new(url).path.len())
}

impl UnstoredMisses {
    /// Notes that a request for `url` was stored under `key`.
    pub fn note_store(&mut self, url: &[u8], key: &[u8]) {
        let (site, uri) = site_and_uri(url);
        let Some(prefix) = key.strip_suffix(uri) else { return };
        if self.key_prefixes.len() >= MAX_SITES {
            self.key_prefixes.clear();
        }
        self.key_prefixes.insert(site.into(), prefix.into());
        self.cacheable.put(tag_of(key), (), MAX_CACHEABLE_KEYS);
    }

    /// The likely key of a miss that was not stored. It is uncacheable unless it has been stored before.
    pub fn identify(&self, url: &[u8]) -> (Vec<u8>, Outcome) {
        let (site, uri) = site_and_uri(url);
        let key = [self.key_prefixes.get(site).map_or(site, Vec::as_slice), uri].concat();
        let is_cacheable = self.cacheable.get(tag_of(&key)).is_some();
        (key, if is_cacheable { Outcome::Miss } else { Outcome::Uncacheable })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_gets_the_key_that_its_site_s_stores_have() {
        let mut misses = UnstoredMisses::default();
        misses.note_store(b"http://a.example/x?v=/1", b"httpbackend/x?v=/1");

        let identify = |url: &str| misses.identify(url.as_bytes());
        assert_eq!(
            identify("http://a.example/x?v=/1"),
            ("httpbackend/x?v=/1".into(), Outcome::Miss)
        );
        assert_eq!(identify("http://a.example/y"), ("httpbackend/y".into(), Outcome::Uncacheable));
        assert_eq!(identify("http://b.example/y").0, b"http://b.example/y");
    }
}
