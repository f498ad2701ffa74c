//! Parses a line, in a format that is known.

use super::{
    Fields, Format, Skip, feeds,
    fields::{Mapping, Problem, epoch_ms},
    line::Line,
    number, squid,
    syntax::{Cells, Syntax},
    thousandths,
};

pub enum Parser {
    /// A format whose fields never move, with a parser of its own. The buffer is for a decoded URL.
    Fixed(Format, Vec<u8>),
    Mapped(Box<Mapped>),
}

pub struct Mapped {
    pub syntax: Syntax,
    pub mapping: Mapping,
    pub cells: Cells,
    /// The header line, which comes again wherever files were joined.
    pub header: Vec<u8>,
}

impl Parser {
    pub fn mapped(syntax: Syntax, mapping: Mapping, header: &[u8]) -> Self {
        Self::Mapped(Box::new(Mapped {
            syntax,
            mapping,
            cells: Cells::default(),
            header: header.into(),
        }))
    }

    pub fn has_header(&self, line: &[u8]) -> bool {
        matches!(self, Self::Mapped(mapped) if mapped.header == line)
    }

    /// Whether each line is a bare key. Almost any text reads as that, so it is the last resort.
    pub fn is_list_of_keys(&self) -> bool {
        matches!(self, Self::Fixed(Format::Keys, _))
    }

    /// What was assumed about the columns, and cannot be checked.
    pub fn guesses(&self) -> &[String] {
        match self {
            Self::Mapped(mapped) => &mapped.mapping.guesses,
            Self::Fixed(..) => &[],
        }
    }

    /// Whether a line could be cut short and still parse, as a wrong key.
    pub fn needs_terminator(&self) -> bool {
        matches!(self, Self::Fixed(Format::SquidFeed | Format::NginxFeed, _))
    }

    /// `None` for a line that holds no record.
    #[inline]
    pub fn parse<'a>(&'a mut self, text: &'a [u8]) -> Result<Option<Line<'a>>, Problem> {
        let malformed = Problem::Skip(Skip::Malformed);
        match self {
            Self::Fixed(format, decoded) => {
                fixed(*format, text, decoded).map(Some).ok_or(malformed)
            }
            Self::Mapped(mapped) => {
                let Mapped { syntax, mapping, cells, header } = &mut **mapped;
                let is_comment = header.starts_with(b"#Fields") && text.starts_with(b"#");
                if text == header || is_comment || matches!(text, b"[" | b"]") {
                    return Ok(None);
                }
                syntax.split(text, cells).ok_or(malformed)?;
                if !header.is_empty() && cells.iter().all(<[u8]>::is_empty) {
                    return Ok(None);
                }
                mapping.line(cells).map(Some)
            }
        }
    }
}

#[inline]
fn fixed<'a>(format: Format, text: &'a [u8], decoded: &'a mut Vec<u8>) -> Option<Line<'a>> {
    match format {
        Format::Squid => squid::parse(text),
        Format::SquidFeed => {
            let line = feeds::squid(text)?.line;
            decoded.clear();
            decoded.extend(percent_encoding::percent_decode(line.url));
            Some(Line { url: decoded, ..line })
        }
        Format::NginxFeed => feeds::nginx(text),
        Format::Keys => (!text.iter().any(|&byte| byte <= b' ')).then(|| Line::traced(text, 1, 0)),
        // `time key size`, with any further numbers ignored.
        _ => {
            let mut fields = Fields::new(text);
            let [time, key, size] = fields.take_array()?;
            let time_ms = match number(time) {
                Some(whole) if whole >= 100_000_000_000 => epoch_ms(whole),
                _ => thousandths(time)?,
            };
            fields.all(|extra| number(extra).is_some()).then_some(Line::traced(
                key,
                number(size)?,
                time_ms,
            ))
        }
    }
}
