//! Remembers the group of each recent host, so that most keys are matched without being parsed.

use wide::u8x16;

use super::GroupMatcher;
use crate::{base::fingerprint, policy::Url};

/// A key's scheme and host are remembered if they end within this many bytes.
const HEAD_BYTES: usize = 64;
/// The slashes of `https://` lie before this.
const AFTER_SCHEME: u32 = 8;
const ENTRIES: usize = 64;

/// The start of a key, up to a slash that follows its host.
#[derive(Clone, Default)]
struct Entry {
    head: Box<[u8]>,
    group: u8,
}

pub struct RecentHosts {
    matcher: GroupMatcher,
    entries: Vec<Entry>,
}

/// The key up to and including a slash, which is the one after the host in most URLs.
#[inline]
fn head_of(key: &[u8]) -> Option<&[u8]> {
    let (blocks, rest) = key[..key.len().min(HEAD_BYTES)].as_chunks();
    let mut mask = u32::MAX << AFTER_SCHEME;
    for (at, &block) in blocks.iter().enumerate() {
        let slashes = u8x16::from_array(block).simd_eq(u8x16::splat(b'/')).to_bitmask() & mask;
        if slashes != 0 {
            return key.get(..=16 * at + slashes.trailing_zeros() as usize);
        }
        mask = u32::MAX;
    }
    key.get(..=16 * blocks.len() + rest.iter().rposition(|&byte| byte == b'/')?)
}

/// Whether all keys that begin with this head have the same host.
fn decides_host(head: &[u8]) -> bool {
    // A slash after a colon may be the first of a scheme's two.
    !Url::new(head).path.is_empty() && !head.ends_with(b":/")
}

impl RecentHosts {
    pub fn new(matcher: GroupMatcher) -> Self {
        Self { matcher, entries: vec![Entry::default(); ENTRIES] }
    }

    /// The same as [`GroupMatcher::group_of`].
    #[inline]
    pub fn group_of(&mut self, key: &[u8]) -> u8 {
        let Some(head) = head_of(key) else { return self.matcher.group_of(key) };
        let entry = &mut self.entries[fingerprint(head) as usize % ENTRIES];
        if *entry.head != *head {
            if !decides_host(head) {
                return self.matcher.group_of(key);
            }
            *entry = Entry { head: head.into(), group: self.matcher.by_host(key) };
        }
        self.matcher.or_earlier_prefix(entry.group, key)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::cache::Group;

    #[test]
    fn every_key_gets_the_group_that_the_matcher_gives() {
        let group = |host: &str, prefix: &str| Group {
            hosts: vec![host.into()],
            prefixes: vec![prefix.into()],
            ..Group::default()
        };
        let groups =
            [group("a.b", "x/x"), group("*.b", "http://a.b/a.b"), group("long.example", "?")];
        let (matcher, mut recent) =
            (GroupMatcher::new(&groups), RecentHosts::new(GroupMatcher::new(&groups)));
        let parts = ["http", "://", ":", "/", "/", "a.b", "long.example", "x", "?", "#", "."];
        let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
        for _ in 0..300_000 {
            let length = random.random_range(1..8);
            let key: String =
                (0..length).map(|_| parts[random.random_range(0..parts.len())]).collect();
            assert_eq!(recent.group_of(key.as_bytes()), matcher.group_of(key.as_bytes()), "{key}");
        }
    }
}
