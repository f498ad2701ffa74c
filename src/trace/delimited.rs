//! CSV and TSV with a header, and headerless `time key size`.

use super::{
    Fields, Skip,
    cells::{Problem, decimal, epoch_ms, time_ms},
    number,
    text::{content_type, milliseconds, thousandths},
};
use crate::cache::Event;

const TIME: &[&str] = &[
    "time",
    "timestamp",
    "ts",
    "datetime",
    "date",
    "times",
    "timems",
    "timeunixms",
    "timestampms",
    "unixtime",
    "epoch",
    "requesttime",
    "clocktime",
];
const KEY: &[&str] = &[
    "key",
    "url",
    "uri",
    "id",
    "objid",
    "objectid",
    "object",
    "obj",
    "path",
    "cachekey",
    "requesturi",
    "name",
];
const SIZE: &[&str] = &[
    "size",
    "sizebytes",
    "bytes",
    "objsize",
    "objectsize",
    "length",
    "len",
    "contentlength",
    "bodybytessent",
    "responsesize",
];
const FETCH: &[&str] = &[
    "fetchtimems",
    "fetchms",
    "fetchtime",
    "latency",
    "latencyms",
    "elapsed",
    "elapsedms",
    "duration",
    "durationms",
    "responsetime",
    "responsetimems",
    "fetchtimes",
    "latencys",
];
const TYPE: &[&str] = &["contenttype", "type", "mime", "mimetype"];
const TTL: &[&str] = &["ttlms"];
const HOPS: &[&str] = &["hops"];

/// Where the columns are.
#[derive(Clone)]
pub struct Layout {
    header: Vec<u8>,
    delimiter: u8,
    time: Option<usize>,
    key: usize,
    size: usize,
    fetch: Option<usize>,
    content_type: Option<usize>,
    ttl: Option<usize>,
    hops: Option<usize>,
    time_is_ms: bool,
    fetch_is_seconds: bool,
    columns: usize,
}

/// Splits one line into fields, reusing its buffers.
pub struct Table {
    layout: Layout,
    splitter: Splitter,
}

struct Splitter {
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    fn new(delimiter: u8) -> Self {
        let reader = csv_core::ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, text: Vec::new(), ends: vec![0; 256] }
    }

    /// Returns the number of fields, or `None` if a quote is left open or there are too many.
    fn split(&mut self, line: &[u8]) -> Option<usize> {
        self.reader.reset();
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        let (_, _, written, ended) = self.reader.read_record(line, &mut self.text, &mut self.ends);
        let (text, ends) = (&mut self.text[written..], &mut self.ends[ended..]);
        let (result, _, _, last) = self.reader.read_record(b"\n", text, ends);
        (result == csv_core::ReadRecordResult::Record).then_some(ended + last)
    }

    fn field(&self, column: usize) -> &[u8] {
        let start = column.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.text[start..self.ends[column]].trim_ascii()
    }
}

impl Layout {
    /// Reads a header. `Err` if the line is plainly one but cannot be used.
    pub fn from_header(line: &[u8]) -> Option<Result<Self, String>> {
        [b',', b'\t', b';', b'|', b' ']
            .into_iter()
            .find_map(|delimiter| Self::split_by(line, delimiter))
    }

    fn split_by(line: &[u8], delimiter: u8) -> Option<Result<Self, String>> {
        let mut splitter = Splitter::new(delimiter);
        let columns = splitter.split(line)?;
        let plain = |column| {
            let letters = splitter.field(column).iter().filter(|byte| byte.is_ascii_alphanumeric());
            letters.map(|byte| byte.to_ascii_lowercase() as char).collect()
        };
        let names: Vec<String> = (0..columns).map(plain).collect();
        let find =
            |synonyms: &[&str]| synonyms.iter().find_map(|s| names.iter().position(|n| n == s));
        let (time, fetch) = (find(TIME), find(FETCH));
        let missing = |what: &str, synonyms: &[&str]| {
            Some(Err(format!(
                "the header has no {what} column; name one of {}",
                synonyms[..4].join(", ")
            )))
        };
        let (key, size) = match (time, find(KEY), find(SIZE)) {
            (_, Some(key), Some(size)) if delimiter != b' ' || columns <= 7 => (key, size),
            (Some(_), Some(_), None) if delimiter != b' ' => return missing("size", SIZE),
            (Some(_), None, Some(_)) if delimiter != b' ' => return missing("key", KEY),
            _ => return None,
        };
        let is_repeated =
            |&&column: &&usize| names.iter().filter(|n| **n == names[column]).count() > 1;
        if let Some(&column) = [key, size].iter().chain(&time).find(is_repeated) {
            return Some(Err(format!("two columns are named {:?}; rename one", names[column])));
        }
        Some(Ok(Self {
            header: line.to_vec(),
            delimiter,
            time,
            key,
            size,
            fetch,
            content_type: find(TYPE),
            ttl: find(TTL),
            hops: find(HOPS),
            time_is_ms: time.is_some_and(|column| names[column].ends_with("ms")),
            fetch_is_seconds: fetch
                .is_some_and(|c| names[c].ends_with('s') && !names[c].ends_with("ms")),
            columns,
        }))
    }
}

impl Table {
    pub fn new(layout: Layout) -> Self {
        Self { splitter: Splitter::new(layout.delimiter), layout }
    }

    /// `None` for a row of empty cells, or the header repeated.
    pub fn parse(&mut self, line: &[u8]) -> Result<Option<Event<'_>>, Problem> {
        let layout = &self.layout;
        let columns = self.splitter.split(line).ok_or(Problem::Skip(Skip::Malformed))?;
        let cell = |column: usize| if column < columns { self.splitter.field(column) } else { b"" };
        let is_empty_from = |first| (first..columns).all(|column| cell(column).is_empty());
        if is_empty_from(0) || line == layout.header {
            return Ok(None);
        }
        // Extra cells mean a delimiter inside a key, which would shift the columns after it.
        if !is_empty_from(layout.columns) || cell(layout.key).is_empty() {
            return Err(Problem::Skip(Skip::Malformed));
        }
        let optional = |column: Option<usize>| {
            column.and_then(|column| decimal(cell(column), false).ok()).unwrap_or(0)
        };
        let fetch_ms =
            optional(layout.fetch).div_ceil(if layout.fetch_is_seconds { 1 } else { 1000 });
        Ok(Some(Event {
            time_ms: layout
                .time
                .map_or(Ok(0), |column| time_ms(cell(column), layout.time_is_ms))?,
            fetch_ms: milliseconds(fetch_ms),
            content_type: layout.content_type.map_or("", |column| content_type(cell(column))),
            ttl_ms: optional(layout.ttl) / 1000,
            hops: u32::try_from(optional(layout.hops) / 1000).unwrap_or(u32::MAX),
            ..Event::access(cell(layout.key), decimal(cell(layout.size), true)? / 1000)
        }))
    }
}

/// `time key size`, with any further numbers ignored.
#[inline]
pub fn parse_plain(line: &[u8]) -> Option<Event<'_>> {
    let mut fields = Fields::new(line);
    let [time, key, size] = fields.take_array()?;
    let time_ms = match number(time) {
        Some(whole) if whole >= 100_000_000_000 => epoch_ms(whole),
        _ => thousandths(time)?,
    };
    let event = Event { time_ms, ..Event::access(key, number(size)?) };
    fields.all(|extra| number(extra).is_some()).then_some(event)
}
