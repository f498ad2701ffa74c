//! A few parsed lines of one file, which wait for their turn in the merge.

use std::ops::Range;

use super::{
    Body, Exchange, Role, Skip,
    line::{Line, find_range},
    number,
    sizes::{Known, Sizing},
};
use crate::{
    base::fingerprint,
    cache::{Event, MAX_SIZE_BYTES},
};

const DAY_MS: u64 = 86_400_000;

pub struct Entry {
    pub number: u64,
    pub time_ms: u64,
    key: Range<usize>,
    content_type: Range<usize>,
    /// Of the key without any range.
    pub hash: u64,
    pub sizing: Sizing,
    pub logged: Known,
    pub ttl_ms: u64,
    pub hops: u32,
    /// A hash of the name of the server that wrote it, if it has one.
    pub server: Option<u64>,
    pub exchange: Exchange,
}

/// The range that a 206 carried, as far as its line shows.
#[derive(Default)]
struct Span<'a> {
    /// Such as `0-9`.
    text: &'a [u8],
    whole_bytes: Option<u64>,
}

impl<'a> Span<'a> {
    /// `text` is the whole line, where a range may stand in a column that nothing names.
    fn of(line: &Line<'a>, text: &'a [u8]) -> Self {
        let after_url =
            || memchr::memmem::find(text, line.url).map_or(text, |at| &text[at + line.url.len()..]);
        let found = find_range(if line.range.is_empty() { after_url() } else { line.range });
        let (text, whole_bytes) = found.unwrap_or((line.range, None));
        Self { text, whole_bytes }
    }

    fn start(&self) -> Option<u64> {
        number(self.text.split(|&byte| byte == b'-').next()?)
    }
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

    #[inline]
    pub fn push(&mut self, line: &Line, text: &[u8], number: u64) -> Result<(), Skip> {
        let mut exchange = line.exchange();
        let is_access = exchange.role == Role::Access;
        let is_partial = is_access && line.status == 206;
        let span = if is_partial { Span::of(line, text) } else { Span::default() };
        let whole_bytes = line.object_bytes.or(span.whole_bytes).filter(|_| is_access);
        let size_bytes = whole_bytes.unwrap_or(line.bytes);

        let start = self.keys.len();
        self.keys.extend_from_slice(line.url);
        if exchange.role == Role::Error {
            self.keys.push(b'#');
            self.keys.extend(itoa::Buffer::new().format(line.status).as_bytes());
        } else if exchange.varies_by_encoding && !line.content_encoding.is_empty() {
            self.keys.push(b'#');
            self.keys.extend(line.content_encoding);
        }
        let whole_end = self.keys.len();
        let sizing = if line.is_trace || !is_access {
            Sizing::AsLogged
        } else if line.status == 200 || whole_bytes.is_some() {
            Sizing::Whole
        } else if span.text.is_empty() {
            Sizing::Unknown
        } else {
            self.keys.extend(b"#bytes=".iter().chain(span.text));
            Sizing::Range((self.keys.len() - whole_end) as u32)
        };

        let event =
            Event { time_ms: line.time_ms, ..Event::access(&self.keys[start..], size_bytes) };
        if event.check().is_err() {
            let reason = if event.key.is_empty() { Skip::Malformed } else { Skip::OverLimit };
            self.keys.truncate(start);
            return Err(reason);
        }
        exchange.range_start = span.start().unwrap_or(0).min(MAX_SIZE_BYTES);
        exchange.body = match line.status {
            _ if line.is_trace => Body::Traced,
            206 if span.start().is_some() => Body::Range,
            206 => Body::UnplacedRange,
            304 => Body::Unmeasured,
            _ if line.is_aborted => Body::Unmeasured,
            _ => Body::Whole,
        };

        let type_start = self.content_types.len();
        self.content_types.push_str(line.content_type);
        self.entries.push(Entry {
            number,
            time_ms: line.time_ms,
            key: start..self.keys.len(),
            content_type: type_start..self.content_types.len(),
            hash: match sizing {
                Sizing::AsLogged => 0,
                _ => fingerprint(&self.keys[start..whole_end]),
            },
            sizing,
            logged: Known { size_bytes, fetch_ms: line.fetch_ms },
            ttl_ms: line.ttl_ms,
            hops: line.hops,
            server: (!line.server.is_empty()).then(|| fingerprint(line.server)),
            exchange,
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
