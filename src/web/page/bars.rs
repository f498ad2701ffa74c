//! Bar charts, made of plain elements so that their text wraps and prints.

use maud::{Markup, html};

use crate::{
    base::{show_count, show_share},
    cache::ratio,
};

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share.clamp(0.0, 1.0))
}

/// Each row has a name and two shares.
pub fn shares<'a>(headings: [&str; 2], rows: impl Iterator<Item = (&'a str, [f64; 2])>) -> Markup {
    html! {
        table.prose.shares {
            tr { th {} @for heading in headings { th { (heading) } } }
            @for (name, shares) in rows {
                tr {
                    td { (name) }
                    @for share in shares {
                        td { div.bar style={ "--share: " (percent(share)) } { (show_share(share)) } }
                    }
                }
            }
        }
    }
}

/// Each column has a whole and a part of it. `ends` name the first and the last.
pub fn timeline(names: [&str; 2], columns: &[[u64; 2]], ends: [String; 2]) -> Markup {
    let most = columns.iter().flatten().copied().max().unwrap_or(0);
    html! {
        p.note {
            span.whole { "■ " } (names[0]) "  " span.part { "■ " } (names[1]) ". The tallest is " (show_count(most)) "."
        }
        div.timeline {
            @for &[whole, part] in columns {
                @let [whole_height, part_height] = [whole, part].map(|count| percent(ratio(count as f64, most as f64)));
                div style={ "--whole: " (whole_height) "; --part: " (part_height) } title={ (show_count(part)) " of " (show_count(whole)) } {}
            }
        }
        p.note.ends { @for end in ends { span { (end) } } }
    }
}
