//! Squid's native access log, and its result codes.

use super::{
    CacheStatus, Fields,
    line::Line,
    number,
    text::{content_type, milliseconds, thousandths},
};

/// Whether Squid itself counts this result code as a hit.
pub fn is_hit(code: &[u8]) -> bool {
    let mut code = code.strip_prefix(b"TCP_").unwrap_or(b"");
    code = code.strip_prefix(b"CF_").unwrap_or(code);
    for suffix in [&b"_ABORTED"[..], b"_TIMEDOUT", b"_IGNORED"] {
        code = code.strip_suffix(suffix).unwrap_or(code);
    }
    matches!(
        code,
        b"HIT"
            | b"MEM_HIT"
            | b"IMS_HIT"
            | b"INM_HIT"
            | b"REFRESH_UNMODIFIED"
            | b"REFRESH_HIT"
            | b"REFRESH_FAIL_OLD"
            | b"NEGATIVE_HIT"
            | b"OFFLINE_HIT"
    )
}

#[inline]
pub fn cache_status(code: &[u8]) -> CacheStatus {
    let has = |part: &str| memchr::memmem::find(code, part.as_bytes()).is_some();
    match code {
        b"TCP_MISS" => CacheStatus::Miss,
        b"TCP_HIT" | b"TCP_MEM_HIT" => CacheStatus::Hit,
        _ if has("REFRESH_UNMODIFIED") || has("REFRESH_HIT") => CacheStatus::Revalidated,
        _ if is_hit(code) => CacheStatus::Hit,
        _ if has("CLIENT_REFRESH") => CacheStatus::Reloaded,
        _ if has("REFRESH") => CacheStatus::Expired,
        _ => CacheStatus::Miss,
    }
}

/// Traffic Server's code is `ERR_CLIENT_ABORT`.
#[inline]
pub fn is_aborted(code: &[u8]) -> bool {
    code.len() > 12 && memchr::memmem::find(code, b"_ABORT").is_some()
}

/// `time elapsed client code/status bytes method URL user hierarchy/peer type`
#[inline]
pub(super) fn parse(line: &[u8]) -> Option<Line<'_>> {
    let mut fields = Fields::new(line);
    let [time, elapsed, client, result, bytes, method, url, _user, peer] = fields.take_array()?;
    let (code, status) = result.split_at(result.iter().rposition(|&byte| byte == b'/')?);
    if !peer.contains(&b'/') {
        return None;
    }
    let cache_status = cache_status(code);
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
        ..Line::default()
    })
}
