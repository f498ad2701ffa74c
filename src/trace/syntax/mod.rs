//! The ways to split a line into cells. None of them knows what a cell means.

mod batches;
mod delimited;
mod json;
mod layout;
mod variables;
mod words;
mod wrappers;

use std::ops::Range;

pub use batches::records;
pub use delimited::{DELIMITERS, Delimited};
pub use json::Json;
pub use layout::Layout;
pub use words::{Anchor, is_method};
pub use wrappers::{Unwrapper, Wrapper};

/// Where a cell is in its line.
#[derive(Debug, Clone, PartialEq)]
pub enum Column {
    At(usize),
    /// Counted from the request, since a name or a list elsewhere may take several words.
    Near(isize),
    /// What follows this in a word, as in `bytes=12` or `[Length 12]`.
    Labelled(Vec<u8>),
}

#[derive(Clone, Default)]
pub struct Cells {
    text: Vec<u8>,
    spans: Vec<Range<usize>>,
    anchor: usize,
}

impl Cells {
    /// A cell that the line lacks is `None`.
    #[inline(always)]
    pub fn get(&self, column: &Column) -> Option<&[u8]> {
        match column {
            Column::At(at) => self.at(*at),
            Column::Near(offset) => self.at(self.anchor.checked_add_signed(*offset)?),
            Column::Labelled(label) => self.after_label(label),
        }
    }

    fn after_label(&self, label: &[u8]) -> Option<&[u8]> {
        let value = self.iter().find_map(|cell| cell.strip_prefix(label))?;
        Some(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
    }

    #[inline]
    fn at(&self, at: usize) -> Option<&[u8]> {
        self.text.get(self.spans.get(at)?.clone())
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.spans.len()).map(|at| self.at(at).unwrap_or_default())
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn anchor(&self) -> usize {
        self.anchor
    }

    fn reset(&mut self, text: &[u8]) {
        text.clone_into(&mut self.text);
        self.spans.clear();
    }
}

pub enum Syntax {
    Delimited(Box<Delimited>),
    Json(Json),
    Layout(Layout),
    Words(Anchor),
}

impl Syntax {
    /// `None` if the line is not of this kind.
    #[inline]
    pub fn split(&mut self, line: &[u8], cells: &mut Cells) -> Option<()> {
        match self {
            Self::Delimited(delimited) => delimited.split(line, cells),
            Self::Json(json) => json.split(line, cells),
            Self::Layout(layout) => layout.split(line, cells),
            Self::Words(anchor) => words::split(line, *anchor, cells),
        }
    }
}
