//! Telling formats apart, and parsing a line of each.

use std::str::FromStr;

use super::{
    Skip,
    cells::Problem,
    clf::Clf,
    delimited::{Layout, Table, parse_plain},
    feeds,
    lines::{Lines, TextLine},
    squid,
    web::{Line, Sizes},
};
use crate::cache::Event;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Squid,
    Clf,
    SquidFeed,
    NginxFeed,
    VarnishFeed,
    Csv,
    Plain,
    Oracle,
}

const NAMES: [(&str, Format); 11] = [
    ("squid", Format::Squid),
    ("clf", Format::Clf),
    ("combined", Format::Clf),
    ("squid-feed", Format::SquidFeed),
    ("nginx-feed", Format::NginxFeed),
    ("varnish-feed", Format::VarnishFeed),
    ("csv", Format::Csv),
    ("tsv", Format::Csv),
    ("plain", Format::Plain),
    ("oracle", Format::Oracle),
    ("oracleGeneral", Format::Oracle),
];

fn names() -> String {
    NAMES.map(|(name, _)| name).join(", ")
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|&(_, format)| format).ok_or_else(|| format!("the formats are {}", names()))
    }
}

/// The parser for one text file.
pub enum Parser {
    Web(Format, Clf),
    Table(Box<Table>),
    Plain,
}

/// What a line turned out to be.
pub enum Parsed<'a> {
    Access(Event<'a>),
    Nothing,
    Skipped(Skip),
    Ambiguous(String),
}

fn web_line<'a>(format: Format, clf: &mut Clf, text: &'a [u8]) -> Option<Line<'a>> {
    match format {
        Format::Squid => squid::parse(text),
        Format::SquidFeed => feeds::squid(text).map(|served| served.line),
        Format::NginxFeed => feeds::nginx(text).map(|served| served.line),
        Format::VarnishFeed => feeds::varnish(text).map(|served| served.line),
        _ => clf.parse(text),
    }
}

impl Parser {
    /// Picks the parser for a file that opens with `head`, and says how many lines precede the data.
    pub fn detect(head: &[u8], wanted: Option<Format>) -> Result<(Self, u64), String> {
        let mut all = Lines::new(head);
        let mut sample = Vec::new();
        while let Ok(lines @ [_, ..]) = all.batch().as_deref() {
            let filled = lines.iter().filter(|line| !line.text.is_empty());
            sample.extend(filled.map(|line| (line.number, line.text.to_vec())));
        }
        let score = |format| {
            let mut clf = Clf::default();
            let fits = |(_, text): &&(u64, Vec<u8>)| match format {
                Format::Plain => parse_plain(text).is_some(),
                _ => web_line(format, &mut clf, text).is_some(),
            };
            sample.iter().filter(fits).count()
        };
        let formats = [
            Format::Plain,
            Format::Clf,
            Format::Squid,
            Format::SquidFeed,
            Format::NginxFeed,
            Format::VarnishFeed,
        ];
        let mut scores = formats.map(|format| (score(format), format));
        scores.sort_by_key(|&(score, _)| std::cmp::Reverse(score));
        let [(best, format), (second, other), ..] = scores;
        let header =
            sample.iter().take(32).find_map(|(at, text)| Some((*at, Layout::from_header(text)?)));
        let is_web = best * 2 > sample.len() && format != Format::Plain;
        match (wanted, header) {
            (Some(Format::Csv), Some((at, layout))) => Ok((Self::table(layout?), at)),
            (None, Some((at, layout))) if !is_web => Ok((Self::table(layout?), at)),
            (Some(Format::Csv), None) => Err(NO_HEADER.into()),
            (Some(format), _) => Ok((Self::lines(format), 0)),
            _ if second * 4 > best && second > 2 => Err(format!(
                "it mixes two formats, {format:?} and {other:?}; split it, or pick one with --format"
            )),
            _ if best > 0 || sample.is_empty() => Ok((Self::lines(format), 0)),
            _ => Err(unknown(&sample[0].1)),
        }
    }

    fn table(layout: Layout) -> Self {
        Self::Table(Box::new(Table::new(layout)))
    }

    fn lines(format: Format) -> Self {
        if format == Format::Plain { Self::Plain } else { Self::Web(format, Clf::default()) }
    }

    /// Whether a line could be cut short and still parse, as a wrong size or key.
    pub fn needs_terminator(&self) -> bool {
        matches!(self, Self::Web(Format::SquidFeed | Format::NginxFeed | Format::VarnishFeed, _))
    }

    pub fn is_squid(&self) -> bool {
        matches!(self, Self::Web(Format::Squid | Format::SquidFeed, _))
    }

    /// Tells `each` what each line is, until it fails.
    #[inline]
    pub fn parse<E>(
        &mut self,
        lines: &[TextLine],
        sizes: &mut Sizes,
        mut each: impl FnMut(&TextLine, Parsed) -> Result<(), E>,
    ) -> Result<(), E> {
        let access = |event: Result<_, _>| event.map_or_else(Parsed::Skipped, Parsed::Access);
        match self {
            Self::Web(format, clf) => {
                let web: Vec<_> =
                    lines.iter().map(|line| web_line(*format, clf, line.text)).collect();
                sizes.warm(web.iter().flatten());
                lines.iter().zip(&web).try_for_each(|(line, web)| {
                    let web = web.as_ref().ok_or(Skip::Malformed);
                    each(line, access(web.and_then(|web| sizes.access(web))))
                })
            }
            Self::Plain => lines.iter().try_for_each(|line| {
                each(line, access(parse_plain(line.text).ok_or(Skip::Malformed)))
            }),
            Self::Table(table) => lines.iter().try_for_each(|line| {
                let parsed = match table.parse(line.text) {
                    Ok(event) => event.map_or(Parsed::Nothing, Parsed::Access),
                    Err(Problem::Skip(reason)) => Parsed::Skipped(reason),
                    Err(Problem::Ambiguous(cause)) => Parsed::Ambiguous(cause),
                };
                each(line, parsed)
            }),
        }
    }
}

const NO_HEADER: &str = "no header names the columns; add a first line such as time,key,size";

fn unknown(first: &[u8]) -> String {
    let shown = first[..first.len().min(80)].escape_ascii();
    if first.contains(&0) {
        "it is binary, and not oracleGeneral; if it is text, save it as UTF-8".into()
    } else if first.starts_with(b"{") {
        "it looks like JSON, which is not read; convert it to CSV with the header time,key,size"
            .into()
    } else if first.iter().filter(|byte| b",;".contains(byte)).count() >= 2 {
        format!("{NO_HEADER} (it opens with \"{shown}\")")
    } else {
        format!("unknown format (it opens with \"{shown}\"); the formats are {}", names())
    }
}
