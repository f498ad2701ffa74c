//! A log in a form that is small, and quick to simulate many times: each URL is a number.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Write},
    os::unix::fs::FileExt,
};

use super::causes::Causes;
use crate::{
    base::fingerprint,
    cache::{Event, Kind},
    planner::{History, Lifetime, Lifetimes},
    policy::Url,
    trace::{CacheStatus, Caching},
};

/// A longer log is cut here, at about 2 GiB.
const MAX_REQUESTS: usize = 100_000_000;
/// Times are in units of this, in which 32 bits cover 16 months.
const TICK_MS: u64 = 10;

#[derive(Clone, Copy)]
pub struct Request {
    pub object: u32,
    /// In ticks since the log's start. It never steps back.
    pub time: u32,
    /// This reply's own size, or NaN if it did not carry the whole object.
    pub bytes: f32,
    pub cache_status: Option<CacheStatus>,
    /// The log says that it left no copy.
    pub is_uncacheable: bool,
    pub may_be_private: bool,
    /// It is the first request for its URL, and a hit all the same.
    pub was_stored_before: bool,
}

#[derive(Clone, Copy)]
pub struct Object {
    /// The largest that was seen.
    pub bytes: f32,
    /// Hashes of its directory and of its host and extension, and whether it has a query.
    pub shape: [u8; 4],
}

pub struct Traffic {
    pub requests: Vec<Request>,
    pub objects: Vec<Object>,
    lifetimes: Lifetimes,
    /// Each object's key after its length, in order.
    keys: File,
    pub causes: Causes,
    /// The log went on beyond what is held here.
    pub is_cut: bool,
}

pub fn ticks(ms: u64) -> u32 {
    u32::try_from(ms.div_ceil(TICK_MS)).unwrap_or(u32::MAX)
}

pub struct TrafficBuilder {
    requests: Vec<Request>,
    objects: Vec<Object>,
    history: History,
    keys: BufWriter<File>,
    causes: Causes,
    first_ms: Option<u64>,
    assumes_cacheable: bool,
    is_cut: bool,
    failure: Option<io::Error>,
}

fn shape_of(key: &[u8]) -> [u8; 4] {
    let url = Url::new(key);
    let host = fingerprint(url.host);
    let [a, b, ..] = (host ^ fingerprint(url.directory())).to_le_bytes();
    [a, b, (host ^ fingerprint(url.extension())) as u8, url.has_query.into()]
}

impl TrafficBuilder {
    pub fn new(assumes_cacheable: bool) -> io::Result<Self> {
        Ok(Self {
            requests: Vec::new(),
            objects: Vec::new(),
            history: History::default(),
            keys: BufWriter::with_capacity(1 << 16, tempfile::tempfile()?),
            causes: Causes::default(),
            first_ms: None,
            assumes_cacheable,
            is_cut: false,
            failure: None,
        })
    }

    /// Returns whether it has room for more.
    pub fn push(&mut self, event: &Event, mut caching: Caching) -> bool {
        if self.is_cut {
            return false;
        }
        let cache_status = caching.cache_status;
        // The origin answers a revalidation too, so here it ends a lifetime.
        if cache_status == Some(CacheStatus::Revalidated) {
            caching.cache_status = Some(CacheStatus::Expired);
        }
        if event.ttl_ms > 0 {
            caching.lifetime_s.get_or_insert((event.ttl_ms / 1000).try_into().unwrap_or(u32::MAX));
        }
        let object = self.history.observe(fingerprint(event.key), event, caching);
        let is_first = object as usize == self.objects.len();
        if is_first {
            self.objects.push(Object { bytes: 0.0, shape: shape_of(event.key) });
            let length = (event.key.len() as u16).to_le_bytes();
            let written =
                self.keys.write_all(&length).and_then(|()| self.keys.write_all(event.key));
            self.failure = written.err();
        }
        self.is_cut = self.failure.is_some() || self.requests.len() == MAX_REQUESTS;
        let (Some(Object { bytes, .. }), false) =
            (self.objects.get_mut(object as usize), self.is_cut)
        else {
            self.is_cut = true;
            return false;
        };
        *bytes = bytes.max(event.size_bytes as f32);
        self.causes.count(Caching { cache_status, ..caching }, is_first, event.size_bytes);
        let elapsed_ms = event.time_ms.saturating_sub(*self.first_ms.get_or_insert(event.time_ms));
        self.requests.push(Request {
            object,
            time: ticks(elapsed_ms).max(self.requests.last().map_or(0, |last| last.time)),
            bytes: caching.whole_bytes.map_or(f32::NAN, |bytes| bytes as f32),
            cache_status: if self.assumes_cacheable { None } else { cache_status },
            is_uncacheable: matches!(event.kind, Kind::Reported(_)),
            may_be_private: caching.is_private || caching.sets_cookie,
            was_stored_before: is_first && cache_status == Some(CacheStatus::Hit),
        });
        true
    }

    pub fn finish(self) -> io::Result<Traffic> {
        let Self { mut requests, mut objects, history, keys, causes, is_cut, .. } = self;
        self.failure.map_or(Ok(()), Err)?;
        requests.shrink_to_fit();
        objects.shrink_to_fit();
        let lifetimes =
            if self.assumes_cacheable { Lifetimes::default() } else { history.lifetimes() };
        Ok(Traffic { requests, objects, lifetimes, keys: keys.into_inner()?, causes, is_cut })
    }
}

/// Reads a file from its start, without moving the position that other threads would share.
struct FromStart<'a>(&'a File, u64);

impl Read for FromStart<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

impl Traffic {
    pub fn lifetime(&self, object: usize) -> Lifetime {
        self.lifetimes.of(object as u32)
    }

    /// Whether the log's hits and misses showed what the proxy keeps.
    pub fn knows_lifetimes(&self) -> bool {
        self.lifetimes.is_inferred
    }

    /// The time from one request to the log's end.
    pub fn duration_ms_from(&self, position: u64) -> u64 {
        let ends = self.requests.get(position as usize).zip(self.requests.last());
        ends.map_or(0, |(first, last)| u64::from(last.time - first.time) * TICK_MS)
    }

    /// The requests in the first part of the log.
    pub fn requests_within(&self, duration_ms: u64) -> u64 {
        self.requests.partition_point(|request| request.time < ticks(duration_ms)) as u64
    }

    pub fn distinct_bytes(&self) -> u64 {
        self.objects.iter().map(|object| f64::from(object.bytes)).sum::<f64>() as u64
    }

    /// Calls `each` with every object's number and key, in order.
    pub fn for_each_key(&self, mut each: impl FnMut(usize, &[u8])) -> io::Result<()> {
        let mut keys = BufReader::with_capacity(1 << 16, FromStart(&self.keys, 0));
        let (mut length, mut key) = ([0; 2], Vec::new());
        for object in 0..self.objects.len() {
            keys.read_exact(&mut length)?;
            key.resize(u16::from_le_bytes(length).into(), 0);
            keys.read_exact(&mut key)?;
            each(object, &key);
        }
        Ok(())
    }
}
