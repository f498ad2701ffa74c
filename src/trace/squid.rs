//! Squid's native access log, and its result codes.

use super::{
    Fields, Verdict, number,
    text::{content_type, milliseconds, thousandths},
    web::Line,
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
pub fn verdict(code: &[u8]) -> Verdict {
    let has = |part: &str| memchr::memmem::find(code, part.as_bytes()).is_some();
    match code {
        b"TCP_MISS" => Verdict::Miss,
        b"TCP_HIT" | b"TCP_MEM_HIT" => Verdict::Hit,
        _ if has("REFRESH_UNMODIFIED") || has("REFRESH_HIT") => Verdict::Revalidated,
        _ if is_hit(code) => Verdict::Hit,
        _ if has("CLIENT_REFRESH") => Verdict::Reloaded,
        _ if has("REFRESH") => Verdict::Expired,
        _ => Verdict::Miss,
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
    let [time, elapsed, _client, result, bytes, method, url, _user, peer] = fields.take_array()?;
    let (code, status) = result.split_at(result.iter().rposition(|&byte| byte == b'/')?);
    let verdict = Some(verdict(code)).filter(|_| peer.contains(&b'/'))?;
    // A clock that steps back makes Squid log a negative time.
    let elapsed_ms = if elapsed.starts_with(b"-") { 0 } else { number(elapsed)? };
    Some(Line {
        time_ms: thousandths(time)?,
        method,
        status: number(&status[1..])?,
        url,
        bytes: number(bytes)?,
        fetch_ms: if verdict.is_hit() { 0 } else { milliseconds(elapsed_ms) },
        content_type: content_type(fields.next()?),
        verdict: Some(verdict),
        cache_status: code,
        is_aborted: is_aborted(code),
        may_lack_query: true,
        ..Line::default()
    })
}
