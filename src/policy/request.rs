//! What a policy is told about a request.

use memchr::{memchr, memchr2, memmem};

use crate::base::fingerprint;

/// The `next_use` of an object that is not requested again, or whose future is unknown.
pub const NEVER: u64 = u64::MAX;

/// One request, or one object being stored.
#[derive(Debug, Clone, Copy, Default)]
pub struct Request<'a> {
    pub key: &'a [u8],
    /// The size to rank by: block rounding and overhead included, and at least 1.
    pub size: u64,
    /// The share of capacity taken. It differs from `size` only in a sampled shadow cache.
    pub space: u64,
    /// The bytes that a miss fetches.
    pub bytes: u64,
    pub weights: Weights,
    /// A proxy has served it, so a store may follow much later.
    pub is_reported: bool,
    /// It went to the origin, whether or not a copy was held.
    pub must_miss: bool,
    /// Requests during this stay in the cache, this one included. At least 1.
    pub count: u32,
    /// Never earlier than that of an earlier request.
    pub time_ms: u64,
    /// The last known fetch time, or 0.
    pub fetch_ms: u32,
    /// Network hops to the origin, or 0.
    pub hops: u32,
    pub content_type: &'a str,
    /// Whether the other level of a two-level cache holds the object.
    pub held_elsewhere: bool,
    /// The position in the trace of the key's next request. For yardsticks alone.
    pub next_use: u64,
    /// A classifier's chance of a revisit. Set for the base of an assisted policy that has a model.
    pub revisit: Option<f32>,
}

/// What a request and a byte cost under the balanced objective, in any one unit.
#[derive(Debug, Clone, Copy)]
pub struct Weights {
    pub request: f32,
    pub byte: f32,
}

impl Default for Weights {
    fn default() -> Self {
        Self { request: 1.0, byte: 0.0 }
    }
}

/// A key read as a URL. Parts that it lacks are empty.
#[derive(Debug, PartialEq, Eq)]
pub struct Url<'a> {
    pub host: &'a [u8],
    pub path: &'a [u8],
    pub has_query: bool,
}

impl<'a> Url<'a> {
    /// Splits `scheme://host/path?query`, `host/path` or `/path`.
    pub fn new(key: &'a [u8]) -> Self {
        let query = memchr(b'?', key);
        let key = &key[..query.unwrap_or(key.len())];
        let start = match memchr(b'/', key) {
            Some(at) if key[..at].ends_with(b":") && key[at..].starts_with(b"//") => at + 2,
            Some(_) => 0,
            None => return Self { host: b"", path: b"", has_query: query.is_some() },
        };
        let rest = &key[start..];
        let (host, path) = rest.split_at(memchr2(b'/', b'#', rest).unwrap_or(rest.len()));
        Self { host, path, has_query: query.is_some() }
    }

    /// All that comes before a key's path.
    pub fn site_of(key: &[u8]) -> &[u8] {
        let end_of_path = memchr(b'?', key).unwrap_or(key.len());
        &key[..end_of_path - Url::new(key).path.len()]
    }

    pub fn without_port(host: &[u8]) -> &[u8] {
        match memchr::memrchr(b':', host) {
            Some(colon) if !host.ends_with(b"]") => &host[..colon],
            _ => host,
        }
    }

    /// The path up to its last slash.
    pub fn directory(&self) -> &'a [u8] {
        &self.path[..memchr::memrchr(b'/', self.path).unwrap_or(0)]
    }

    /// What follows the last dot of the file name.
    pub fn extension(&self) -> &'a [u8] {
        let name = &self.path[self.directory().len()..];
        memchr::memrchr(b'.', name).map_or(b"", |dot| &name[dot + 1..])
    }

    /// Whether the papers' preprocessing would drop the URL as dynamic.
    pub fn is_dynamic(&self) -> bool {
        self.has_query || memmem::find(self.path, b"cgi-bin").is_some()
    }
}

impl<'a> Request<'a> {
    pub fn fingerprint(&self) -> u64 {
        fingerprint(self.key)
    }

    pub fn url(&self) -> Url<'a> {
        Url::new(self.key)
    }

    /// What a miss costs when requests and bytes both count.
    #[inline]
    pub fn balanced_cost(&self) -> f32 {
        self.weights.request + self.weights.byte * self.bytes as f32
    }

    /// The classifier's class, if there is a classifier.
    pub fn will_return(&self) -> Option<bool> {
        self.revisit.map(|chance| chance >= 0.5)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_split_with_or_without_scheme_and_host() {
        let url = Url::new(b"http://a.example/x.y/z.gif?q=/1.2");
        assert_eq!(url, Url { host: b"a.example", path: b"/x.y/z.gif", has_query: true });
        assert_eq!((url.directory(), url.extension()), (&b"/x.y"[..], &b"gif"[..]));
        assert_eq!(Url::new(b"a.example/z").host, b"a.example");
        assert_eq!(Url::new(b"/x.y/z").extension(), b"");
        assert_eq!(Url::new(b"12345"), Url { host: b"", path: b"", has_query: false });
    }
}
