//! One line of a web log, whatever its format.

use super::{
    CacheStatus, Exchange, Role, Seconds, Vary,
    headers::{CacheControl, varied_headers},
    number,
};
use crate::base::tag_of;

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
    /// The server or the edge that wrote it.
    pub server: &'a [u8],
    pub client: &'a [u8],
    /// These four are the request's headers.
    pub agent: &'a [u8],
    pub accept_encoding: &'a [u8],
    pub accept_language: &'a [u8],
    pub cookie: &'a [u8],
    /// These three are the reply's.
    pub vary: &'a [u8],
    pub content_encoding: &'a [u8],
    pub etag: &'a [u8],
    pub has_user: bool,
    pub sets_cookie: bool,
    pub is_aborted: bool,
    /// One cache asked another for it, so it repeats a client's line.
    pub is_between_caches: bool,
    /// Whether Squid asked another server, if it says.
    pub is_forwarded: Option<bool>,
}

impl<'a> Line<'a> {
    /// A request in a trace.
    #[inline]
    pub fn traced(url: &'a [u8], bytes: u64, time_ms: u64) -> Self {
        Self { time_ms, method: b"GET", status: 200, url, bytes, is_trace: true, ..Self::default() }
    }

    #[inline]
    pub fn role(&self) -> Role {
        match (self.method, self.status) {
            (b"GET", 200 | 206 | 304) => Role::Access,
            (b"GET", _) => Role::Error,
            (b"CONNECT", _) => Role::Tunnel,
            (b"PURGE" | b"BAN", _) => Role::Purge,
            _ => Role::Other,
        }
    }

    /// Squid logs a miss for a request that it serves from a fetch under way, though that takes nothing
    /// from the origin. This makes it a hit.
    #[inline]
    pub fn credit_joined_fetch(&mut self) {
        if self.is_forwarded == Some(false)
            && self.cache_status == Some(CacheStatus::Miss)
            && self.role() == Role::Access
        {
            self.cache_status = Some(CacheStatus::Hit);
            self.fetch_ms = 0;
        }
    }

    /// Whether the proxy answered it by itself, with no part for its cache or the origin.
    pub fn is_own_answer(&self) -> bool {
        let own_answers =
            [&b"TCP_DENIED"[..], b"TCP_REDIRECT", b"NONE", b"TAG_NONE", b"UDP_", b"synth"];
        match self.role() {
            Role::Access => false,
            Role::Purge => self.status >= 400,
            _ => own_answers.iter().any(|start| self.status_text.starts_with(start)),
        }
    }

    /// All but what depends on the file, or on a range.
    #[inline]
    pub fn exchange(&self) -> Exchange {
        let hash = |value: &[u8]| if value.is_empty() { 0 } else { tag_of(value) };
        let [accepted_encodings @ .., _] = hash(self.accept_encoding).to_le_bytes();
        let mut exchange = Exchange {
            role: self.role(),
            cache_status: self.cache_status.unwrap_or_default(),
            client: hash(self.client),
            agent: hash(self.agent),
            accepted_encodings,
            etag: hash(self.etag),
            is_private: self.has_user,
            has_cookie: !self.cookie.is_empty(),
            sets_cookie: self.sets_cookie,
            is_aborted: self.is_aborted,
            ..Exchange::NOTHING
        };
        if !self.is_trace || self.cache_status.is_some() {
            exchange.sent_bytes = self.bytes.min(crate::cache::MAX_SIZE_BYTES);
            exchange.status = self.status.min(999) as u16;
            exchange.took_ms = self.fetch_ms;
        }
        if !self.control.is_empty() {
            let control = CacheControl::parse(self.control);
            exchange.lifetime = Seconds::new(control.fresh_s);
            exchange.grace = Seconds::new(control.stale_while_revalidate_s);
            exchange.forbids_storing = control.forbids_storing && !exchange.cache_status.is_hit();
            exchange.is_private |= control.is_private;
            exchange.is_public = control.is_public;
        }
        for header in varied_headers(self.vary) {
            let Some(header) = header else {
                exchange.varies_by_encoding = true;
                continue;
            };
            let value = match header {
                Vary::Agent => self.agent,
                Vary::Language => self.accept_language,
                Vary::Cookie => self.cookie,
                Vary::Nothing | Vary::Other => b"",
            };
            exchange.variant = exchange.variant.rotate_left(7) ^ hash(value);
            exchange.vary = exchange.vary.max(header);
        }
        exchange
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
