//! The page that `simulate --report` writes. It has no scripts and loads nothing.

mod chart;

use std::path::PathBuf;

use super::{
    output::{Row, filled_columns, heading},
    simulate::Run,
    units::{show_bytes, show_count, show_ratio},
};
use crate::{
    cache::{Counters, ratio},
    planner::Summary,
    policy::{Family, Objective},
};

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn is_yardstick(run: &Run) -> bool {
    run.config.policy.spec().family == Family::Yardstick
}

pub fn page(files: &[PathBuf], summary: &Summary, runs: &[Run], rows: &[Row]) -> String {
    let names: Vec<_> =
        files.iter().map(|file| file.file_name().unwrap_or_default().to_string_lossy()).collect();
    let lines = chart::lines(runs);
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        title = escape(&names.join(", ")),
        finding = escape(&finding(runs, summary)),
        legend = chart::legend(&lines),
        hits = chart::svg("Hit ratio", &lines, Counters::hit_ratio),
        bytes = chart::svg("Byte hit ratio", &lines, Counters::byte_hit_ratio),
        workload = workload(summary),
        table = table(rows),
    )
}

/// Compares the best online policy with LRU, or else the runner-up, at the middle size.
fn finding(runs: &[Run], summary: &Summary) -> String {
    let mut sizes: Vec<u64> = runs.iter().map(|run| run.config.capacity_bytes).collect();
    sizes.sort_unstable();
    let mut online: Vec<&Run> = runs.iter().filter(|run| !is_yardstick(run)).collect();
    online.retain(|run| Some(&run.config.capacity_bytes) == sizes.get(sizes.len() / 2));
    let (measure, saving, score): (_, _, fn(&Counters) -> f64) =
        match runs.first().map(|run| run.config.objective) {
            Some(Objective::Bytes) => {
                ("byte hit ratio", "fewer bytes from the origin", Counters::byte_hit_ratio)
            }
            Some(Objective::Latency) if summary.has_fetch_times => {
                ("reduced latency", "less time fetching", Counters::reduced_latency)
            }
            _ => ("hit ratio", "fewer origin fetches", Counters::hit_ratio),
        };
    let score = |run: &Run| score(&run.outcome.counters);
    online.sort_by(|a, b| score(b).total_cmp(&score(a)));
    let Some((best, rest)) = online.split_first() else {
        return "Only yardsticks were simulated.".into();
    };
    let (size, name, value) =
        (show_bytes(best.config.capacity_bytes), &best.config.policy, show_ratio(score(best)));
    match rest.iter().find(|run| run.config.policy.spec().name == "lru").or(rest.first()) {
        Some(other) => {
            let gain = 100.0 * ratio(score(best) - score(other), 1.0 - score(other));
            let other = &other.config.policy;
            format!(
                "At {size}, {name} has the best {measure}, {value}: {gain:.1}% {saving} than {other}."
            )
        }
        None => format!("At {size}, the {measure} of {name} is {value}."),
    }
}

fn workload(summary: &Summary) -> String {
    let share = |part: u64, whole: f64| show_ratio(ratio(part as f64, whole));
    let facts = [
        ("Requests", show_count(summary.requests)),
        ("Bytes requested", show_bytes(u64::try_from(summary.requested_bytes).unwrap_or(u64::MAX))),
        ("Distinct objects", show_count(summary.objects)),
        ("Their bytes", show_bytes(summary.distinct_bytes)),
        ("Objects requested once", share(summary.one_timers, summary.objects as f64)),
        ("Largest object", show_bytes(summary.largest_bytes)),
        (
            "Hit ratio with no limit",
            share(summary.requests.saturating_sub(summary.objects), summary.requests as f64),
        ),
        ("Time covered", format!("{:.1} h", summary.duration_ms as f64 / 3.6e6)),
    ];
    facts.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).concat()
}

fn table(rows: &[Row]) -> String {
    let columns = filled_columns(rows);
    let line = |tag: &str, text: &dyn Fn(usize) -> String| {
        let cells =
            columns.iter().map(|&column| format!("<{tag}>{}</{tag}>", escape(&text(column))));
        format!("<tr>{}</tr>\n", cells.collect::<String>())
    };
    let body = rows.iter().map(|row| line("td", &|column| row.0[column].1.show()));
    line("th", &|column| heading(rows[0].0[column].0)) + &body.collect::<String>()
}
