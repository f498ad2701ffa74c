//! An object's key for the service, and the bytes that Varnish hashed for it.
//!
//! Varnish hashes the strings that `hash_data` is given, with a zero byte after each call. The log has
//! the strings but not the zeros: one call may bring several strings, or none. So the zeros are placed
//! by trial, against the digest. The strings may be cookies, and never leave the adapter.

use std::fmt::Write;

use ring::digest::{SHA256, digest};

use crate::{adapter::identity::PROBE_PATH, base::now_ms};

/// The most calls of `hash_data` that the VCL repeats.
pub const MAX_PARTS: usize = 16;
const MAX_ZEROS: u8 = 3;
const MAX_TRIALS: u32 = 5000;
const PATTERNS_KEPT: usize = 32;
/// After a search has failed, this many objects are not searched for.
const REST_AFTER_FAILURE: u32 = 100;

/// A request, as it was when it was hashed.
#[derive(Default)]
pub struct Name {
    pub host: Vec<u8>,
    pub url: Vec<u8>,
    /// Empty if the log leaves them out.
    strings: Vec<Vec<u8>>,
}

impl Name {
    /// Takes the text of a `Hash` record.
    pub fn add(&mut self, text: &[u8]) {
        if self.strings.len() <= 4 * MAX_PARTS {
            self.strings.push(text.into());
        }
    }

    fn has_builtin_strings(&self) -> bool {
        self.strings.is_empty() || self.strings.iter().eq([&self.url, &self.host])
    }

    /// A key that is the same for all requests with this hash, and that shows nothing but the host and URL.
    pub fn key(&self) -> Vec<u8> {
        if self.has_builtin_strings() {
            return [&self.host[..], &self.url].concat();
        }
        let host = self.strings.iter().find(|string| **string == self.host);
        let paths = self
            .strings
            .iter()
            .filter(|string| string.starts_with(b"/") && self.url.starts_with(string));
        let path = paths.max_by_key(|path| path.len()).map_or(&b"/"[..], |path| path);
        let mut suffix = String::from("#");
        for byte in &digest(&SHA256, &self.strings.join(&0)).as_ref()[..8] {
            let _ = write!(suffix, "{byte:02x}");
        }
        [host.map_or(&[][..], |host| host), path, suffix.as_bytes()].concat()
    }
}

/// What the built-in VCL hashes for a key of the form `host/path`.
pub fn builtin_input(key: &[u8]) -> Option<Vec<u8>> {
    let (host, url) = key.split_at(memchr::memchr(b'/', key)?);
    Some([url, b"\0", host, b"\0"].concat())
}

/// How many zeros come before each string, and after the last.
type Pattern = Vec<u8>;

pub(super) fn join(strings: &[Vec<u8>], pattern: &[u8]) -> Vec<u8> {
    let mut input = Vec::new();
    for (at, &zeros) in pattern.iter().enumerate() {
        input.resize(input.len() + usize::from(zeros), 0);
        input.extend(strings.get(at).into_iter().flatten());
    }
    input
}

/// Tries each way to change `changes` of the places from `from` on. Leaves the one that fits.
pub(super) fn search(
    pattern: &mut Pattern,
    from: usize,
    changes: u32,
    fits: &mut dyn FnMut(&[u8]) -> bool,
) -> bool {
    if changes == 0 {
        return fits(pattern);
    }
    (from..pattern.len()).any(|at| {
        let usual = pattern[at];
        let is_found = (0..=MAX_ZEROS).filter(|&zeros| zeros != usual).any(|zeros| {
            pattern[at] = zeros;
            search(pattern, at + 1, changes - 1, fits)
        });
        pattern[at] = if is_found { pattern[at] } else { usual };
        is_found
    })
}

/// Remembers the patterns that a site's VCL has used.
#[derive(Default)]
pub struct Solver {
    patterns: Vec<Pattern>,
    resting: u32,
}

impl Solver {
    /// The bytes that were hashed. With no digest to go by, they are the likeliest.
    pub fn input(&mut self, name: &Name, wanted: Option<&[u8; 32]>) -> Option<Vec<u8>> {
        let builtin = [name.url.clone(), name.host.clone()];
        let strings = if name.strings.is_empty() { &builtin[..] } else { &name.strings };
        let usual: Pattern = (0..=strings.len()).map(|at| u8::from(at > 0)).collect();
        let known =
            self.patterns.iter().rev().filter(|known| known.len() == usual.len()).chain([&usual]);
        let Some(wanted) = wanted else {
            return known.map(|pattern| join(strings, pattern)).next();
        };
        let is_match = |input: &Vec<u8>| digest(&SHA256, input).as_ref() == wanted;
        if let Some(input) = known.map(|pattern| join(strings, pattern)).find(is_match) {
            return Some(input);
        }
        if let Some(resting) = self.resting.checked_sub(1) {
            self.resting = resting;
            return None;
        }
        let (mut pattern, mut trials) = (usual, 0..MAX_TRIALS);
        let mut fits =
            |pattern: &[u8]| trials.next().is_some() && is_match(&join(strings, pattern));
        if !(1..=4).any(|changes| search(&mut pattern, 0, changes, &mut fits)) {
            self.resting = REST_AFTER_FAILURE;
            return None;
        }
        let input = join(strings, &pattern);
        self.patterns.drain(..self.patterns.len().saturating_sub(PATTERNS_KEPT));
        self.patterns.push(pattern);
        Some(input)
    }
}

/// Longer than Varnish's default `vsl_reclen`.
const LONG_BYTES: usize = 1000;

pub fn long_name() -> String {
    format!("{PROBE_PATH}{}-{:x<LONG_BYTES$}", now_ms(), std::process::id())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(strings: &[&str]) -> Name {
        let mut name = Name { host: b"h".into(), url: b"/a?b".into(), ..Name::default() };
        strings.iter().for_each(|string| name.add(string.as_bytes()));
        name
    }

    #[test]
    fn the_zeros_are_found_for_joined_strings_unset_headers_and_odd_bytes() {
        let cases: [(&[&str], &[u8]); 4] = [
            (&["/a?b", "h"], b"/a?b\0h\0"),
            (&["h", "/a?b", "en"], b"h/a?b\0en\0"),
            (&["/a?b", "h"], b"\0/a?b\0h\0\0"),
            (&["café%e9", "h"], b"caf\xC3\xA9%e9\0h\0"),
        ];
        for (strings, input) in cases {
            let wanted = digest(&SHA256, input).as_ref().try_into().unwrap();
            assert_eq!(Solver::default().input(&name(strings), Some(&wanted)).unwrap(), input);
        }
        assert_eq!(Solver::default().input(&name(&["/cut"]), Some(&[0; 32])), None);
    }

    #[test]
    fn a_key_tells_cookies_apart_and_shows_none() {
        let key = |cookie| String::from_utf8(name(&[cookie, "/a", "h"]).key()).unwrap();
        assert!(key("id=1").starts_with("h/a#") && !key("id=1").contains("id"));
        assert_ne!(key("id=1"), key("id=2"));
        assert_eq!(name(&["/a?b", "h"]).key(), b"h/a?b");
    }
}
