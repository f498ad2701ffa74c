//! The log formats that the adapters ask their proxies to write.
//!
//! A stranger's text comes last or is escaped by the proxy, so that it cannot shift other fields.

use super::{
    CacheStatus, Fields,
    headers::CacheControl,
    number, squid,
    text::{content_type, milliseconds, thousandths},
    web::Line,
};
use crate::cache::Outcome;

/// The URL is encoded whole, since Squid strips the query from a plain one. A line with no `squid:` is
/// in the format of evictd 0.1, which has the plain URL and no Store-ID.
pub const SQUID_FORMAT: &str = "%ts.%03tu squid:%Ss %03>Hs %rm %<sS %<st %<tt %#mt \
    %#{Cache-Control}<h %#{Vary}<h %#{store-id}note %#<ru";

pub const NGINX_FORMAT: &str = "$msec nginx:$upstream_cache_status $status $request_method \
    $body_bytes_sent $request_time $evictd_type $host$request_uri";

/// A request as a proxy reports it.
#[derive(Debug, PartialEq)]
pub struct Served<'a> {
    pub line: Line<'a>,
    /// `None` for what never reached the cache: denials, tunnels, the proxy's own pages.
    pub outcome: Option<Outcome>,
    /// What the client was sent of the body.
    pub sent_bytes: u64,
    pub varies: bool,
    /// Whether the URL has been percent-encoded once more.
    pub is_encoded: bool,
}

fn optional_number(field: &[u8]) -> Option<u64> {
    if field == b"-" { Some(0) } else { number(field) }
}

pub fn squid(line: &[u8]) -> Option<Served<'_>> {
    let mut fields = Fields::new(line);
    let [time, code, status, method, body, sent, fetch, kind, control, vary, store_id] =
        fields.take_array()?;
    let (is_encoded, code) =
        code.strip_prefix(b"squid:").map_or((false, code), |code| (true, code));
    let url = if is_encoded && store_id != b"-" { store_id } else { fields.rest() };
    let status = number(status)?;
    let (body_bytes, sent_bytes) = (optional_number(body)?, optional_number(sent)?);
    let outcome = if !code.starts_with(b"TCP_")
        || code.starts_with(b"TCP_DENIED")
        || matches!(method, b"CONNECT" | b"PURGE" | b"EVICTD")
        || url.starts_with(b"error:")
    {
        None
    } else if squid::is_hit(code) {
        Some(Outcome::Hit)
    } else if !matches!(method, b"GET" | b"HEAD")
        || CacheControl::parse(control).forbids_storing
        || vary == b"*"
        || status >= 500
    {
        Some(Outcome::Uncacheable)
    } else {
        Some(Outcome::Miss)
    };
    let fetch_ms = if outcome == Some(Outcome::Hit) { 0 } else { optional_number(fetch)? };
    let line = Line {
        time_ms: thousandths(time)?,
        method,
        status,
        url,
        bytes: body_bytes,
        fetch_ms: milliseconds(fetch_ms),
        content_type: content_type(kind),
        cache_status: Some(if vary == b"*" {
            CacheStatus::Uncacheable
        } else {
            squid::cache_status(code)
        }),
        control,
        status_text: code,
        is_aborted: squid::is_aborted(code),
        may_lack_query: !is_encoded,
        ..Line::default()
    };
    // Squid counts the headers among what it has sent.
    let sent_bytes = if method == b"HEAD" { 0 } else { sent_bytes.min(body_bytes) };
    (!url.is_empty()).then_some(Served {
        line,
        outcome,
        sent_bytes,
        varies: vary != b"-",
        is_encoded,
    })
}

pub fn nginx(line: &[u8]) -> Option<Served<'_>> {
    tagged(line, thousandths, |tag| Some(nginx_outcome(tag.strip_prefix(b"nginx:")?)))
}

/// Reads `$upstream_cache_status`.
pub fn nginx_outcome(status: &[u8]) -> Option<Outcome> {
    match status {
        b"HIT" | b"STALE" | b"UPDATING" | b"REVALIDATED" => Some(Outcome::Hit),
        b"MISS" | b"EXPIRED" => Some(Outcome::Miss),
        b"BYPASS" => Some(Outcome::Uncacheable),
        _ => None,
    }
}

/// What `varnishncsa` wrote for evictd 0.1.
pub fn varnish(line: &[u8]) -> Option<Served<'_>> {
    let microseconds = |field: &[u8]| Some(optional_number(field)?.div_ceil(1000));
    tagged(line, microseconds, |tag| {
        Some(match tag.strip_prefix(b"varnish:")? {
            b"hit" => Some(Outcome::Hit),
            b"miss" => Some(Outcome::Miss),
            b"pass" | b"hitpass" | b"hitmiss" => Some(Outcome::Uncacheable),
            _ => None,
        })
    })
}

/// `time proxy:result status method bytes duration type key`
fn tagged<'a>(
    line: &'a [u8],
    duration_ms: impl Fn(&[u8]) -> Option<u64>,
    outcome: impl Fn(&[u8]) -> Option<Option<Outcome>>,
) -> Option<Served<'a>> {
    let mut fields = Fields::new(line);
    let [time, tag, status, method, bytes, duration, kind] = fields.take_array()?;
    let (outcome, url) = (outcome(tag)?, fields.rest());
    let status_text = tag.rsplit(|&byte| byte == b':').next()?;
    let line = Line {
        time_ms: thousandths(time)?,
        method,
        status: number(status)?,
        url,
        bytes: optional_number(bytes)?,
        fetch_ms: if outcome == Some(Outcome::Hit) {
            0
        } else {
            milliseconds(duration_ms(duration)?)
        },
        content_type: content_type(kind),
        cache_status: Some(CacheStatus::parse(status_text).unwrap_or(CacheStatus::Uncacheable)),
        status_text,
        ..Line::default()
    };
    let served = Served { sent_bytes: line.bytes, line, outcome, varies: false, is_encoded: false };
    (outcome.is_none() || !url.is_empty()).then_some(served)
}
