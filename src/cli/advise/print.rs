//! The advice on a terminal, and as JSON or CSV.

use std::io;

use super::Findings;
use crate::{
    advice::{Capacity, Cause, Change, Saving},
    base::show_share,
    cache::ratio,
    cli::output::{Cell, Format, Output, Row, printable, say},
    trace::Amount,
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
    for (cause, amount) in advice.causes.iter().take(CAUSES_SHOWN) {
        let share = show_share(ratio(amount.lines as f64, findings.origin().lines as f64));
        lines.push(format!("  {share:>6}  {}", cause.names().1));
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

fn bytes(amount: Amount) -> Cell {
    Cell::Bytes(u64::try_from(amount.bytes).unwrap_or(u64::MAX))
}

fn facts(findings: &Findings) -> Row {
    let advice = &findings.advice;
    let cause = |&(cause, amount): &(Cause, Amount)| {
        let name = Cell::text(cause.names().0);
        Row(vec![("cause", name), ("fetches", Cell::Count(amount.lines)), ("bytes", bytes(amount))])
    };
    let together = advice.together.as_ref().map_or(Cell::Missing, |together| {
        let places = together.changes.iter().map(|&place| Cell::Id(place as u64));
        let mut cells = vec![("changes", Cell::List(places.collect()))];
        cells.extend(saving(findings, &together.saving));
        cells.push(("lines", Cell::text(&together.lines)));
        Cell::Record(Row(cells))
    });
    let capacity_source = match advice.capacity {
        Capacity::Given(_) => "given",
        Capacity::Estimated(_) => "estimated",
        Capacity::Example(_) => "example",
    };
    Row(vec![
        ("requests", Cell::Count(findings.requests)),
        ("origin_fetches", Cell::Count(findings.origin().lines)),
        ("origin_bytes", bytes(findings.origin())),
        ("simulated_fetches", Cell::Count(advice.simulated.lines)),
        ("capacity_bytes", Cell::Bytes(advice.capacity.bytes())),
        ("capacity_source", Cell::text(capacity_source)),
        ("proxy", Cell::Text(findings.proxy.name().to_lowercase())),
        ("causes", Cell::Rows(advice.causes.iter().map(cause).collect())),
        ("together", together),
        ("doubts", Cell::List(findings.doubts.iter().map(Cell::text).collect())),
    ])
}
