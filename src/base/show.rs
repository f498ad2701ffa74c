//! Numbers as people read them.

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
