//! One way to read a log's first lines.

use crate::trace::{fields::Problem, parser::Parser, syntax::Unwrapper};

/// Numbered lines that are not blank.
pub(super) type Numbered = [(u64, Vec<u8>)];

/// How many lines a reading can parse, and whether it is more than a last resort.
pub(super) type Score = (usize, bool);

pub(super) type Attempt = Result<Reading, String>;

/// How a file is read.
pub struct Reading {
    pub name: String,
    pub unwrapper: Unwrapper,
    pub parser: Parser,
    /// The lines before the data.
    pub preamble: u64,
    /// Each line holds a list of records.
    pub is_batched: bool,
}

impl Reading {
    pub(super) fn new(name: &str, parser: Parser, preamble: u64) -> Self {
        Self {
            name: name.into(),
            unwrapper: Unwrapper::default(),
            parser,
            preamble,
            is_batched: false,
        }
    }

    /// Whether a line parses. One with an ambiguous value counts, so that the error will be about that value.
    pub(super) fn reads(&mut self, (number, text): &(u64, Vec<u8>)) -> bool {
        *number <= self.preamble || !matches!(self.parser.parse(text), Err(Problem::Skip(_)))
    }
}
