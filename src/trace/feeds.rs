//! The log formats that the adapters ask their proxies to write.
//!
//! A stranger's text comes last or is escaped by the proxy, so that it cannot shift other fields.

use super::{
    CacheStatus, Fields, cache_status,
    headers::CacheControl,
    line::Line,
    number, squid,
    text::{content_type, milliseconds, thousandths},
};
use crate::cache::Outcome;

/// The URL is encoded whole, since Squid strips the query from a plain one.
pub const SQUID_FORMAT: &str = "%ts.%03tu squid:%Ss %03>Hs %rm %<sS %<st %<tt %#mt \
    %#{Cache-Control}<h %#{Vary}<h %#{store-id}note %#<ru";

pub const NGINX_FORMAT: &str = "$msec nginx:$upstream_cache_status $status $request_method \
    $body_bytes_sent $request_time $evictd_type $host$request_uri";

/// A request as Squid reports it. Its URL is percent-encoded once more.
#[derive(Debug, PartialEq)]
pub struct Served<'a> {
    pub line: Line<'a>,
    /// `None` for what never reached the cache: denials, tunnels, the proxy's own pages.
    pub outcome: Option<Outcome>,
    /// What the client was sent of the body.
    pub sent_bytes: u64,
}

fn optional_number(field: &[u8]) -> Option<u64> {
    if field == b"-" { Some(0) } else { number(field) }
}

pub fn squid(line: &[u8]) -> Option<Served<'_>> {
    let mut fields = Fields::new(line);
    let [time, code, status, method, body, sent, fetch, kind, control, vary, store_id] =
        fields.take_array()?;
    let (code, url) = match code.strip_prefix(b"squid:") {
        Some(code) if store_id != b"-" => (code, store_id),
        bare => (bare.unwrap_or(code), fields.rest()),
    };
    let status = number(status)?;
    let (body_bytes, sent_bytes) = (optional_number(body)?, optional_number(sent)?);
    let cache_status =
        if vary == b"*" { CacheStatus::Uncacheable } else { cache_status::of_squid(code) };
    let mut line = Line {
        time_ms: thousandths(time)?,
        method,
        status,
        url,
        bytes: body_bytes,
        fetch_ms: if cache_status.is_hit() { 0 } else { milliseconds(optional_number(fetch)?) },
        content_type: content_type(kind),
        cache_status: Some(cache_status),
        control,
        status_text: code,
        is_aborted: squid::is_aborted(code),
        is_forwarded: Some(fetch != b"-"),
        vary: if vary == b"-" { b"" } else { vary },
        ..Line::default()
    };
    line.credit_joined_fetch();
    let outcome = if !code.starts_with(b"TCP_")
        || code.starts_with(b"TCP_DENIED")
        || matches!(method, b"CONNECT" | b"PURGE" | b"EVICTD")
        || url.starts_with(b"error:")
    {
        None
    } else if line.cache_status.is_some_and(CacheStatus::is_hit) {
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
    // Squid counts the headers among what it has sent.
    let sent_bytes = if method == b"HEAD" { 0 } else { sent_bytes.min(body_bytes) };
    (!url.is_empty()).then_some(Served { line, outcome, sent_bytes })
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

pub fn nginx(line: &[u8]) -> Option<Line<'_>> {
    let mut fields = Fields::new(line);
    let [time, tag, status, method, bytes, duration, kind] = fields.take_array()?;
    let status_text = tag.strip_prefix(b"nginx:")?;
    let cache_status = CacheStatus::parse(status_text).unwrap_or(CacheStatus::Uncacheable);
    Some(Line {
        time_ms: thousandths(time)?,
        method,
        status: number(status)?,
        url: fields.rest(),
        bytes: optional_number(bytes)?,
        fetch_ms: if cache_status.is_hit() { 0 } else { milliseconds(thousandths(duration)?) },
        content_type: content_type(kind),
        cache_status: Some(cache_status),
        status_text,
        ..Line::default()
    })
}
