//! A few parsed lines of one file, which wait for their turn in the merge.

use std::ops::Range;

use super::{
    Caching, Skip,
    headers::CacheControl,
    web::{Known, Line, Part, find_range},
};
use crate::{base::fingerprint, cache::Event};

const DAY_MS: u64 = 86_400_000;

pub struct Entry {
    pub number: u64,
    pub time_ms: u64,
    key: Range<usize>,
    content_type: Range<usize>,
    /// Of the key without any range.
    pub hash: u64,
    pub part: Part,
    pub logged: Known,
    pub sent_bytes: u64,
    pub ttl_ms: u64,
    pub hops: u32,
    pub caching: Caching,
}

#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    keys: Vec<u8>,
    content_types: String,
}

impl Batch {
    pub fn clear(&mut self) {
        self.entries.clear();
        self.keys.clear();
        self.content_types.clear();
    }

    #[inline]
    pub fn texts(&self, entry: &Entry) -> (&[u8], &str) {
        (&self.keys[entry.key.clone()], &self.content_types[entry.content_type.clone()])
    }

    /// `text` is the whole line, where a range may stand in a column that nothing names.
    #[inline]
    pub fn push(&mut self, line: &Line, text: &[u8], number: u64) -> Result<(), Skip> {
        line.skip().map_or(Ok(()), Err)?;
        let (mut whole, mut span) = (line.object_bytes, &b""[..]);
        if line.status == 206 {
            let after_url = || {
                memchr::memmem::find(text, line.url).map_or(text, |at| &text[at + line.url.len()..])
            };
            let found = find_range(line.range)
                .or_else(|| line.range.is_empty().then(|| find_range(after_url()))?);
            (span, whole) =
                found.map_or((line.range, whole), |(span, total)| (span, whole.or(total)));
        }
        let (start, size_bytes) = (self.keys.len(), whole.unwrap_or(line.bytes));
        self.keys.extend_from_slice(line.url);
        if !line.variant.is_empty() {
            self.keys.extend(b"#".iter().chain(line.variant));
        }
        let whole_end = self.keys.len();
        let part = match () {
            () if line.is_trace => Part::Traced,
            () if line.status == 200 || whole.is_some() => Part::Whole,
            () if span.is_empty() => Part::Unknown,
            () => {
                self.keys.extend(b"#bytes=".iter().chain(span));
                Part::Range((self.keys.len() - whole_end) as u32)
            }
        };
        let key = &self.keys[start..];
        Event { time_ms: line.time_ms, ..Event::access(key, size_bytes) }
            .check()
            .map_err(|_| if key.is_empty() { Skip::Malformed } else { Skip::OverLimit })?;
        let is_measured = part != Part::Unknown && !line.is_aborted;
        let mut caching = Caching {
            cache_status: line.cache_status,
            is_private: line.has_user,
            sets_cookie: line.sets_cookie,
            is_aborted: line.is_aborted,
            whole_bytes: is_measured.then_some(size_bytes),
            ..Caching::default()
        };
        if !line.control.is_empty() {
            let control = CacheControl::parse(line.control);
            caching.lifetime_s =
                control.fresh_s.map(|fresh_s| fresh_s.saturating_add(control.stale_s));
            caching.forbids_storing = control.forbids_storing && !caching.is_hit();
            caching.is_private |= control.is_private;
        }
        let from = self.content_types.len();
        self.content_types.push_str(line.content_type);
        self.entries.push(Entry {
            number,
            time_ms: line.time_ms,
            key: start..self.keys.len(),
            content_type: from..self.content_types.len(),
            hash: if part == Part::Traced { 0 } else { fingerprint(&self.keys[start..whole_end]) },
            part,
            logged: Known { size_bytes, fetch_ms: line.fetch_ms },
            sent_bytes: line.bytes,
            ttl_ms: line.ttl_ms,
            hops: line.hops,
            caching,
        });
        Ok(())
    }

    /// Gives a line that is dated far after both of its neighbours the time of the one before, or all
    /// that follows would seem to happen at once. Returns how many there were.
    pub fn mend_times(&mut self) -> u64 {
        let mut mended = 0;
        for at in 1..self.entries.len().saturating_sub(1) {
            let [before, own, after] = [at - 1, at, at + 1].map(|at| self.entries[at].time_ms);
            if own > before.max(after) + 30 * DAY_MS {
                (self.entries[at].time_ms, mended) = (before, mended + 1);
            }
        }
        mended
    }
}
