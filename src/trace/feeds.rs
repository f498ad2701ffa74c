//! The log formats that the adapters ask their proxies to write.
//!
//! A stranger's text comes last or is escaped by the proxy, so that it cannot shift other fields.

use super::{
    Fields, number, squid,
    text::{content_type, milliseconds, thousandths},
    web::Line,
};
use crate::cache::Outcome;

pub const SQUID_FORMAT: &str = "%ts.%03tu %Ss %03>Hs %rm %<sS %<st %<tt %#mt \
    %#{Cache-Control}<h %#{Vary}<h %#{Accept-Encoding}>h %ru";

pub const NGINX_FORMAT: &str = "$msec nginx:$upstream_cache_status $status $request_method \
    $body_bytes_sent $request_time $evictd_type $host$request_uri";

pub const VARNISH_FORMAT: &str = "%{sec}t varnish:%{Varnish:handling}x %s %m %b %D \
    %{VCL_Log:evictd-type}x; %{VCL_Log:evictd-key}x";

/// A request as a proxy reports it.
#[derive(Debug, PartialEq)]
pub struct Served<'a> {
    pub line: Line<'a>,
    /// `None` for what never reached the cache: denials, tunnels, the proxy's own pages.
    pub outcome: Option<Outcome>,
}

fn optional_number(field: &[u8]) -> Option<u64> {
    if field == b"-" { Some(0) } else { number(field) }
}

fn forbids_storing(cache_control: &[u8]) -> bool {
    let has = |word: &[u8]| cache_control.windows(word.len()).any(|w| w.eq_ignore_ascii_case(word));
    has(b"no-store") || (has(b"private") && !has(b"private="))
}

pub fn squid(line: &[u8]) -> Option<Served<'_>> {
    let mut fields = Fields::new(line);
    let [time, code, status, method, body, sent, fetch, kind, control, vary, _encoding] =
        fields.take_array()?;
    let (status, url) = (number(status)?, fields.rest());
    optional_number(sent)?;
    let outcome = if !code.starts_with(b"TCP_")
        || code.starts_with(b"TCP_DENIED")
        || matches!(method, b"CONNECT" | b"PURGE")
        || url.starts_with(b"error:")
    {
        None
    } else if squid::is_hit(code) {
        Some(Outcome::Hit)
    } else if !matches!(method, b"GET" | b"HEAD")
        || forbids_storing(control)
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
        bytes: optional_number(body)?,
        fetch_ms: milliseconds(fetch_ms),
        content_type: content_type(kind),
    };
    (!url.is_empty()).then_some(Served { line, outcome })
}

pub fn nginx(line: &[u8]) -> Option<Served<'_>> {
    tagged(line, thousandths, |tag| {
        Some(match tag.strip_prefix(b"nginx:")? {
            b"HIT" | b"STALE" | b"UPDATING" | b"REVALIDATED" => Some(Outcome::Hit),
            b"MISS" | b"EXPIRED" => Some(Outcome::Miss),
            b"BYPASS" => Some(Outcome::Uncacheable),
            _ => None,
        })
    })
}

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
    };
    (outcome.is_none() || !url.is_empty()).then_some(Served { line, outcome })
}
