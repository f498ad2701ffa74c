//! The advice on a terminal, and as JSON or CSV.

use std::io;

use super::Findings;
use crate::{
    advice::{Capacity, Change, Saving},
    base::show_share,
    cache::ratio,
    cli::output::{Cell, Format, Output, Row, printable, say},
    model::{Cause, Load, Section},
};

/// The changes after these get one line each, to fit on a screen.
const SHOWN_IN_FULL: usize = 3;
const CAUSES_SHOWN: usize = 4;

pub fn print(findings: &Findings, output: Output) -> io::Result<()> {
    let changes = findings.advice.changes.iter().map(|own| change(findings, own));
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

fn screen(findings: &Findings) -> Vec<String> {
    let (advice, mut lines) = (&findings.advice, vec![findings.origin_sentence()]);
    for (cause, amount) in findings.reproduction.causes.iter().take(CAUSES_SHOWN) {
        let share = show_share(ratio(amount.fetches as f64, findings.origin().fetches as f64));
        lines.push(format!("  {share:>6}  {}", cause.description()));
    }
    lines.extend(advice.changes.is_empty().then(|| format!("\n{}", findings.nothing_to_do())));
    for (place, change) in advice.changes.iter().enumerate() {
        let gap = if place <= SHOWN_IN_FULL { "\n" } else { "" };
        lines.push(format!(
            "{gap}{}. {}: {}",
            place + 1,
            change.setting.title(),
            findings.show(&change.saving)
        ));
        if place < SHOWN_IN_FULL {
            lines.push(format!("   {}", change.evidence));
            lines.extend((!change.warning.is_empty()).then(|| format!("   {}", change.warning)));
            lines.extend((!change.how.is_empty()).then(|| format!("   {}", change.how)));
            lines.extend(indented(&change.lines));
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
    lines.push(format!("\n{}", findings.basis));
    lines.extend(findings.doubts.iter().cloned());
    lines
}

fn saving(findings: &Findings, saving: &Saving) -> [(&'static str, Cell); 4] {
    [
        ("fewer_fetches", Cell::Ratio(saving.fetches)),
        ("fewer_bytes", Cell::Ratio(saving.bytes)),
        ("money", saving.money.map_or(Cell::Missing, Cell::Price)),
        ("money_per_month", findings.money_per_month(saving).map_or(Cell::Missing, Cell::Price)),
    ]
}

fn change(findings: &Findings, change: &Change) -> Row {
    let setting = &change.setting;
    let mut cells =
        vec![("kind", Cell::text(setting.kind())), ("subject", Cell::Text(setting.subject()))];
    cells.extend(saving(findings, &change.saving));
    cells.extend([
        ("title", Cell::Text(setting.title())),
        ("evidence", Cell::text(&change.evidence)),
        ("warning", Cell::text(&change.warning).when(!change.warning.is_empty())),
        ("lines", Cell::text(&change.lines)),
        ("how", Cell::text(&change.how).when(!change.how.is_empty())),
    ]);
    Row(cells)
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
        let places = together.changes.iter().map(|&place| Cell::Id(place as u64));
        let mut cells = vec![("changes", Cell::List(places.collect()))];
        cells.extend(saving(findings, &together.saving));
        cells.push(("lines", Cell::text(&together.lines)));
        Cell::Record(Row(cells))
    });
    let capacity_source = match findings.capacity {
        Capacity::Given(_) => "given",
        Capacity::Estimated(_) => "estimated",
        Capacity::Ample => "unknown",
        Capacity::Example(_) => "example",
    };
    let simulated = reproduction.origin.simulated;
    Row(vec![
        ("requests", Cell::Count(findings.requests)),
        ("origin_fetches", Cell::Count(findings.origin().fetches)),
        ("origin_not_modified", Cell::Count(findings.origin().not_modified)),
        ("origin_bytes", Cell::Bytes(findings.origin().bytes_u64())),
        ("simulated_fetches", Cell::Count(simulated.fetches)),
        ("simulated_not_modified", Cell::Count(simulated.not_modified)),
        ("simulated_bytes", Cell::Bytes(simulated.bytes_u64())),
        ("members", Cell::Count(findings.members as u64)),
        ("capacity_bytes", findings.capacity.bytes().map_or(Cell::Missing, Cell::Bytes)),
        ("capacity_source", Cell::text(capacity_source)),
        ("proxy", Cell::Text(findings.proxy.name().to_lowercase())),
        ("causes", Cell::Rows(reproduction.causes.iter().map(cause).collect())),
        ("sections", Cell::Rows(reproduction.sections.iter().map(section).collect())),
        ("together", together),
        ("doubts", Cell::List(findings.doubts.iter().map(Cell::text).collect())),
    ])
}
