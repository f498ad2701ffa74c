//! Squid's native access log, and its result codes.

use super::{
    Fields,
    cache_status::of_squid,
    line::Line,
    number,
    text::{content_type, milliseconds, thousandths},
};

/// Traffic Server's code is `ERR_CLIENT_ABORT`.
#[inline]
pub fn is_aborted(code: &[u8]) -> bool {
    code.len() > 12 && memchr::memmem::find(code, b"_ABORT").is_some()
}

#[inline]
fn is_forwarded(hierarchy: &[u8]) -> bool {
    !hierarchy.ends_with(b"NONE")
}

/// The same of `TCP_MISS:HIER_DIRECT`. `None` if the text has no hierarchy code.
#[inline]
pub(super) fn shows_forwarding(codes: &[u8]) -> Option<bool> {
    let codes = codes.strip_prefix(b"TCP_")?;
    Some(is_forwarded(&codes[memchr::memchr(b':', codes)?..]))
}

/// `time elapsed client code/status bytes method URL user hierarchy/peer type`
#[inline]
pub(super) fn parse(line: &[u8]) -> Option<Line<'_>> {
    let mut fields = Fields::new(line);
    let [time, elapsed, client, result, bytes, method, url, _user, peer] = fields.take_array()?;
    let (code, status) = result.split_at(result.iter().rposition(|&byte| byte == b'/')?);
    let hierarchy = &peer[..peer.iter().position(|&byte| byte == b'/')?];
    let cache_status = of_squid(code);
    // A clock that steps back makes Squid log a negative time.
    let elapsed_ms = if elapsed.starts_with(b"-") { 0 } else { number(elapsed)? };
    Some(Line {
        time_ms: thousandths(time)?,
        method,
        status: number(&status[1..])?,
        url,
        client,
        bytes: number(bytes)?,
        fetch_ms: if cache_status.is_hit() { 0 } else { milliseconds(elapsed_ms) },
        content_type: content_type(fields.next()?),
        cache_status: Some(cache_status),
        status_text: code,
        is_aborted: is_aborted(code),
        may_lack_query: true,
        is_forwarded: Some(is_forwarded(hierarchy)),
        ..Line::default()
    })
}
