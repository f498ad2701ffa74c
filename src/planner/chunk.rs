//! A run of accesses, laid out so that it goes to and from a file as it is.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::FileExt,
};

use super::{KeyRules, keeping::Lifetimes};
use crate::cache::{Event, Kind, Outcome};

/// Size, time, time to live, fetch time with hops, and in one word the lengths of the key and the content
/// type with the key's number. The kind is above the size.
type Record = [[u8; 8]; 5];

const KINDS: [Kind; 3] = [Kind::Access, Kind::Refetch, Kind::Reported(Outcome::Uncacheable)];
const SIZE_BITS: u32 = 56;
const LONGEST_CONTENT_TYPE: usize = u16::MAX as usize;

#[derive(Default)]
pub struct Chunk {
    records: Vec<Record>,
    keys: Vec<u8>,
    content_types: String,
}

/// Where a chunk is in a file, and the lengths of its parts.
pub struct Extent {
    offset: u64,
    records: usize,
    keys: usize,
    content_types: usize,
}

impl Extent {
    fn keys_offset(&self) -> u64 {
        self.offset + (self.records * size_of::<Record>()) as u64
    }

    fn content_types_offset(&self) -> u64 {
        self.keys_offset() + self.keys as u64
    }

    fn end(&self) -> u64 {
        self.content_types_offset() + self.content_types as u64
    }
}

impl Chunk {
    pub fn sized_like(other: &Self) -> Self {
        Self {
            records: Vec::with_capacity(other.len()),
            keys: Vec::with_capacity(other.keys.len() * 9 / 8),
            content_types: String::with_capacity(other.content_types.len() * 9 / 8),
        }
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub fn push(&mut self, access: Event) {
        let Event { key, size_bytes, time_ms, fetch_ms, content_type, ttl_ms, hops, .. } = access;
        let fetch = u64::from(fetch_ms) | u64::from(hops) << 32;
        let content_type =
            if content_type.len() > LONGEST_CONTENT_TYPE { "" } else { content_type };
        let lengths = key.len() as u64 | (content_type.len() as u64) << 16;
        let kind = KINDS.iter().position(|&kind| kind == access.kind).unwrap_or(0) as u64;
        self.records.push(
            [size_bytes | kind << SIZE_BITS, time_ms, ttl_ms, fetch, lengths].map(u64::to_ne_bytes),
        );
        self.keys.extend_from_slice(key);
        self.content_types.push_str(content_type);
    }

    pub fn set_numbers(&mut self, numbers: &[u32]) {
        for (record, &number) in self.records.iter_mut().zip(numbers) {
            record[4] = (u64::from_ne_bytes(record[4]) | u64::from(number) << 32).to_ne_bytes();
        }
    }

    pub fn rewrite_keys(&mut self, rules: &KeyRules) {
        let (mut old, mut new) = (&self.keys[..], Vec::with_capacity(self.keys.len()));
        for record in &mut self.records {
            let (lengths, start, key) = (u64::from_ne_bytes(record[4]), new.len(), old);
            old = &old[lengths as u16 as usize..];
            rules.rewrite(&key[..lengths as u16 as usize], &mut new);
            record[4] = (lengths & !0xFFFF | (new.len() - start) as u64).to_ne_bytes();
        }
        self.keys = new;
    }

    #[inline]
    pub fn iter<'a>(&'a self, lifetimes: &'a Lifetimes) -> impl Iterator<Item = Event<'a>> {
        let (mut keys, mut content_types) = (&self.keys[..], &self.content_types[..]);
        self.records.iter().map(
            #[inline(always)]
            move |record| {
                let [size_bytes, time_ms, ttl_ms, fetch, lengths] = record.map(u64::from_ne_bytes);
                let (key, content_type);
                (key, keys) = keys.split_at(lengths as u16 as usize);
                (content_type, content_types) =
                    content_types.split_at((lengths >> 16) as u16 as usize);
                let (fetch_ms, hops) = (fetch as u32, (fetch >> 32) as u32);
                let mut event = Event {
                    kind: KINDS[(size_bytes >> SIZE_BITS) as usize % KINDS.len()],
                    time_ms,
                    fetch_ms,
                    content_type,
                    ttl_ms,
                    hops,
                    ..Event::access(key, size_bytes % (1 << SIZE_BITS))
                };
                lifetimes.apply((lengths >> 32) as u32, &mut event);
                event
            },
        )
    }

    /// Adds the chunk to a file that ends with `last`.
    pub fn append(&self, mut file: &File, last: Option<&Extent>) -> io::Result<Extent> {
        file.write_all(self.records.as_flattened().as_flattened())?;
        file.write_all(&self.keys)?;
        file.write_all(self.content_types.as_bytes())?;
        Ok(Extent {
            offset: last.map_or(0, Extent::end),
            records: self.records.len(),
            keys: self.keys.len(),
            content_types: self.content_types.len(),
        })
    }

    /// Reads another chunk into this one's memory.
    pub fn reload(self, file: &File, extent: &Extent) -> io::Result<Self> {
        let Self { mut records, mut keys, content_types } = self;
        let mut content_types = content_types.into_bytes();
        records.resize(extent.records, Record::default());
        keys.resize(extent.keys, 0);
        content_types.resize(extent.content_types, 0);
        file.read_exact_at(records.as_flattened_mut().as_flattened_mut(), extent.offset)?;
        file.read_exact_at(&mut keys, extent.keys_offset())?;
        file.read_exact_at(&mut content_types, extent.content_types_offset())?;
        let content_types = String::from_utf8(content_types).map_err(io::Error::other)?;
        Ok(Self { records, keys, content_types })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_come_back_from_a_file_as_they_went_in() {
        let full = Event {
            time_ms: 1 << 47,
            fetch_ms: u32::MAX,
            content_type: "téxt/html",
            ttl_ms: u64::MAX,
            hops: 7,
            kind: Kind::Refetch,
            ..Event::access(b"http://a.example/\xFF", 1 << 48)
        };
        let runs = [vec![full, Event::access(b"k", 0), full], vec![], vec![full]];
        let (file, mut extents) = (tempfile::tempfile().unwrap(), Vec::new());
        for run in &runs {
            let mut chunk = Chunk::default();
            run.iter().for_each(|&access| chunk.push(access));
            extents.push(chunk.append(&file, extents.last()).unwrap());
        }
        let mut chunk = Chunk::default();
        for (run, extent) in runs.iter().zip(&extents) {
            chunk = chunk.reload(&file, extent).unwrap();
            assert_eq!(chunk.iter(&Lifetimes::default()).collect::<Vec<_>>(), *run);
        }
    }
}
