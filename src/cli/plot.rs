//! Bars for a terminal.

use crate::base::show_ratio;

const WIDTH: usize = 40;

/// One bar per label, on a scale from 0 to 100%.
pub fn bars(title: &str, bars: &[(String, f64)]) -> String {
    let label_width = bars.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
    let lines = bars.iter().map(|(label, ratio)| {
        let eighths = (ratio.clamp(0.0, 1.0) * (8 * WIDTH) as f64).round() as usize;
        let bar = "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8];
        format!("\n {label:>label_width$} │{bar:<WIDTH$}│ {:>7}", show_ratio(*ratio))
    });
    format!("\n {title}{}", lines.collect::<String>())
}
