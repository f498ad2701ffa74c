//! The optional access log, which adds what the directory cannot show.
//!
//! The log has no cache key. So a miss is paired with a recent store that has its path in the key, or
//! failing that its size. One that pairs with none was not cacheable. A logged hit counts only if the
//! directory has shown too few, as it does for errors that nginx keeps in memory alone.

use std::path::Path;

use foldhash::HashMap;

use super::{file::CacheFile, hits::take_one, unstored::UnstoredMisses};
use crate::{
    adapter::{Access, Feed, Id, Observation, tail::Tail},
    base::tag_of,
    cache::Outcome,
    policy::Url,
    trace::feeds,
};

/// Stores and opens that pair with no line would pile up, so all are forgotten at this many.
const MAX_UNPAIRED: usize = 65_536;

pub struct Log {
    pub tail: Tail,
    /// By the hash of a path or of a size: the latest store that had it, and how many such stores
    /// are unpaired.
    stores: HashMap<u32, (Id, u32)>,
    /// The opens that no line has been paired with yet: by path, and in all.
    opens: HashMap<u32, u32>,
    unpaired_opens: i64,
    unstored: UnstoredMisses,
}

fn traits(url: &[u8], body_bytes: u64) -> [u32; 2] {
    let path = Url::new(url).path;
    // `slice` puts the range after the path.
    let path = &path[..memchr::memmem::find(path, b"bytes=").unwrap_or(path.len())];
    [tag_of(path), tag_of(&body_bytes.to_le_bytes())]
}

impl Log {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            tail: Tail::open(path)?,
            stores: HashMap::default(),
            opens: HashMap::default(),
            unpaired_opens: 0,
            unstored: UnstoredMisses::default(),
        })
    }

    pub fn stored(&mut self, id: Id, file: &CacheFile) {
        for tag in traits(&file.unit.key, file.body_bytes) {
            let store = self.stores.entry(tag).or_default();
            *store = (id, store.1.saturating_add(1));
        }
    }

    pub fn opened(&mut self, key: &[u8]) {
        let count = self.opens.entry(traits(key, 0)[0]).or_default();
        (*count, self.unpaired_opens) = (count.saturating_add(1), self.unpaired_opens + 1);
    }

    /// Applies the lines that were read before the directory's latest events.
    pub fn apply(&mut self, feed: &mut Feed, has_min_uses: bool) {
        while let Some(text) = self.tail.next_line() {
            let Some(served) = feed.observe_line(feeds::nginx(text)) else { continue };
            let (Some(outcome), line) = (served.outcome, served.line) else { continue };
            let key = unescape(line.url);
            if outcome == Outcome::Hit {
                self.unpaired_opens -= 1;
                if !take_one(&mut self.opens, &traits(&key, 0)[0]) && self.unpaired_opens < 0 {
                    self.unpaired_opens += 1;
                    let hit = Access::new(&key, outcome, line.bytes, line.time_ms);
                    feed.observe(Observation::Request(hit));
                }

                continue;
            }
            let paired = traits(&key, line.bytes).map(|tag| {
                let (id, count) = self.stores.remove(&tag)?;
                if count > 1 {
                    self.stores.insert(tag, (id, count - 1));
                }
                Some(id)
            });
            let Some(id) = paired.into_iter().flatten().next() else {
                let (key, outcome) = if has_min_uses && outcome == Outcome::Miss {
                    self.unstored.identify(&key)
                } else {
                    (key, Outcome::Uncacheable)
                };
                let access = Access::new(&key, outcome, line.bytes, line.time_ms);
                feed.observe(Observation::Request(Access { fetch_ms: line.fetch_ms, ..access }));
                continue;
            };
            if has_min_uses && let Some(unit) = feed.ledger().get(id) {
                self.unstored.note_store(&key, &unit.key);
            }
            if line.fetch_ms > 0 {
                feed.observe(Observation::FetchTime(id, line.fetch_ms));
            }
        }
        if self.stores.len() + self.opens.len() > MAX_UNPAIRED {
            self.stores.clear();
            self.opens.clear();
        }
    }
}

/// Undoes the `\xNN` with which nginx writes odd bytes.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some((&first, rest)) = text.split_first() {
        let (byte, rest) = match (first, rest) {
            (b'\\', [b'x', high, low, rest @ ..])
                if let Some(byte) = crate::adapter::hex(&[*high, *low]) =>
            {
                (byte as u8, rest)
            }
            plain => plain,
        };
        plain.push(byte);
        text = rest;
    }
    plain
}
