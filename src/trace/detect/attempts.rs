//! Every way in which some lines might be read.

use std::collections::BTreeSet;

use super::{
    Reading,
    reading::{Attempt, Numbered},
};
use crate::trace::{
    FieldChoice, Format, ReadOptions,
    fields::{Field, Mapping, Sample, by_values, is_header, recognize},
    parser::Parser,
    syntax::{Anchor, Cells, Column, DELIMITERS, Delimited, Json, Syntax},
};

/// A header may follow this many lines of titles.
const TITLE_LINES: usize = 32;
const FIXED: [(Format, &str); 4] = [
    (Format::Squid, "Squid's native log"),
    (Format::SquidFeed, "the Squid adapter's log"),
    (Format::NginxFeed, "the nginx adapter's log"),
    (Format::Plain, "time, key and size"),
];
const KEYS: &str = "one key a line, each of 1 byte";

/// The likeliest comes first.
pub fn attempts(lines: &Numbered, options: &ReadOptions) -> Vec<Attempt> {
    if let Some(layout) = &options.layout {
        let mut syntax = Syntax::Layout(layout.clone());
        let sample = sample(&mut syntax, lines, layout.names());
        if sample.rows.is_empty() {
            return vec![Err(
                "no line fits --layout; give the format that the proxy wrote this log with".into(),
            )];
        }
        let mut known = Mapping::default();
        known.time_format.clone_from(&layout.time_format);
        return vec![mapped("the given layout", syntax, &sample, known, options)];
    }
    let wants = |format| options.format.is_none_or(|wanted| wanted == format);
    let mut attempts = Vec::new();
    for (format, name) in
        FIXED.into_iter().filter(|&(format, _)| wants(format) && options.fields.is_empty())
    {
        attempts.push(Ok(Reading::new(name, Parser::Fixed(format, Vec::new()), 0)));
    }
    let objects = lines
        .iter()
        .filter(|(_, text)| {
            text.starts_with(b"{\"") || text.starts_with(b"{ ") || text.starts_with(b"[{")
        })
        .count();
    if wants(Format::Json) && (objects * 4 > lines.len() || options.format.is_some()) {
        attempts.extend(json(lines, options));
        return attempts;
    }
    attempts.extend(wants(Format::W3c).then(|| w3c(lines, options)).flatten());
    if let Some(attempt) = wants(Format::Csv).then(|| ltsv(lines, options)).flatten() {
        attempts.push(attempt);
        return attempts;
    }
    attempts.extend(wants(Format::Csv).then(|| table(lines, options)).flatten());
    if wants(Format::Csv) && options.fields.iter().any(|choice| choice.number().is_some()) {
        attempts.extend(
            DELIMITERS[..4].iter().filter_map(|&delimiter| headless(lines, delimiter, options)),
        );
    }
    let anchors = [
        (Anchor::Request, Format::Clf),
        (Anchor::Method, Format::Squid),
        (Anchor::Nothing, Format::Plain),
    ];
    attempts.extend(
        anchors
            .into_iter()
            .filter(|&(_, format)| wants(format))
            .filter_map(|(anchor, _)| words(lines, anchor, options)),
    );
    if wants(Format::Csv) && options.fields.is_empty() {
        let guessed = |&delimiter: &u8| headless_web_log(lines, delimiter, options);
        attempts.extend(DELIMITERS[..4].iter().filter_map(guessed));
    }
    let is_key = |(_, text): &&(u64, Vec<u8>)| {
        !text.iter().any(|byte| *byte <= b' ' || b",;|{<\"".contains(byte))
    };
    let is_list = lines.len() > 1 && lines.iter().filter(is_key).count() * 10 >= lines.len() * 9;
    if options.format.map_or(is_list && options.fields.is_empty(), |format| format == Format::Keys)
    {
        attempts.push(Ok(Reading::new(KEYS, Parser::Fixed(Format::Keys, Vec::new()), 0)));
    }
    attempts
}

fn sample(syntax: &mut Syntax, lines: &Numbered, names: Vec<String>) -> Sample {
    let mut cells = Cells::default();
    let rows = lines
        .iter()
        .filter_map(|(_, text)| syntax.split(text, &mut cells).map(|()| cells.clone()))
        .collect();
    let columns = (0..).map(Column::At).zip(names).collect();
    Sample { rows, columns, is_json: matches!(syntax, Syntax::Json(_)) }
}

fn mapped(
    name: &str,
    syntax: Syntax,
    sample: &Sample,
    known: Mapping,
    options: &ReadOptions,
) -> Attempt {
    let mapping = sample
        .complete(known, &options.fields)
        .map_err(|cause| format!("it reads as {name}, but {cause}"))?;
    Ok(Reading::new(name, Parser::mapped(syntax, mapping, b""), 0))
}

