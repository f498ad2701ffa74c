//! Tells formats apart: each that could fit is tried on a file's first lines, and the best is kept.

mod attempts;
mod reading;

pub use attempts::under_fields;
pub use reading::Reading;

use super::{
    Format, ReadOptions,
    input::Lines,
    parser::Parser,
    syntax::{Unwrapper, Wrapper, records},
};
use attempts::attempts;
use reading::{Attempt, Numbered, Score};

const MAX_WRAPPERS: usize = 3;
const SAMPLE_LINES: usize = 400;

pub fn detect(head: &[u8], options: &ReadOptions) -> Attempt {
    let (mut all, mut lines) = (Lines::new(head), Vec::new());
    while lines.len() < SAMPLE_LINES
        && let Ok(batch @ [_, ..]) = all.batch().as_deref()
    {
        let filled = batch.iter().filter(|line| !line.text.trim_ascii().is_empty());
        lines.extend(filled.map(|line| (line.number, line.text.to_vec())));
    }
    if lines.is_empty() {
        return Ok(Reading::new("empty", Parser::Fixed(Format::Plain, Vec::new()), 0));
    }
    let batches = lines.iter().filter(|(_, text)| records(text).is_some());
    if 2 * batches.count() <= lines.len() {
        return reading_of(&lines, options);
    }
    let split = |(number, text): &(u64, Vec<u8>)| {
        let records = records(text).unwrap_or_default();
        records.into_iter().map(|record| (*number, record.to_vec())).collect::<Vec<_>>()
    };
    let unbatched: Vec<_> = lines.iter().flat_map(split).take(SAMPLE_LINES).collect();
    match (!unbatched.is_empty()).then(|| reading_of(&unbatched, options)) {
        Some(Ok(reading)) => {
            let name = reading.name + ", several records to a line";
            Ok(Reading { name, is_batched: true, ..reading })
        }
        // The list may be a part of one record, such as its headers.
        Some(Err(cause)) => reading_of(&lines, options).or(Err(cause)),
        None => reading_of(&lines, options),
    }
}

/// There must be at least one line.
fn reading_of(lines: &Numbered, options: &ReadOptions) -> Attempt {
    let (mut wrappers, mut refusal, mut peeled) = (Vec::new(), None, lines.to_vec());
    let mut best: Option<(Score, Reading, Vec<_>)> = None;
    loop {
        match best_of(&peeled, options) {
            Ok((score, reading)) if best.as_ref().is_none_or(|(most, ..)| score >= *most) => {
                best = Some((
                    score,
                    Reading { unwrapper: Unwrapper::new(wrappers.clone()), ..reading },
                    peeled.clone(),
                ));
            }
            Ok(_) => {}
            Err(cause) => refusal = cause.or(refusal),
        }
        let fits = |wrapper: &Wrapper| {
            peeled.iter().filter(|(_, text)| wrapper.fits(text)).count() * 2 > peeled.len()
        };
        if wrappers.len() >= MAX_WRAPPERS {
            break;
        }
        let Some(wrapper) = Wrapper::ALL.into_iter().find(fits) else { break };
        wrappers.push(wrapper);
        let mut unwrapper = Unwrapper::new(wrappers.clone());
        peeled = lines
            .iter()
            .filter_map(|(number, text)| Some((*number, unwrapper.peel(text)?.0.to_vec())))
            .collect();
    }
    let Some((_, mut reading, mut unread)) = best else {
        let line = peeled.iter().find(|(_, text)| !text.starts_with(b"#")).unwrap_or(&lines[0]);
        let shown =
            line.1[..line.1.len().min(240)].escape_ascii().to_string().replace("\\\"", "\"");
        return Err(format!(
            "{}\n  line {}: {shown}",
            refusal.unwrap_or_else(|| advice(&line.1)),
            line.0
        ));
    };
    let total = unread.len();
    unread.retain(|line| !reading.reads(line));
    if options.format.is_none()
        && options.layout.is_none()
        && options.fields.is_empty()
        && unread.len() > 2
        && let Ok(((count, _), other)) = best_of(&unread, options)
        && count > 2
        && count * 4 > total - unread.len()
        && !other.parser.is_list_of_keys()
        && other.preamble == 0
    {
        return Err(format!(
            "it mixes two formats, {} and {}; split it, or pick one with --format",
            reading.name, other.name
        ));
    }
    reading.name.extend(
        reading
            .unwrapper
            .wrappers
            .iter()
            .rev()
            .map(|wrapper| format!(", inside a {} wrapper", wrapper.name())),
    );
    Ok(reading)
}

/// The error is the likeliest cause, if there is one.
fn best_of(lines: &Numbered, options: &ReadOptions) -> Result<(Score, Reading), Option<String>> {
    let (mut best, mut refusal) = (None::<(Score, Reading)>, None);
    for attempt in attempts(lines, options) {
        match attempt {
            Ok(mut reading) => {
                let count = lines.iter().filter(|line| reading.reads(line)).count();
                let score = (count, !reading.parser.is_list_of_keys());
                let is_forced = options.format.is_some();
                if (score.0 > 0 || is_forced) && best.as_ref().is_none_or(|(most, _)| score > *most)
                {
                    best = Some((score, reading));
                }
            }
            Err(cause) => refusal = refusal.or(Some(cause)),
        }
    }
    // A few lines that happen to parse do not outweigh a header or a flag that cannot be followed.
    match best {
        Some(((count, _), _)) if refusal.is_some() && count * 2 <= lines.len() => Err(refusal),
        best => best.ok_or(refusal),
    }
}

/// What to try with a line that nothing reads.
fn advice(line: &[u8]) -> String {
    let fields = "--field time=1 --field key=2 --field size=3";
    if line.contains(&0) {
        "it is binary, and not oracleGeneral; if it is text, save it as UTF-8".into()
    } else if matches!(line, b"[" | b"{") || line.starts_with(b"[{") {
        "it is JSON, but not one record a line; convert it with `jq -c '.[]'`".into()
    } else if line.iter().filter(|byte| b",;\t|".contains(byte)).count() >= 2 {
        format!("no header names the columns; number them, as in {fields}")
    } else {
        format!(
            "unknown format; give the proxy's format string with --layout, or number the columns, as in {fields}"
        )
    }
}
