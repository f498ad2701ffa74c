//! The parts of a web page, for the simulator's report and the service's overview.
//!
//! A page has no scripts and loads nothing. Every function takes plain text and returns HTML.

mod chart;

pub use chart::{Axis, Line, Point, charts};

use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::{Config, Tally, ratio},
};

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `body` is HTML.
pub fn document(title: &str, body: &str) -> String {
    format!(
        include_str!("page.html"),
        title = escape(title),
        style = include_str!("page.css"),
        body = body
    )
}

/// `tag` may carry attributes.
pub fn element(tag: &str, text: &str) -> String {
    let name = tag.split(' ').next().unwrap_or(tag);
    format!("<{tag}>{}</{name}>\n", escape(text))
}

pub fn note(text: &str) -> String {
    element(r#"p class="note""#, text)
}

pub fn warning(text: &str) -> String {
    element(r#"p class="warning""#, text)
}

/// Each fact is a name and its values. With the class `lead`, the first value is large.
pub fn facts(class: &str, facts: impl IntoIterator<Item = (String, Vec<String>)>) -> String {
    let fact = |(name, values): (String, Vec<String>)| {
        let values: String = values.iter().map(|value| element("dd", value)).collect();
        format!("<div>{}{values}</div>", element("dt", &name))
    };
    format!(r#"<dl class="{class}">{}</dl>"#, facts.into_iter().map(fact).collect::<String>())
}

/// With the class `prose`, the first column wraps.
pub fn table(
    class: &str,
    headings: &[impl AsRef<str>],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let head: String = headings.iter().map(|heading| element("th", heading.as_ref())).collect();
    let row = |cells: Vec<String>| {
        format!("<tr>{}</tr>", cells.iter().map(|cell| element("td", cell)).collect::<String>())
    };
    let body: String = rows.into_iter().map(row).collect();
    format!(r#"<div class="scroll"><table class="{class}"><tr>{head}</tr>{body}</table></div>"#)
}

/// One row for each group of a cache.
pub fn groups(config: &Config, tallies: &[Tally]) -> String {
    let limit =
        |bytes: Option<u64>| bytes.filter(|&bytes| bytes > 0).map_or("-".into(), show_bytes);
    let rows = config.group_names().zip(tallies).enumerate().map(|(at, (name, tally))| {
        let group = config.groups.get(at);
        vec![
            name.into(),
            show_count(tally.requests),
            show_ratio(tally.hit_ratio()),
            show_ratio(tally.byte_hit_ratio()),
            show_bytes(u64::try_from(tally.used_bytes).unwrap_or(u64::MAX)),
            limit(group.map(|group| group.min_bytes)),
            limit(group.map(|group| group.max_bytes)),
        ]
    });
    table("", &["Group", "Requests", "HR", "BHR", "Holds", "Floor", "Cap"], rows)
}

/// Such as "12.5% fewer", for the misses at one hit ratio against those at another.
pub fn change_in_misses(hit_ratio: f64, before: f64) -> String {
    let percent = 100.0 * ratio(hit_ratio - before, 1.0 - before);
    format!("{:.1}% {}", percent.abs(), if percent > -0.05 { "fewer" } else { "more" })
}
