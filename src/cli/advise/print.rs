//! The advice on a terminal, and as JSON or CSV.

use std::io;

use super::{Findings, findings::Remedy};
use crate::{
    advice::{Capacity, Change, Effect, Saving},
    base::show_share,
    cache::{Cause, ratio},
    cli::output::{Cell, Format, Output, Row, printable, say},
    model::{Load, Section},
};

/// The changes after these get one line each, to fit on a screen.
const SHOWN_IN_FULL: usize = 3;
const MAX_LINES_SHOWN: usize = 14;
const CAUSES_SHOWN: usize = 4;

pub fn print(findings: &Findings, output: Output) -> io::Result<()> {
    let changes = findings.changes().map(|(own, remedy)| change(findings, own, remedy));
    let changes: Vec<_> = changes.collect();
    match output.format {
        Format::Table => say(printable(&screen(findings).join("\n"))),
        Format::Json => output.annotated("changes", &changes, facts(findings)),
        Format::Csv => output.list(&changes),
    }
}

fn indented(text: &str) -> impl Iterator<Item = String> {
    text.lines().map(|line| format!("      {line}"))
}

fn in_full(Change { proposal, .. }: &Change, remedy: &Remedy) -> Vec<String> {
    let sentences = [
        &proposal.evidence,
        &proposal.condition,
        &proposal.warning,
        &proposal.how,
        &remedy.refusal,
    ];
    let sentences = sentences.into_iter().filter(|sentence| !sentence.is_empty());
    let mut lines: Vec<_> = sentences.map(|sentence| format!("   {sentence}")).collect();
    match remedy.lines.lines().count() {
        ..=MAX_LINES_SHOWN => lines.extend(indented(&remedy.lines)),
        _ => lines.push("   --patch or --report gives its lines for your configuration.".into()),
    }
    lines
}

fn screen(findings: &Findings) -> Vec<String> {
    let advice = &findings.advice;
    let mut lines = vec![findings.origin_sentence()];
    for (cause, amount) in findings.reproduction.causes.iter().take(CAUSES_SHOWN) {
        let share = show_share(ratio(amount.fetches as f64, findings.origin().fetches as f64));
        lines.push(format!("  {share:>6}  {}", cause.description()));
    }
    if advice.changes.is_empty() {
        lines.push(format!("\n{}", findings.nothing_to_do()));
    }
    for (number, (change, remedy)) in (1..).zip(findings.changes()) {
        let gap = if number <= SHOWN_IN_FULL + 1 { "\n" } else { "" };
        let class = if change.proposal.is_safe() { "" } else { " (your call)" };
        lines.push(format!(
            "{gap}{number}. {}{class}: {}",
            change.proposal.title,
            findings.show_saving(change)
        ));
        if number <= SHOWN_IN_FULL {
            lines.extend(in_full(change, remedy));
        } else if findings.patch.is_some() && !remedy.refusal.is_empty() {
            lines.push(format!("   {}", remedy.refusal));
        }
    }
    if advice.changes.len() > SHOWN_IN_FULL {
        lines.push(
            "   --report or --output json gives the evidence and the lines for all of them.".into(),
        );
    }
    if let Some(together) = &advice.together {
        let places = Findings::together_places(&together.changes);
        lines.push(format!("\n{places} together: {}", findings.show(&together.saving)));
    }
    if let Some(patch) = findings.patch.as_ref().filter(|patch| !patch.changes.is_empty()) {
        lines.push(format!(
            "The patch makes {}: {}",
            Findings::together_places(&patch.changes),
            findings.show(&patch.saving)
        ));
    }
    lines.push(format!("\n{}", findings.basis));
    lines.extend(findings.doubts.iter().cloned());
    if findings.log_format.is_some() {
        lines.push("A log with more headers would settle more. --report or --output json gives its format.".into());
    }
    lines
}

