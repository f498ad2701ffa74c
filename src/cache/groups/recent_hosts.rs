//! Remembers the group of each recent host, so that most keys are matched without being parsed.

use super::GroupMatcher;
use crate::{base::lanes::equal_bytes, policy::Url};

/// A key's scheme and host are remembered if they end within this many bytes.
const HEAD_BYTES: usize = 64;
/// The slashes of `https://` lie before this.
const AFTER_SCHEME: usize = 8;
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

/// The key up to and including a slash, which is the one after the host in most URLs. A key of under
/// 16 bytes has no head.
#[inline(always)]
fn head_of(key: &[u8]) -> Option<&[u8]> {
    let start = &key[..key.len().min(HEAD_BYTES)];
    let last = start.len().checked_sub(16)?;
    let mut from = AFTER_SCHEME.min(last);
    loop {
        let slashes =
            equal_bytes(*start[from..].first_chunk()?, b'/') >> AFTER_SCHEME.saturating_sub(from);
        if slashes != 0 {
            return key.get(..=from.max(AFTER_SCHEME) + slashes.trailing_zeros() as usize);
        } else if from == last {
            return None;
        }
        // The last block overlaps the one before.
        from = (from + 16).min(last);
    }
}

/// Picks a head's entry. A collision only costs a second lookup, so a weak hash will do.
#[inline(always)]
fn entry_of(head: &[u8]) -> usize {
    let words = head.as_chunks().0.iter().chain(head.last_chunk());
    let mixed = words.fold(0u64, |mixed, word| mixed.rotate_left(23) ^ u64::from_ne_bytes(*word));
    (mixed.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - ENTRIES.ilog2())) as usize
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
    #[inline(always)]
    pub fn group_of(&mut self, key: &[u8]) -> u8 {
        let Some(head) = head_of(key) else { return self.parse(key) };
        let at = entry_of(head);
        if *self.entries[at].head != *head {
            return self.parse_and_remember(key, head, at);
        }
        self.matcher.or_earlier_prefix(self.entries[at].group, key)
    }

    #[inline(never)]
    fn parse(&self, key: &[u8]) -> u8 {
        self.matcher.group_of(key)
    }

    #[inline(never)]
    fn parse_and_remember(&mut self, key: &[u8], head: &[u8], at: usize) -> u8 {
        let by_host = self.matcher.by_host(key);
        if decides_host(head) {
            self.entries[at] = Entry { head: head.into(), group: by_host };
        }
        self.matcher.or_earlier_prefix(by_host, key)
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
            let length = random.random_range(1..14);
            let key: String =
                (0..length).map(|_| parts[random.random_range(0..parts.len())]).collect();
            assert_eq!(recent.group_of(key.as_bytes()), matcher.group_of(key.as_bytes()), "{key}");
        }
    }
}
