//! Numbers and times in a table's cells, as programs and spreadsheets write them.

use std::borrow::Cow;

use super::{
    Skip, number,
    text::{iso_time_ms, thousandths},
};

/// Why a row cannot be read.
pub enum Problem {
    Skip(Skip),
    /// Any reading would be a guess, so reading stops.
    Ambiguous(String),
}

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

/// A time in seconds or a finer unit, or an ISO date.
pub fn time_ms(cell: &[u8], is_ms: bool) -> Result<u64, Problem> {
    if let Some(whole) = number(cell).filter(|&whole| whole >= 100_000_000_000 && !is_ms) {
        return Ok(epoch_ms(whole));
    }
    if cell.iter().filter(|&byte| b"-/:".contains(byte)).count() < 2 && !is_dotted_date(cell) {
        let value = decimal(cell, false)?;
        return Ok(if is_ms { value / 1000 } else { value });
    }
    let text = String::from_utf8_lossy(cell);
    iso_time_ms(&text).ok_or_else(|| match text.find(['/', '.', '-']) {
        Some(1 | 2) => Problem::Ambiguous(format!(
            "the date {text:?} could be day or month first; write ISO dates or Unix seconds"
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
