//! Numbers and times in a table's cells, as programs and spreadsheets write them.

use std::borrow::Cow;

use jiff::{
    Timestamp,
    civil::DateTime,
    fmt::{rfc2822, strtime},
    tz::{Offset, TimeZone},
};

use crate::trace::{Skip, number, thousandths};

/// Why a row cannot be read.
pub enum Problem {
    Skip(Skip),
    /// Any reading would be a guess, so reading stops.
    Ambiguous(String),
}

/// Dates other than ISO 8601's and RFC 2822's. Each may be followed by a zone.
const DATES: [&str; 6] = [
    "%d/%b/%Y:%H:%M:%S%.f",
    "%d/%b/%Y %H:%M:%S%.f",
    "%d-%b-%Y %H:%M:%S%.f",
    "%a %b %e %H:%M:%S%.f %Y",
    "%Y-%m-%d:%H:%M:%S%.f",
    "%b %e, %Y @ %H:%M:%S%.f",
];

/// A cell in thousandths. `is_whole` says that it is a count, which has no fraction.
pub fn decimal(cell: &[u8], is_whole: bool) -> Result<u64, Problem> {
    if let Some(whole) = number(cell) {
        return Ok(whole.saturating_mul(1000));
    }
    let text = String::from_utf8_lossy(cell);
    let text =
        text.trim_start_matches('+').replace([' ', '\u{A0}', '\u{202F}', '\'', '’', '_'], "");
    let is_grouped_by = |text: &str, mark: char| {
        let (first, rest) = text.split_once(mark).unwrap_or(("", ""));
        (1..=3).contains(&first.len())
            && !first.starts_with('0')
            && rest.split(mark).all(|g| g.len() == 3)
    };
    let plain: Cow<str> = match (text.matches('.').count(), text.matches(',').count()) {
        (1, 0) if is_whole && is_grouped_by(&text, '.') => {
            return Err(Problem::Ambiguous(format!(
                "the size {text:?} may or may not have a thousands separator; write sizes as plain bytes"
            )));
        }
        (0 | 1, 0) => text.into(),
        (_, 0) => text.replace('.', "").into(),
        (0, 1) if !(is_whole && is_grouped_by(&text, ',')) => text.replace(',', ".").into(),
        _ if text.rfind(',') > text.rfind('.') && text.contains('.') => {
            text.replace('.', "").replace(',', ".").into()
        }
        _ => text.replace(',', "").into(),
    };
    let scientific = || plain.parse::<f64>().ok().filter(|n| (0.0..1e16).contains(n));
    let value = thousandths(plain.as_bytes()).or_else(|| Some((scientific()? * 1e3) as u64));
    value.ok_or(Problem::Skip(if is_whole { Skip::BadSize } else { Skip::BadTime }))
}

/// A date and time, in UTC unless it says otherwise. `format` is tried first.
pub fn date_ms(text: &str, format: Option<&str>) -> Option<u64> {
    let text = text.trim_matches(['[', ']']).trim_end_matches("UTC").trim_end();
    let civil = |time: DateTime| TimeZone::UTC.to_timestamp(time).ok();
    let by = |format: &str| {
        let (parts, len) = strtime::BrokenDownTime::parse_prefix(format, text).ok()?;
        let zone = match text.get(len..)?.trim() {
            "" | "Z" | "GMT" => parts.offset().unwrap_or(Offset::UTC),
            zone => strtime::parse("%z", zone.replace(':', "")).ok()?.offset()?,
        };
        zone.to_timestamp(parts.to_datetime().ok()?).ok()
    };
    let iso = || {
        let text = text.replace('/', "-").replace(" +", "+").replace(" -", "-");
        text.parse().ok().or_else(|| civil(text.parse().ok()?))
    };
    let time: Timestamp =
        (format.and_then(by).or_else(|| text.parse().ok()).or_else(|| by(DATES[0])).or_else(iso))
            .or_else(|| DATES.into_iter().find_map(by))
            .or_else(|| Some(rfc2822::parse(text).ok()?.timestamp()))?;
    u64::try_from(time.as_millisecond()).ok()
}

/// A time in seconds or a finer unit, or a date.
pub fn time_ms(cell: &[u8], is_ms: bool, format: Option<&str>) -> Result<u64, Problem> {
    let whole = cell.split(|&byte| byte == b'.').next().and_then(number);
    if let Some(whole) =
        whole.filter(|&whole| whole >= 100_000_000_000 && !is_ms && format.is_none())
    {
        return Ok(epoch_ms(whole));
    }
    if cell.iter().filter(|&byte| b"-/:".contains(byte)).count() < 2
        && !is_dotted_date(cell)
        && format.is_none()
    {
        let value = decimal(cell, false)?;
        return Ok(if is_ms { value / 1000 } else { value });
    }
    let text = String::from_utf8_lossy(cell);
    date_ms(&text, format).ok_or_else(|| match text.find(['/', '.', '-']) {
        Some(1 | 2) if !text.contains(char::is_alphabetic) || text.ends_with("M") => Problem::Ambiguous(format!(
            "the date {text:?} could be day or month first; write ISO dates or Unix seconds, or pass --field time=- to do without times"
        )),
        _ => Problem::Skip(Skip::BadTime),
    })
}

/// `31.12.2024`, and not a number with thousands separators.
fn is_dotted_date(cell: &[u8]) -> bool {
    let mut parts = cell.split(|&byte| byte == b'.').map(<[u8]>::len);
    matches!((parts.next(), parts.next(), parts.next()), (Some(1 | 2), Some(1 | 2), Some(2..)))
}

/// No log is from beyond the year 5000, so a larger time is in a finer unit.
pub fn epoch_ms(mut time: u64) -> u64 {
    while time >= 100_000_000_000_000 {
        time /= 1000;
    }
    time
}

/// A status alone, or after Squid's result code.
pub fn status_of(value: &[u8]) -> Option<u64> {
    let code = if value.starts_with(b"TCP_") || value.starts_with(b"NONE") {
        value.rsplit(|&byte| byte == b'/').next()?
    } else {
        value
    };
    let code = match code {
        [whole @ .., b'.', b'0'] => whole,
        [_, _, _, b' ', ..] => &code[..3],
        _ => code,
    };
    number(code).filter(|&status| status < 1000)
}

/// Google writes a duration as `0.25s`.
#[inline]
pub fn seconds(cell: &[u8]) -> &[u8] {
    cell.strip_suffix(b"s").unwrap_or(cell)
}
