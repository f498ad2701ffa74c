//! The page that `--report` writes.

use std::path::PathBuf;

use maud::{Markup, html};

use super::Findings;
use crate::{
    advice::{Change, Effect, Saving},
    base::{show_bytes, show_change, show_count, show_share, show_time},
    cache::ratio,
    trace::{Report, Summary},
    web::page::{self, sentence, with_code},
};

/// `more` comes after the advice.
pub fn page(files: &[PathBuf], reading: &Report, findings: &Findings, more: Markup) -> String {
    let names =
        files.iter().map(|file| file.file_name().unwrap_or(file.as_os_str()).to_string_lossy());
    let title = names.take(4).collect::<Vec<_>>().join(", ")
        + if files.len() > 4 { " and more" } else { "" };
    let readings = reading.readings();
    // The example below each reading holds a whole URL, and a report is made to be passed on.
    let readings = readings.iter().filter_map(|reading| reading.lines().next().map(String::from));
    let body = html! {
        p.source { "evictd: " (title) }
        h1 { (headline(findings)) }
        (lead(findings))
        (causes(findings))
        h2 { "What to change" }
        p.note { (findings.basis) }
        @for doubt in &findings.doubts { p.warning { (doubt) } }
        (changes(findings))
        @if findings.has_statuses { (paths(findings)) (timeline(findings)) }
        @if let Some(lines) = &findings.log_format {
            h2 { "A log that would settle more" }
            pre { (lines) }
        }
        (more)
        h2 { "How the log was read" }
        ul.notes {
            @for note in readings.chain(reading.notes()) { li { (sentence(&note)) } }
            @if reading.notes().is_empty() { li { "No line was skipped." } }
        }
    };
    page::document(&format!("evictd: {title}"), body)
}

fn headline(findings: &Findings) -> String {
    match findings.advice.changes.first() {
        Some(best) => format!("{}: {}", best.proposal.title, findings.show_saving(best)),
        None => findings.nothing_to_do(),
    }
}

fn lead(findings: &Findings) -> Markup {
    let summary = &findings.summary;
    let origin = findings.origin();
    let (hit_ratio, of_bytes) = match findings.has_statuses {
        true => (
            show_share(summary.logged.hit_ratio()),
            format!(
                "{} of the bytes, over GETs that succeeded",
                show_share(summary.logged.byte_hit_ratio())
            ),
        ),
        false => ("not known".into(), "The log has no cache status".into()),
    };
    let dates = match summary.first_ms {
        0 => "The log has no dates".into(),
        first_ms => {
            format!("{} to {}", show_time(first_ms), show_time(first_ms + summary.duration_ms))
        }
    };
    let served = if findings.has_statuses { "The origin served" } else { "The origin would serve" };
    page::facts([
        ("Hit ratio", hit_ratio, of_bytes),
        ("Requests", show_count(summary.lines), dates),
        (served, format!("{} fetches", show_count(origin.fetches)), show_bytes(origin.bytes_u64())),
    ])
}

fn changes(findings: &Findings) -> Markup {
    let advice = &findings.advice;
    let figures = |saving: Option<&Saving>| match saving {
        Some(saving) => [show_change(saving.fetches), show_change(saving.bytes)],
        None => ["not known".into(), "not known".into()],
    };
    let row = |(number, change): (usize, &Change)| {
        let [fetches, bytes] = figures(change.saving.as_ref());
        let bound =
            if matches!(change.proposal.effect, Effect::AtMost(_)) { ", at most" } else { "" };
        let class = if change.proposal.is_safe() { "safe" } else { "your call" };
        vec![format!("{number}. {}{bound}", change.proposal.title), fetches, bytes, class.into()]
    };
    let together = advice.together.iter().map(|own| {
        let [fetches, bytes] = figures(Some(&own.saving));
        vec![
            format!("{} together", Findings::together_places(&own.changes)),
            fetches,
            bytes,
            String::new(),
        ]
    });
    html! {
        @if advice.changes.len() > 1 {
            (page::table(&["Change", "Fetches", "Bytes", ""], (1..).zip(&advice.changes).map(row).chain(together)))
        }
        @for (number, (change, remedy)) in (1..).zip(findings.changes()) {
            @let proposal = &change.proposal;
            h3 { (number) ". " (proposal.title) }
            p.saving { (findings.show_saving(change)) }
            p { (proposal.evidence) " " (proposal.warning) }
            @if !proposal.is_safe() { p.warning { (proposal.condition) } }
            @if !proposal.how.is_empty() { p { (with_code(&proposal.how)) } }
            @if !remedy.refusal.is_empty() { p.note { (remedy.refusal) } }
            @if !remedy.lines.is_empty() { pre { (remedy.lines) } }
        }
    }
}

fn causes(findings: &Findings) -> Markup {
    let origin = findings.origin();
    let rows = findings.reproduction.causes.iter().map(|(cause, load)| {
        let shares = [
            ratio(load.fetches as f64, origin.fetches as f64),
            ratio(load.bytes as f64, origin.bytes as f64),
        ];
        (cause.description(), shares)
    });
    html! {
        @if !findings.reproduction.causes.is_empty() {
            h2 { "Why requests reach the origin" }
            (page::shares(["Of its fetches", "Of its bytes"], rows))
        }
    }
}

fn paths(findings: &Findings) -> Markup {
    let paths = &findings.reproduction.overview.paths;
    let row = |(path, fetches): &(String, u64)| {
        vec![
            path.clone(),
            show_count(*fetches),
            show_share(ratio(*fetches as f64, findings.origin().fetches as f64)),
        ]
    };
    html! {
        @if !paths.is_empty() {
            h2 { "The paths that miss most" }
            (page::table(&["Path, with any query", "Fetches", "Of all"], paths.iter().map(row)))
        }
    }
}

fn timeline(findings: &Findings) -> Markup {
    let Summary { first_ms, duration_ms, .. } = findings.summary;
    let periods = &findings.reproduction.overview.periods;
    let columns: Vec<_> = periods.iter().map(|period| [period.requests, period.fetches]).collect();
    html! {
        @if duration_ms >= 1000 * periods.len() as u64 {
            h2 { "Over time" }
            (page::timeline(["Requests", "Fetches from the origin"], &columns, [first_ms, first_ms + duration_ms].map(show_time)))
        }
    }
}
