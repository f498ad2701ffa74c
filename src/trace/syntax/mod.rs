//! The ways to split a line into cells. None of them knows what a cell means.

mod batches;
mod cells;
mod delimited;
mod json;
mod layout;
mod variables;
mod words;
mod wrappers;

pub use batches::records;
pub use cells::{Cells, Column};
pub use delimited::{DELIMITERS, Delimited};
pub use json::Json;
pub use layout::Layout;
pub use words::{Anchor, is_method};
pub use wrappers::{Unwrapper, Wrapper};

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
