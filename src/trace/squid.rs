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
    match code {
        b"TCP_MISS" => Verdict::Miss,
        _ if is_hit(code) => Verdict::Hit,
        _ if memchr::memmem::find(code, b"REFRESH").is_some() => Verdict::Expired,
        _ => Verdict::Miss,
    }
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
        fetch_ms: if verdict == Verdict::Hit { 0 } else { milliseconds(elapsed_ms) },
        content_type: content_type(fields.next()?),
        verdict: Some(verdict),
        is_squid: true,
        ..Line::default()
    })
}
