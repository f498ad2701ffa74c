//! The access logs, which count the requests and add what the directory cannot show.
//!
//! A log has no cache key. So a miss is paired with a recent store that has its path in the key, or
//! failing that its size. One that pairs with none was not cacheable.

use anyhow::Context;
use foldhash::HashMap;

use super::{
    file::CacheFile,
    log_files::{Line, LineReader, LogFile},
    unstored::UnstoredMisses,
};
use crate::{
    adapter::{Access, Feed, Id, Observation, observation::Key, tail::Tail},
    base::tag_of,
    cache::Outcome,
    policy::Url,
};

/// Stores and keys that pair with no line would pile up, so all are forgotten at this many.
const MAX_UNPAIRED: usize = 65_536;

pub struct Logs {
    files: Vec<(Tail, LineReader)>,
    pairing: Pairing,
}

#[derive(Default)]
struct Pairing {
    /// By the hash of a path or of a size: the latest store that had it, and how many such stores
    /// are unpaired.
    stores: HashMap<u32, (Id, u32)>,
    /// By the hash of a path: the key that last had it, by which a line finds its group and its fetch time.
    keys: HashMap<u32, Key>,
    unstored: UnstoredMisses,
}

fn path_tag(url: &[u8]) -> u32 {
    let path = Url::new(url).path;
    // `slice` puts the range after the path.
    tag_of(&path[..memchr::memmem::find(path, b"bytes=").unwrap_or(path.len())])
}

fn traits(url: &[u8], body_bytes: u64) -> [u32; 2] {
    [path_tag(url), tag_of(&body_bytes.to_le_bytes())]
}

impl Logs {
    pub fn open(files: &[LogFile]) -> anyhow::Result<Self> {
        let open = |file: &LogFile| {
            let reader = LineReader::new(file).context("the access log's format will not do")?;
            Ok((Tail::open(&file.path)?, reader))
        };
        let files = files.iter().map(open).collect::<anyhow::Result<_>>()?;
        Ok(Self { files, pairing: Pairing::default() })
    }

    /// Reads on in each log. Returns whether more may be waiting.
    pub fn fill(&mut self) -> anyhow::Result<bool> {
        self.files.iter_mut().try_fold(false, |has_more, (tail, _)| Ok(tail.fill()? || has_more))
    }

    pub fn stored(&mut self, id: Id, file: &CacheFile) {
        for tag in traits(&file.unit.key, file.body_bytes) {
            let store = self.pairing.stores.entry(tag).or_default();
            *store = (id, store.1.saturating_add(1));
        }
        self.requested(&file.unit.key);
    }

    pub fn requested(&mut self, key: &Key) {
        if !self.files.is_empty() {
            self.pairing.keys.insert(path_tag(key), key.clone());
        }
    }

    /// Applies the lines that were read before the directory's latest events.
    pub fn apply(&mut self, feed: &mut Feed, has_min_uses: bool, now_ms: u64) {
        for (tail, reader) in &mut self.files {
            while let Some(text) = tail.next_line() {
                if let Some(line) = feed.observe_line(reader.read(text)) {
                    self.pairing.apply(&line, feed, has_min_uses, now_ms);
                }
            }
        }
        let Pairing { stores, keys, .. } = &mut self.pairing;
        if stores.len() + keys.len() > MAX_UNPAIRED {
            stores.clear();
            keys.clear();
        }
    }
}

impl Pairing {
    fn apply(&mut self, line: &Line, feed: &mut Feed, has_min_uses: bool, now_ms: u64) {
        let &Line { outcome: Some(outcome), sent_bytes, fetch_ms, ref url } = line else { return };
        let host = Url::new(url).host;
        let of_same_site = |key: &&Key| memchr::memmem::find(key, host).is_some();
        let key = self.keys.get(&path_tag(url)).filter(of_same_site).map_or(&url[..], |key| key);
        let access = Access::new(key, outcome, sent_bytes, now_ms);
        feed.observe(Observation::Logged(Access { fetch_ms, ..access }));
        if outcome == Outcome::Hit {
            return;
        }
        let Some(id) = self.take_store(url, sent_bytes) else {
            let (key, outcome) = match has_min_uses && outcome == Outcome::Miss {
                true => self.unstored.identify(url),
                false => (url.clone(), Outcome::Uncacheable),
            };
            let access = Access::new(&key, outcome, sent_bytes, now_ms);
            return feed.observe(Observation::Request(Access { fetch_ms, ..access }));
        };
        if has_min_uses && let Some(unit) = feed.ledger().get(id) {
            self.unstored.note_store(url, &unit.key);
        }
        if fetch_ms > 0 {
            feed.observe(Observation::FetchTime(id, fetch_ms));
        }
    }

    fn take_store(&mut self, url: &[u8], sent_bytes: u64) -> Option<Id> {
        let paired = traits(url, sent_bytes).map(|tag| {
            let (id, count) = self.stores.remove(&tag)?;
            if count > 1 {
                self.stores.insert(tag, (id, count - 1));
            }
            Some(id)
        });
        paired.into_iter().flatten().next()
    }
}
