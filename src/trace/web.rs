//! Turns the lines of a web log into accesses. Logged bytes are not an object's size.

use foldhash::HashMap;

use super::{CacheStatus, Skip, number};
use crate::base::fingerprint;

/// Keys whose sizes are remembered, in each of two generations: about 250 MiB in all.
const GENERATION: usize = 3_500_000;

/// One line of any web log.
#[derive(Debug, Default, PartialEq)]
pub struct Line<'a> {
    pub time_ms: u64,
    pub method: &'a [u8],
    pub status: u64,
    pub url: &'a [u8],
    pub bytes: u64,
    /// The time that the origin took. Zero if it is not logged, or was not asked.
    pub fetch_ms: u32,
    pub content_type: &'a str,
    pub cache_status: Option<CacheStatus>,
    /// The cache status as the proxy spelled it.
    pub status_text: &'a [u8],
    /// The reply's `Cache-Control`.
    pub control: &'a [u8],
    /// The request's `Range`, or the reply's `Content-Range`.
    pub range: &'a [u8],
    pub object_bytes: Option<u64>,
    pub ttl_ms: u64,
    pub hops: u32,
    /// It comes from a trace, whose `bytes` are the object's size.
    pub is_trace: bool,
    /// Squid ends a URL at its `?` unless it is told not to.
    pub may_lack_query: bool,
    /// The content coding, where the proxy keeps a copy for each.
    pub variant: &'a [u8],
    pub has_user: bool,
    pub sets_cookie: bool,
    pub is_aborted: bool,
    /// One cache asked another for it, so it repeats a client's line.
    pub is_between_caches: bool,
}

impl<'a> Line<'a> {
    /// A request in a trace.
    #[inline]
    pub fn traced(url: &'a [u8], bytes: u64, time_ms: u64) -> Self {
        Self { time_ms, method: b"GET", status: 200, url, bytes, is_trace: true, ..Self::default() }
    }

    /// Why it is no access, if it is none.
    #[inline]
    pub fn skip(&self) -> Option<Skip> {
        match (self.method, self.status) {
            _ if self.is_between_caches => Some(Skip::BetweenCaches),
            (b"GET", 200 | 206 | 304) => None,
            (b"GET", _) => Some(Skip::OtherStatus),
            (b"CONNECT", _) => Some(Skip::Tunnel),
            _ => Some(Skip::OtherMethod),
        }
    }

    /// Whether the proxy passed it on, as far as the line shows.
    pub fn reached_origin(&self) -> bool {
        let own_answers =
            [&b"TCP_DENIED"[..], b"TCP_REDIRECT", b"NONE", b"TAG_NONE", b"UDP_", b"synth"];
        self.cache_status != Some(CacheStatus::Hit)
            && !self.is_between_caches
            && !own_answers.iter().any(|start| self.status_text.starts_with(start))
            && !matches!(self.method, b"PURGE" | b"BAN")
    }
}

/// The first `bytes=0-9` or `bytes 0-9/100` in a text, as `0-9` and the whole size if that is given.
pub fn find_range(text: &[u8]) -> Option<(&[u8], Option<u64>)> {
    memchr::memmem::find_iter(text, b"bytes").find_map(|at| {
        let rest = &text[at + 5..];
        let rest =
            [&b"="[..], b" ", b"%20", b"%3D"].iter().find_map(|mark| rest.strip_prefix(*mark))?;
        let len = |text: &[u8], marks: &[u8]| {
            text.iter().take_while(|byte| byte.is_ascii_digit() || marks.contains(byte)).count()
        };
        let (span, after) = rest.split_at(len(rest, b"-"));
        let whole = after.strip_prefix(b"/").and_then(|total| number(&total[..len(total, b"")]));
        (span.len() > 1 && span.contains(&b'-')).then_some((span, whole))
    })
}

/// How much of its object a reply carried.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Part {
    /// The size is the object's, and needs no memory of earlier lines.
    Traced,
    Whole,
    /// This many bytes at the end of the key name the range.
    Range(u32),
    Unknown,
}

#[derive(Clone, Copy, Default)]
pub struct Known {
    pub size_bytes: u64,
    pub fetch_ms: u32,
}

/// The largest size and the last fetch time of each recent key.
#[derive(Default)]
pub struct Sizes {
    young: HashMap<u64, Known>,
    old: HashMap<u64, Known>,
}

impl Sizes {
    /// Looks up lines that are coming, in a loop so short that its waits for memory overlap.
    #[inline]
    pub fn prefetch(&self, keys: impl Iterator<Item = u64>) {
        for key in keys {
            std::hint::black_box(self.young.get(&key).copied());
        }
    }

    /// The key and what is known of its object. `hash` is that of the key without any range.
    #[inline]
    pub fn object<'a>(
        &mut self,
        key: &'a [u8],
        hash: u64,
        part: Part,
        logged: Known,
    ) -> Option<(&'a [u8], Known)> {
        match part {
            Part::Traced => Some((key, logged)),
            Part::Whole => Some((key, self.learn(hash, logged))),
            Part::Unknown => Some((key, self.recall(hash)?)),
            Part::Range(len) => Some(match self.recall(hash) {
                Some(whole) => (&key[..key.len() - len as usize], whole),
                None => (key, self.learn(fingerprint(key), logged)),
            }),
        }
    }

    #[inline]
    fn learn(&mut self, hash: u64, logged: Known) -> Known {
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        let known = self
            .young
            .entry(hash)
            .or_insert_with(|| self.old.get(&hash).copied().unwrap_or_default());
        known.size_bytes = known.size_bytes.max(logged.size_bytes);
        known.fetch_ms = if logged.fetch_ms > 0 { logged.fetch_ms } else { known.fetch_ms };
        *known
    }

    fn recall(&mut self, hash: u64) -> Option<Known> {
        (self.young.contains_key(&hash) || self.old.contains_key(&hash))
            .then(|| self.learn(hash, Known::default()))
    }
}
