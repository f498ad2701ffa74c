//! What goes to stderr: notes, and progress bars that show only on a terminal.

use std::io::Write;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn note(text: impl std::fmt::Display) {
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "{}", super::output::printable(&text.to_string()));
}

/// A bar that clears itself when dropped. With a `length` of 0 it only shows that work goes on.
pub fn bar(label: &'static str, length: u64) -> ProgressBar {
    let template = if length > 0 {
        "{msg} {wide_bar} {percent}% ({eta})"
    } else {
        "{spinner} {msg} ({elapsed})"
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length)
        .with_style(style)
        .with_message(label)
        .with_finish(ProgressFinish::AndClear)
}