fn under_header(attempt: Attempt, (number, header): &(u64, Vec<u8>)) -> Attempt {
    attempt.map(|mut reading| {
        if let Parser::Mapped(mapped) = &mut reading.parser {
            mapped.header.clone_from(header);
        }
        Reading { preamble: *number, ..reading }
    })
}

fn json(lines: &Numbered, options: &ReadOptions) -> Option<Attempt> {
    let texts = || lines.iter().map(|(_, text)| &text[..]);
    // A path that is asked for may first come up later, unless every record needs it.
    let is_optional = |choice: &&FieldChoice| {
        choice.field as usize >= Field::CacheStatus as usize && choice.column != "-"
    };
    let optional = options.fields.iter().filter(is_optional).map(|choice| &*choice.column);
    let asked: Vec<&str> = if lines.len() > 50 { optional.collect() } else { Vec::new() };
    let (json, names) = Json::learn(texts(), &asked);
    let mut syntax = Syntax::Json(json);
    let sample = sample(&mut syntax, lines, names);
    (!sample.rows.is_empty())
        .then(|| mapped("JSON lines", syntax, &sample, Mapping::default(), options))
}

/// The rows may have tabs where `#Fields` has blanks.
fn w3c(lines: &Numbered, options: &ReadOptions) -> Option<Attempt> {
    let at = lines.iter().take(TITLE_LINES).position(|(_, text)| text.starts_with(b"#Fields:"))?;
    Some(under_fields(&lines[at], &lines[at + 1..], options))
}

/// How to read the rows below a W3C `#Fields` line.
pub fn under_fields(header: &(u64, Vec<u8>), rows: &Numbered, options: &ReadOptions) -> Attempt {
    let names: Vec<String> =
        String::from_utf8_lossy(&header.1).split_whitespace().skip(1).map(str::to_owned).collect();
    let own = rows.iter().take_while(|(_, text)| !text.starts_with(b"#Fields:"));
    let rows: Vec<_> = own.filter(|(_, text)| !text.starts_with(b"#")).cloned().collect();
    let has_tabs = rows.iter().any(|(_, text)| text.contains(&b'\t'));
    let mut delimited = Delimited::new(
        if has_tabs { b'\t' } else { b' ' },
        !has_tabs
            || rows.iter().any(|(_, text)| {
                text.ends_with(b"\"") || memchr::memmem::find(text, b"\"\t").is_some()
            }),
    );
    delimited.columns = names.len();
    let mut syntax = Syntax::Delimited(delimited);
    let sample = sample(&mut syntax, &rows, names);
    under_header(mapped("a W3C log", syntax, &sample, Mapping::default(), options), header)
}

fn table(lines: &Numbered, options: &ReadOptions) -> Option<Attempt> {
    let is_w3c = lines.iter().take(TITLE_LINES).any(|(_, text)| text.starts_with(b"#Fields:"));
    let mut splitters = DELIMITERS.map(|delimiter| Delimited::new(delimiter, true));
    let mut refusal = None;
    for (at, line) in lines.iter().enumerate().take(if is_w3c { 0 } else { TITLE_LINES }) {
        for (splitter, delimiter) in splitters.iter_mut().zip(DELIMITERS) {
            let mut cells = Cells::default();
            let names = splitter.split(&line.1, &mut cells).map(|()| {
                cells
                    .iter()
                    .map(|name| String::from_utf8_lossy(name).into_owned())
                    .collect::<Vec<_>>()
            });
            let Some(names) = names.filter(|names| is_header(names, &options.fields)) else {
                continue;
            };
            let mut delimited = Delimited::new(delimiter, true);
            delimited.columns = names.len();
            let mut syntax = Syntax::Delimited(delimited);
            let sample = sample(&mut syntax, &lines[at + 1..], names);
            // A title may have such words too, but the lines below do not follow it.
            let follow = sample
                .rows
                .iter()
                .filter(|row| row.iter().count() * 2 > sample.columns.len())
                .count();
            if follow * 2 < lines.len() - at - 1
                || delimiter == b' '
                    && sample
                        .rows
                        .first()
                        .is_some_and(|row| row.iter().count() != sample.columns.len())
            {
                continue;
            }
            match under_header(
                mapped("a table", syntax, &sample, Mapping::default(), options),
                line,
            ) {
                Ok(reading) => return Some(Ok(reading)),
                Err(cause) => refusal = refusal.or((delimiter != b' ').then_some(cause)),
            }
        }
    }
    refusal.map(Err)
}

