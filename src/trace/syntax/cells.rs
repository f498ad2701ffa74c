//! The fields of one line, and how a column is named.

use std::ops::Range;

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
    pub(super) text: Vec<u8>,
    pub(super) spans: Vec<Range<usize>>,
    pub(super) anchor: usize,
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
    pub(super) fn at(&self, at: usize) -> Option<&[u8]> {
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

    pub(super) fn reset(&mut self, text: &[u8]) {
        text.clone_into(&mut self.text);
        self.spans.clear();
    }
}
