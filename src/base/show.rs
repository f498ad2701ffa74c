//! Numbers as people read them.

use jiff::Timestamp;

pub fn show_bytes(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

pub fn show_count(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", show_count(count / 1000), count % 1000),
    }
}

pub fn show_ratio(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}

/// Like [`show_ratio`], for an estimate.
pub fn show_share(share: f64) -> String {
    // Adding zero turns a negative zero into a plain one.
    format!("{:.1}%", (1000.0 * share).round() / 10.0 + 0.0)
}

/// Such as "12.5% fewer" for a saving, and "3.0% more" for a loss.
pub fn show_change(saved_share: f64) -> String {
    format!(
        "{} {}",
        show_share(saved_share.abs()),
        if saved_share > -0.0005 { "fewer" } else { "more" }
    )
}

/// In the largest unit that gives a whole number, such as `90s` or `2h`.
pub fn show_seconds(seconds: u32) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let unit = units.into_iter().find(|&(length, _)| seconds > 0 && seconds.is_multiple_of(length));
    let (length, letter) = unit.unwrap_or((1, "s"));
    format!("{}{letter}", seconds / length)
}

/// Such as "2026-03-02 00:00:09 UTC".
pub fn show_time(unix_ms: u64) -> String {
    let time = i64::try_from(unix_ms).ok().and_then(|ms| Timestamp::from_millisecond(ms).ok());
    time.map_or(String::new(), |time| time.strftime("%F %T UTC").to_string())
}

/// In round figures, such as "40 seconds" or "3 hours".
pub fn show_span(seconds: u64) -> String {
    match seconds {
        1 => "1 second".into(),
        ..120 => format!("{seconds} seconds"),
        120..7200 => format!("{} minutes", (seconds + 30) / 60),
        7200..172_800 => format!("{} hours", (seconds + 1800) / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

/// Bytes that are not UTF-8 are percent-encoded.
pub fn show_key(bytes: &[u8]) -> String {
    let show = |chunk: std::str::Utf8Chunk| {
        let escaped = chunk.invalid().iter().map(|byte| format!("%{byte:02X}"));
        chunk.valid().to_owned() + &escaped.collect::<String>()
    };
    bytes.utf8_chunks().map(show).collect()
}