/// Labelled tab-separated values: each cell is `label:value`.
fn ltsv(lines: &Numbered, options: &ReadOptions) -> Option<Attempt> {
    let label = |cell: &[u8]| {
        let end =
            cell.iter().position(|byte| !byte.is_ascii_alphanumeric() && !b"_-.".contains(byte))?;
        let is_label =
            cell[0].is_ascii_alphabetic() && cell[end] == b':' && !cell[end..].starts_with(b"://");
        is_label.then(|| String::from_utf8_lossy(&cell[..end]).into_owned())
    };
    let mut syntax = Syntax::Delimited(Delimited::new(b'\t', false));
    let mut sample = sample(&mut syntax, lines, Vec::new());
    sample
        .rows
        .retain(|row| row.iter().count() > 2 && row.iter().all(|cell| label(cell).is_some()));
    if 2 * sample.rows.len() <= lines.len() {
        return None;
    }
    let labels: BTreeSet<String> =
        sample.rows.iter().flat_map(Cells::iter).filter_map(label).collect();
    let column = |label: String| (Column::Labelled(format!("{label}:").into()), label);
    sample.columns = labels.into_iter().take(256).map(column).collect();
    Some(mapped("LTSV", syntax, &sample, Mapping::default(), options))
}

/// `None` unless most lines have several columns.
fn numbered_columns(lines: &Numbered, delimiter: u8) -> Option<(Syntax, Sample)> {
    let mut syntax = Syntax::Delimited(Delimited::new(delimiter, true));
    let mut sample = sample(&mut syntax, lines, Vec::new());
    let widths = || sample.rows.iter().map(|row| row.iter().count());
    let is_table = widths().filter(|&width| width > 1).count() * 2 > lines.len();
    if !is_table {
        return None;
    }
    let width = widths().max()?;
    sample.columns = (0..width).map(|at| (Column::At(at), String::new())).collect();
    Some((syntax, sample))
}

/// Columns by number. A first line with no number in it is a header.
fn headless(lines: &Numbered, delimiter: u8, options: &ReadOptions) -> Option<Attempt> {
    let has_header = !lines.first()?.1.iter().any(u8::is_ascii_digit);
    let (syntax, sample) = numbered_columns(&lines[usize::from(has_header)..], delimiter)?;
    let attempt =
        mapped("a table with numbered columns", syntax, &sample, Mapping::default(), options);
    Some(if has_header { under_header(attempt, &lines[0]) } else { attempt })
}

fn headless_web_log(lines: &Numbered, delimiter: u8, options: &ReadOptions) -> Option<Attempt> {
    let name = "a table with no header";
    // A header that could not be followed has an error of its own.
    lines.first().filter(|(_, text)| memchr::memchr(b'/', text).is_some())?;
    let (syntax, sample) = numbered_columns(lines, delimiter)?;
    Some(match by_values(&sample)? {
        Ok(known) => mapped(name, syntax, &sample, known, options),
        Err(cause) => Err(format!("it reads as {name}, but {cause}")),
    })
}

fn words(lines: &Numbered, anchor: Anchor, options: &ReadOptions) -> Option<Attempt> {
    let mut syntax = Syntax::Words(anchor);
    let mut sample = sample(&mut syntax, lines, Vec::new());
    // The longer of two late rows is taken as typical, since a format may have gained a field.
    let usual = |row: &&Cells| row.iter().count() - row.anchor();
    let first = [sample.rows.last()?, sample.rows.get(sample.rows.len() / 2)?]
        .into_iter()
        .max_by_key(usual)?;
    let labels = first.iter().filter_map(|word| {
        let end =
            word.iter().position(|byte| !byte.is_ascii_alphanumeric() && !b"_-.".contains(byte))?;
        let is_label =
            word[0].is_ascii_alphabetic() && (word[end] == b'=' || word[..=end] == *b"Length ");
        is_label.then(|| {
            (
                Column::Labelled(word[..=end].into()),
                String::from_utf8_lossy(&word[..end]).into_owned(),
            )
        })
    });
    let places = (0..first.iter().count().min(64)).map(|at| match anchor {
        Anchor::Nothing => (Column::At(at), String::new()),
        _ => (Column::Near(at as isize - first.anchor() as isize), String::new()),
    });
    sample.columns = labels.take(64).chain(places).collect();
    if anchor == Anchor::Nothing {
        let attempt = mapped("words between blanks", syntax, &sample, Mapping::default(), options);
        return Some(attempt).filter(|attempt| attempt.is_ok() || !options.fields.is_empty());
    }
    let (name, mut known) = recognize(&sample, anchor)?;
    known.widest_line = sample.rows.iter().map(|row| row.iter().count() - row.anchor()).max();
    Some(mapped(name, syntax, &sample, known, options))
}
