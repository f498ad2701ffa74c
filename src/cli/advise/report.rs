//! The page that `--report` writes.

use std::path::PathBuf;

use maud::{Markup, html};

use super::Findings;
use crate::{
    base::{show_change, show_count, show_share},
    cache::ratio,
    trace::Report,
    web::page,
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
        p { (findings.origin_sentence()) " " (findings.basis) }
        @for doubt in &findings.doubts { p.warning { (doubt) } }
        (changes(findings))
        (causes(findings))
        (more)
        h2 { "How the log was read" }
        ul.notes {
            @for note in readings.chain(reading.notes()) { li { (sentence(&note)) } }
            @if reading.notes().is_empty() { li { "No line was skipped." } }
        }
    };
    page::document(&format!("evictd: {title}"), body)
}

fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at_checked(1).unwrap_or(("", text));
    first.to_uppercase() + rest + "."
}

fn headline(findings: &Findings) -> String {
    match findings.advice.changes.first() {
        Some(best) => format!("{}: {}", best.setting.title(), findings.show(&best.saving)),
        None => findings.nothing_to_do(),
    }
}

fn changes(findings: &Findings) -> Markup {
    let advice = &findings.advice;
    let rows = (1..)
        .zip(&advice.changes)
        .map(|(number, own)| (format!("{number}. {}", own.setting.title()), &own.saving));
    let together = advice
        .together
        .iter()
        .map(|own| (format!("{} together", Findings::together_places(&own.changes)), &own.saving));
    let rows = rows
        .chain(together)
        .map(|(title, saving)| vec![title, show_change(saving.fetches), show_change(saving.bytes)]);
    html! {
        @if advice.changes.len() > 1 {
            (page::table(&["Change", "Fetches", "Bytes"], rows))
        }
        @for (number, change) in (1..).zip(&advice.changes) {
            h2 { (number) ". " (change.setting.title()) }
            p.saving { (findings.show(&change.saving)) }
            p { (change.evidence) }
            @if !change.warning.is_empty() { p.warning { (change.warning) } }
            @if !change.how.is_empty() { p { (change.how) } }
            @if !change.lines.is_empty() { pre { (change.lines) } }
        }
    }
}

fn causes(findings: &Findings) -> Markup {
    let origin = findings.origin();
    let rows = findings.reproduction.causes.iter().map(|(cause, amount)| {
        vec![
            cause.description().into(),
            show_count(amount.fetches),
            show_share(ratio(amount.fetches as f64, origin.fetches as f64)),
            show_share(ratio(amount.bytes as f64, origin.bytes as f64)),
        ]
    });
    html! {
        @if !findings.reproduction.causes.is_empty() {
            h2 { "Why requests reach the origin" }
            (page::table(&["As the log shows it", "Fetches", "Of fetches", "Of bytes"], rows))
        }
    }
}
