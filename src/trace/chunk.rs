//! A run of requests, laid out so that it goes to and from a file as it is.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
};

use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use super::Exchange;
use crate::cache::Event;

/// The number of a request that has no object, or whose object is not followed.
pub const NO_OBJECT: u32 = u32::MAX;
const LONGEST_CONTENT_TYPE: usize = u16::MAX as usize;

/// One request of a parsed log.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// Its kind is always an access. Its size is the largest that has been seen so far.
    pub event: Event<'a>,
    /// Objects are numbered from 0, in the order of their first requests.
    pub object: u32,
    pub exchange: &'a Exchange,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Record {
    pub size_bytes: u64,
    pub time_ms: u64,
    ttl_ms: u64,
    pub fetch_ms: u32,
    hops: u32,
    pub object: u32,
    key_len: u16,
    content_type_len: u16,
}

#[derive(Default)]
pub struct Chunk {
    pub records: Vec<Record>,
    /// One for each record, or none if none of them says anything.
    pub exchanges: Vec<Exchange>,
    keys: Vec<u8>,
    content_types: String,
}

/// Where a chunk is in a file, and the lengths of its parts.
pub struct Extent {
    offset: u64,
    records: usize,
    exchanges: usize,
    keys: usize,
    content_types: usize,
}

/// A chunk that has been read back.
pub struct View<'a> {
    records: &'a [Record],
    exchanges: &'a [Exchange],
    keys: &'a [u8],
    content_types: &'a str,
}

impl Extent {
    fn bytes(&self) -> usize {
        self.records * size_of::<Record>()
            + self.exchanges * size_of::<Exchange>()
            + self.keys
            + self.content_types
    }

    /// The buffer is of words, so that the records in it are aligned.
    pub fn read<'a>(&self, file: &File, buffer: &'a mut Vec<u64>) -> io::Result<View<'a>> {
        buffer.resize(self.bytes().div_ceil(8), 0);
        let bytes = &mut buffer.as_mut_bytes()[..self.bytes()];
        file.read_exact_at(bytes, self.offset)?;
        self.view(bytes).ok_or_else(|| io::Error::other("it has been damaged"))
    }

    fn view<'a>(&self, bytes: &'a [u8]) -> Option<View<'a>> {
        let (records, rest) = <[Record]>::ref_from_prefix_with_elems(bytes, self.records).ok()?;
        let (exchanges, rest) =
            <[Exchange]>::try_ref_from_prefix_with_elems(rest, self.exchanges).ok()?;
        let (keys, content_types) = rest.split_at(self.keys);
        Some(View { records, exchanges, keys, content_types: str::from_utf8(content_types).ok()? })
    }
}

impl<'a> View<'a> {
    #[inline]
    pub fn requests(&self) -> impl Iterator<Item = Request<'a>> + use<'a> {
        let Self { records, exchanges, mut keys, mut content_types } = *self;
        records.iter().enumerate().map(
            #[inline(always)]
            move |(at, record)| {
                let (key, content_type);
                (key, keys) = keys.split_at(record.key_len.into());
                (content_type, content_types) =
                    content_types.split_at(record.content_type_len.into());
                let &Record { size_bytes, time_ms, ttl_ms, fetch_ms, hops, object, .. } = record;
                let event = Event {
                    time_ms,
                    fetch_ms,
                    content_type,
                    ttl_ms,
                    hops,
                    ..Event::access(key, size_bytes)
                };
                Request { event, object, exchange: exchanges.get(at).unwrap_or(&Exchange::NOTHING) }
            },
        )
    }
}

impl Chunk {
    pub fn sized_like(other: &Self) -> Self {
        Self {
            records: Vec::with_capacity(other.records.len()),
            exchanges: Vec::with_capacity(other.exchanges.len()),
            keys: Vec::with_capacity(other.keys.len() * 9 / 8),
            content_types: String::with_capacity(other.content_types.len() * 9 / 8),
        }
    }

    #[inline]
    pub fn push(&mut self, event: Event, exchange: &Exchange) {
        let Event { key, size_bytes, time_ms, fetch_ms, content_type, ttl_ms, hops, .. } = event;
        let content_type =
            if content_type.len() > LONGEST_CONTENT_TYPE { "" } else { content_type };
        if !self.exchanges.is_empty() || !exchange.says_nothing() {
            self.exchanges.resize(self.records.len(), Exchange::NOTHING);
            self.exchanges.push(*exchange);
        }
        self.records.push(Record {
            size_bytes,
            time_ms,
            ttl_ms,
            fetch_ms,
            hops,
            object: NO_OBJECT,
            key_len: key.len() as u16,
            content_type_len: content_type.len() as u16,
        });
        self.keys.extend_from_slice(key);
        self.content_types.push_str(content_type);
    }

    pub fn view(&self) -> View<'_> {
        let Self { records, exchanges, keys, content_types } = self;
        View { records, exchanges, keys, content_types }
    }

    /// Adds the chunk to a file that ends with `last`.
    pub fn append(&self, mut file: &File, last: Option<&Extent>) -> io::Result<Extent> {
        file.write_all(self.records.as_bytes())?;
        file.write_all(self.exchanges.as_bytes())?;
        file.write_all(&self.keys)?;
        file.write_all(self.content_types.as_bytes())?;
        Ok(Extent {
            offset: last.map_or(0, |last| last.offset + last.bytes() as u64),
            records: self.records.len(),
            exchanges: self.exchanges.len(),
            keys: self.keys.len(),
            content_types: self.content_types.len(),
        })
    }
}

#[test]
fn chunks_come_back_from_a_file_as_they_went_in() {
    let event = Event {
        time_ms: 1 << 47,
        fetch_ms: u32::MAX,
        content_type: "téxt/html",
        ttl_ms: u64::MAX,
        hops: 7,
        ..Event::access(b"http://a.example/\xFF", 1 << 48)
    };
    let plain = (Event::access(b"k", 0), Exchange::NOTHING);
    let noted = (event, Exchange { sent_bytes: 9, is_aborted: true, ..Exchange::NOTHING });
    let runs = [vec![plain, noted, plain], vec![], vec![plain]];
    let file = tempfile::tempfile().unwrap();
    let mut extents = Vec::new();
    for run in &runs {
        let mut chunk = Chunk::default();
        run.iter().for_each(|(event, exchange)| chunk.push(*event, exchange));
        extents.push(chunk.append(&file, extents.last()).unwrap());
    }
    let mut buffer = Vec::new();
    for (run, extent) in runs.iter().zip(&extents) {
        let requests = extent.read(&file, &mut buffer).unwrap().requests();
        assert_eq!(requests.map(|own| (own.event, *own.exchange)).collect::<Vec<_>>(), *run);
    }
}