fn saving(findings: &Findings, saving: Option<&Saving>) -> [(&'static str, Cell); 4] {
    [
        ("fewer_fetches", saving.map_or(Cell::Missing, |own| Cell::Ratio(own.fetches))),
        ("fewer_bytes", saving.map_or(Cell::Missing, |own| Cell::Ratio(own.bytes))),
        ("money", saving.and_then(|own| own.money).map_or(Cell::Missing, Cell::Price)),
        (
            "money_per_month",
            saving.and_then(|own| findings.money_per_month(own)).map_or(Cell::Missing, Cell::Price),
        ),
    ]
}

fn text_if_any(text: &str) -> Cell {
    Cell::text(text).when(!text.is_empty())
}

fn change(findings: &Findings, change: &Change, remedy: &Remedy) -> Row {
    let proposal = &change.proposal;
    let mut cells =
        vec![("kind", Cell::text(proposal.kind)), ("subject", Cell::text(&proposal.subject))];
    cells.extend(saving(findings, change.saving.as_ref()));
    let warning = [proposal.condition.as_str(), &proposal.warning].join(" ");
    cells.extend([
        ("title", Cell::text(&proposal.title)),
        ("evidence", Cell::text(&proposal.evidence)),
        ("warning", text_if_any(warning.trim())),
        ("lines", Cell::text(&remedy.lines)),
        ("how", text_if_any(&proposal.how)),
        ("safe", Cell::Flag(proposal.is_safe())),
        ("at_most", Cell::Flag(matches!(proposal.effect, Effect::AtMost(_)))),
        ("refusal", text_if_any(&remedy.refusal)),
    ]);
    Row(cells)
}

fn combination(
    findings: &Findings,
    changes: &[usize],
    saved: &Saving,
) -> Vec<(&'static str, Cell)> {
    let places = changes.iter().map(|&place| Cell::Id(place as u64));
    let mut cells = vec![("changes", Cell::List(places.collect()))];
    cells.extend(saving(findings, Some(saved)));
    cells
}

fn facts(findings: &Findings) -> Row {
    let Findings { advice, reproduction, .. } = findings;
    let cause = |&(cause, load): &(Cause, Load)| {
        Row(vec![
            ("cause", Cell::text(cause.name())),
            ("fetches", Cell::Count(load.fetches)),
            ("bytes", Cell::Bytes(load.bytes_u64())),
        ])
    };
    let section = |section: &Section| {
        Row(vec![
            ("section", Cell::text(&section.name)),
            ("logged_fetches", Cell::Count(section.logged_fetches)),
            ("simulated_fetches", Cell::Count(section.simulated_fetches)),
        ])
    };
    let together = advice.together.as_ref().map_or(Cell::Missing, |together| {
        let mut cells = combination(findings, &together.changes, &together.saving);
        let lines =
            together.changes.iter().map(|&place| advice.changes[place].proposal.lines.as_str());
        let lines: Vec<_> = lines.filter(|lines| !lines.is_empty()).collect();
        cells.push(("lines", Cell::Text(lines.join("\n"))));
        Cell::Record(Row(cells))
    });
    let patch =
        findings.patch.as_ref().map(|patch| combination(findings, &patch.changes, &patch.saving));
    let capacity_bytes = match findings.capacity {
        Capacity::Given(bytes) => Cell::Bytes(bytes),
        _ => Cell::Missing,
    };
    let capacity_source = match findings.capacity {
        Capacity::Given(_) => "given",
        Capacity::Estimated(_) => "estimated",
        Capacity::Ample => "unknown",
    };
    let simulated = reproduction.origin.simulated;
    Row(vec![
        ("requests", Cell::Count(findings.summary.lines)),
        ("origin_fetches", Cell::Count(findings.origin().fetches)),
        ("origin_not_modified", Cell::Count(findings.origin().not_modified)),
        ("origin_bytes", Cell::Bytes(findings.origin().bytes_u64())),
        ("simulated_fetches", Cell::Count(simulated.fetches)),
        ("simulated_not_modified", Cell::Count(simulated.not_modified)),
        ("simulated_bytes", Cell::Bytes(simulated.bytes_u64())),
        ("members", Cell::Count(findings.members as u64)),
        ("capacity_bytes", capacity_bytes),
        ("capacity_source", Cell::text(capacity_source)),
        ("proxy", Cell::Text(findings.proxy.name().to_lowercase())),
        ("cdn", findings.cdn.map_or(Cell::Missing, Cell::text)),
        ("causes", Cell::Rows(reproduction.causes.iter().map(cause).collect())),
        ("sections", Cell::Rows(reproduction.sections.iter().map(section).collect())),
        ("together", together),
        ("patch", patch.map_or(Cell::Missing, |cells| Cell::Record(Row(cells)))),
        ("log_format", findings.log_format.as_ref().map_or(Cell::Missing, Cell::text)),
        ("doubts", Cell::List(findings.doubts.iter().map(Cell::text).collect())),
    ])
}
