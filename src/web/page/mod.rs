//! The parts of a web page, for the report on a log and the service's overview.
//!
//! A page has no scripts and loads nothing. `maud` escapes all text.

mod bars;
mod chart;
mod stacks;

use maud::{DOCTYPE, Markup, PreEscaped, html};

pub use bars::{shares, timeline};
pub use chart::{Axis, Line, Point, charts};
pub use stacks::{Layer, Slots, stacks};

use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::{Config, Tally},
};

pub fn document(title: &str, body: Markup) -> String {
    with_head(title, html! {}, body)
}

pub fn refreshing(title: &str, seconds: u32, body: Markup) -> String {
    with_head(title, html! { meta http-equiv="refresh" content=(seconds); }, body)
}

fn with_head(title: &str, more: Markup, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                (more)
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { (body) }
        }
    };
    page.into_string()
}

/// A clause as a sentence of its own.
pub fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at_checked(1).unwrap_or(("", text));
    first.to_uppercase() + rest + "."
}

/// What stands between backticks is code.
pub fn with_code(text: &str) -> Markup {
    html! {
        @for (at, part) in text.split('`').enumerate() {
            @if at % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

/// So many a second.
pub fn rate(rate: f64) -> String {
    match rate {
        0.0 => "0".into(),
        ..1.0 => format!("{rate:.2}"),
        ..100.0 => format!("{rate:.1}"),
        _ => show_count(rate.round() as u64),
    }
}

/// Each fact is a name, a value in large type, and a detail below it.
pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, String, String)>) -> Markup {
    html! {
        dl.lead {
            @for (name, value, detail) in facts {
                div { dt { (name) } dd { (value) } dd { (detail) } }
            }
        }
    }
}

/// The first column is for words, and the others for numbers.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Markup {
    html! {
        div.scroll {
            table.prose {
                tr { @for heading in headings { th { (heading) } } }
                @for cells in rows {
                    tr { @for cell in cells { td { (cell) } } }
                }
            }
        }
    }
}

/// One row for each group of a cache.
pub fn groups(config: &Config, tallies: &[Tally], is_partial: bool) -> Markup {
    let ratio = |share| if is_partial { "not known".into() } else { show_ratio(share) };
    let limit =
        |bytes: Option<u64>| bytes.filter(|&bytes| bytes > 0).map_or("-".into(), show_bytes);
    let rows = config.group_names().zip(tallies).enumerate().map(|(at, (name, tally))| {
        let group = config.groups.get(at);
        vec![
            name.into(),
            show_count(tally.requests),
            ratio(tally.hit_ratio()),
            ratio(tally.byte_hit_ratio()),
            show_bytes(u64::try_from(tally.used_bytes).unwrap_or(u64::MAX)),
            limit(group.map(|group| group.min_bytes)),
            limit(group.map(|group| group.max_bytes)),
        ]
    });
    table(&["Group", "Requests", "HR", "BHR", "Holds", "Floor", "Cap"], rows)
}
