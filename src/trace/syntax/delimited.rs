//! CSV and its kin.

use super::Cells;

pub const DELIMITERS: [u8; 5] = [b',', b'\t', b';', b'|', b' '];
const MAX_COLUMNS: usize = 256;

pub struct Delimited {
    reader: csv_core::Reader,
    ends: Vec<usize>,
    /// More cells than this mean a delimiter inside one, which would shift the columns after it.
    pub columns: usize,
}

impl Delimited {
    /// A quote means nothing without `has_quotes`.
    pub fn new(delimiter: u8, has_quotes: bool) -> Box<Self> {
        let reader =
            csv_core::ReaderBuilder::new().delimiter(delimiter).quoting(has_quotes).build();
        Box::new(Self { reader, ends: vec![0; MAX_COLUMNS], columns: MAX_COLUMNS })
    }

    pub fn split(&mut self, line: &[u8], cells: &mut Cells) -> Option<()> {
        let Cells { text, spans, .. } = cells;
        self.reader.reset();
        text.resize(text.len().max(line.len() + 1), 0);
        let (_, _, written, ended) = self.reader.read_record(line, text, &mut self.ends);
        let (result, _, _, last) =
            self.reader.read_record(b"\n", &mut text[written..], &mut self.ends[ended..]);
        (result == csv_core::ReadRecordResult::Record).then_some(())?;
        spans.clear();
        let mut start = 0;
        for &end in &self.ends[..ended + last] {
            let from = end - text[start..end].trim_ascii_start().len();
            spans.push(from..from + text[from..end].trim_ascii_end().len());
            start = end;
        }
        spans.iter().skip(self.columns).all(|span| span.is_empty()).then_some(())
    }
}
