//! The distinct objects of a log, each with a number.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    os::unix::fs::FileExt,
};

use foldhash::HashMap;

use super::{NO_OBJECT, Request, Role, chunk::Chunk};
use crate::{
    base::fingerprint,
    cache::{Distinct, Totals},
    policy::Url,
};

/// Beyond this many, objects are not followed, and their count is estimated.
const MAX_OBJECTS: usize = 14_000_000;
const SAMPLED_BEYOND: usize = 100_000;

#[derive(Clone, Copy)]
pub struct Object {
    /// The largest that was seen. It is 0 if no reply showed the size.
    pub bytes: u64,
    /// A hash that is the same for objects which a proxy is likely to treat alike. Its lowest bit says
    /// whether the URL has a query.
    pub class: u32,
    pub requests: u32,
    /// For any choice by chance.
    pub seed: u16,
    /// An object that has any access has that role.
    pub role: Role,
}

impl Object {
    /// Its class, whether or not it has a query.
    pub fn family(&self) -> u32 {
        self.class >> 1
    }
}

pub struct Objects {
    pub all: Vec<Object>,
    /// Each object's key after its length, in order.
    keys: File,
    unfollowed: Totals,
}

pub struct Numbering {
    numbers: HashMap<u64, u32>,
    all: Vec<Object>,
    keys: BufWriter<File>,
    unfollowed: Distinct,
}

fn class_of(Request { event, exchange, .. }: &Request) -> u32 {
    let url = Url::new(event.key.split(|&byte| byte == b'#').next().unwrap_or_default());
    let top = url.directory().split(|&byte| byte == b'/').nth(1).unwrap_or_default();
    let mut hash = exchange.lifetime.ms().unwrap_or(u64::MAX);
    if exchange.role == Role::Error {
        hash ^= u64::from(exchange.status);
    }
    for part in [url.host, top, url.extension(), event.content_type.as_bytes()] {
        hash = hash.rotate_left(17) ^ fingerprint(part);
    }
    (hash as u32) << 1 | u32::from(url.has_query)
}

impl Numbering {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            numbers: HashMap::default(),
            all: Vec::new(),
            keys: BufWriter::with_capacity(1 << 16, tempfile::tempfile()?),
            unfollowed: Distinct::new(SAMPLED_BEYOND),
        })
    }

    /// Gives each request its object's number.
    pub fn apply(&mut self, chunk: &mut Chunk) -> io::Result<()> {
        let hashes: Vec<u64> =
            chunk.view().requests().map(|own| fingerprint(own.event.key)).collect();
        // In loops of their own, so that the waits for memory overlap.
        let mut numbers: Vec<u32> = hashes
            .iter()
            .map(|hash| self.numbers.get(hash).copied().unwrap_or(NO_OBJECT))
            .collect();
        for &number in &numbers {
            prefetch_index::prefetch_index(&self.all, number as usize);
        }
        for ((request, &hash), number) in chunk.view().requests().zip(&hashes).zip(&mut numbers) {
            let role = request.exchange.role;
            if !role.has_object() {
                *number = NO_OBJECT;
            } else if *number == NO_OBJECT {
                *number = self.add(hash, &request)?;
            }
            let Some(object) = self.all.get_mut(*number as usize) else { continue };
            object.requests = object.requests.saturating_add(1);
            if role != Role::Unsized {
                object.bytes = object.bytes.max(request.event.size_bytes);
                object.role = role;
            }
        }
        for (record, number) in chunk.records.iter_mut().zip(numbers) {
            record.object = number;
        }
        Ok(())
    }

    fn add(&mut self, hash: u64, request: &Request) -> io::Result<u32> {
        let Request { event, exchange, .. } = request;
        if self.all.len() == MAX_OBJECTS {
            let known = self.numbers.get(&hash).copied();
            if known.is_none() && exchange.role == Role::Access {
                self.unfollowed.observe(hash, event.size_bytes);
            }
            return Ok(known.unwrap_or(NO_OBJECT));
        }
        let next = self.all.len() as u32;
        let number = *self.numbers.entry(hash).or_insert(next);
        if number == next {
            let (class, seed) = (class_of(request), (hash >> 48) as u16);
            self.all.push(Object { bytes: 0, requests: 0, class, seed, role: exchange.role });
            self.keys.write_all(&(event.key.len() as u16).to_le_bytes())?;
            self.keys.write_all(event.key)?;
        }
        Ok(number)
    }

    pub fn finish(mut self) -> io::Result<Objects> {
        self.all.shrink_to_fit();
        Ok(Objects {
            all: self.all,
            keys: self.keys.into_inner()?,
            unfollowed: self.unfollowed.totals(),
        })
    }
}

/// Reads a file from its start, without moving the position that other threads would share.
struct FromStart<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for FromStart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

impl Objects {
    pub fn are_all_followed(&self) -> bool {
        self.unfollowed.objects == 0
    }

    /// Of the objects that have accesses.
    pub fn totals(&self) -> Totals {
        let mut totals = self.unfollowed;
        for object in self.all.iter().filter(|object| object.role == Role::Access) {
            totals.objects += 1;
            totals.bytes = totals.bytes.saturating_add(object.bytes);
        }
        totals
    }

    pub fn for_each_key(&self, mut each: impl FnMut(usize, &[u8])) -> io::Result<()> {
        let mut keys = BufReader::with_capacity(1 << 16, FromStart { file: &self.keys, offset: 0 });
        let mut length = [0; 2];
        let mut key = Vec::new();
        for object in 0..self.all.len() {
            keys.read_exact(&mut length)?;
            key.resize(u16::from_le_bytes(length).into(), 0);
            keys.read_exact(&mut key)?;
            each(object, &key);
        }
        Ok(())
    }
}
