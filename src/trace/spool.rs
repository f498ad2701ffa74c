//! A log parsed once into a temporary file, which any number of simulations can then read.

use std::{
    fs::File,
    io,
    ops::ControlFlow,
    sync::mpsc::{Receiver, sync_channel},
};

use super::{
    CacheStatus, Members, Object, Request, Role, Source, TraceError,
    chunk::{Chunk, Extent},
    objects::{Numbering, Objects},
    timing::{Subseconds, put_misses_first},
};
use crate::cache::Counters;

/// Small enough to stay in the processor's cache beside the cache that is being simulated.
const CHUNK_REQUESTS: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error("cannot use a temporary file: {0}; set TMPDIR to a folder with room for the trace")]
    Io(#[from] io::Error),
}

/// A workload in figures. All but the first two are of its accesses.
#[derive(Debug, Clone, Default)]
pub struct Summary {
    /// All requests, with those that are no accesses.
    pub lines: u64,
    /// The lines for a range of an object whose size is not known.
    pub unsized_ranges: u64,
    pub requests: u64,
    pub requested_bytes: u128,
    pub objects: u64,
    pub distinct_bytes: u64,
    /// Whether those two were counted, not estimated.
    pub is_exact: bool,
    pub largest_bytes: u64,
    pub first_ms: u64,
    pub duration_ms: u64,
    pub has_fetch_times: bool,
    /// Whether it has more than keys, sizes and times.
    pub has_exchanges: bool,
    /// Whether any line says how long a reply may be kept, or whether it was.
    pub is_about_caching: bool,
    pub has_ttls: bool,
    pub has_lifetimes: bool,
    /// Whether any reply says that it varies by encoding.
    pub has_codings: bool,
    /// What the proxy scored on the lines that say so.
    pub logged: Counters,
    /// Its hits on objects that the log has not shown before, which an empty cache would miss.
    pub hits_on_first_sight: u64,
    statuses: [u64; 8],
}

pub struct Spool {
    file: File,
    extents: Vec<Extent>,
    objects: Objects,
    members: Members,
    summary: Summary,
}

impl Summary {
    /// The accesses that the proxy logged in this way.
    pub fn with_status(&self, status: CacheStatus) -> u64 {
        self.statuses[status as usize]
    }

    /// Whether the proxy's log tells an expired copy from none.
    pub fn logs_expiry(&self) -> bool {
        let expired = [CacheStatus::Stale, CacheStatus::Revalidated, CacheStatus::Expired];
        expired.into_iter().any(|status| self.with_status(status) > 0)
    }

    /// `unseen` is the number that the next new object will have.
    #[inline]
    fn count(&mut self, Request { event, object, exchange }: &Request, unseen: &mut u32) {
        let is_first_sight = *object == *unseen;
        *unseen += u32::from(is_first_sight);
        self.lines += 1;
        self.unsized_ranges += u64::from(exchange.role == Role::Unsized && exchange.is_range());
        if exchange.role != Role::Access {
            return;
        }
        if self.requests == 0 {
            self.first_ms = event.time_ms;
        }
        self.requests += 1;
        self.requested_bytes += u128::from(event.size_bytes);
        self.largest_bytes = self.largest_bytes.max(event.size_bytes);
        self.duration_ms = self.duration_ms.max(event.time_ms.saturating_sub(self.first_ms));
        self.has_fetch_times |= event.fetch_ms > 0;
        self.has_ttls |= event.ttl_ms > 0;
        self.has_lifetimes |= exchange.lifetime.ms().is_some();
        self.has_codings |= exchange.varies_by_encoding;
        self.is_about_caching |= exchange.is_about_caching();
        self.statuses[exchange.cache_status as usize] += 1;
        if exchange.cache_status != CacheStatus::Unknown {
            let is_hit = exchange.cache_status.is_hit();
            self.logged.count(is_hit, event.size_bytes, event.fetch_ms);
            self.hits_on_first_sight += u64::from(is_hit && is_first_sight);
        }
    }
}

/// Numbers the objects, counts the requests and writes the chunks.
fn store(chunks: Receiver<Chunk>) -> io::Result<Spool> {
    let file = tempfile::tempfile()?;
    let mut extents = Vec::new();
    let mut numbering = Numbering::new()?;
    let mut subseconds = Subseconds::default();
    let mut summary = Summary::default();
    let mut unseen = 0;
    for mut chunk in chunks {
        numbering.apply(&mut chunk)?;
        put_misses_first(&mut chunk);
        subseconds.apply(&mut chunk);
        summary.has_exchanges |= !chunk.exchanges.is_empty();
        chunk.view().requests().for_each(|request| summary.count(&request, &mut unseen));
        extents.push(chunk.append(&file, extents.last())?);
    }
    let objects = numbering.finish()?;
    let totals = objects.totals();
    summary.objects = totals.objects;
    summary.distinct_bytes = totals.bytes;
    summary.is_exact = objects.are_all_followed();
    Ok(Spool { file, extents, objects, members: Members::default(), summary })
}

impl Spool {
    /// Parses on this thread, while another stores what has been parsed.
    pub fn new(source: &mut dyn Source) -> Result<Self, SpoolError> {
        let (sender, chunks) = sync_channel(16);
        let storing = std::thread::Builder::new().spawn(move || store(chunks))?;
        let mut chunk = Chunk::default();
        source.read_exchanges(&mut |event, exchange| {
            chunk.push(event, exchange);
            if chunk.records.len() < CHUNK_REQUESTS {
                return true;
            }
            let next = Chunk::sized_like(&chunk);
            sender.send(std::mem::replace(&mut chunk, next)).is_ok()
        })?;
        // If this fails, the other thread has the reason.
        let _ = sender.send(chunk);
        drop(sender);
        let spool = storing.join().map_err(|_| io::Error::other("its thread failed"))??;
        Ok(Self { members: source.members(), ..spool })
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn objects(&self) -> &[Object] {
        &self.objects.all
    }

    /// The caches that wrote the log, going by its files and fields alone.
    pub fn members(&self) -> &Members {
        &self.members
    }

    /// Calls `each` with every object's number and key, in order.
    pub fn for_each_key(&self, each: impl FnMut(usize, &[u8])) -> io::Result<()> {
        self.objects.for_each_key(each)
    }

    /// Calls `each` with the requests, a chunk at a time, until it breaks off. Threads may do so at once.
    pub fn replay_until(
        &self,
        mut each: impl FnMut(&[Request]) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        for extent in &self.extents {
            let requests: Vec<_> = extent.read(&self.file, &mut buffer)?.requests().collect();
            if each(&requests).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub fn replay(&self, mut each: impl FnMut(&[Request])) -> io::Result<()> {
        self.replay_until(|requests| {
            each(requests);
            ControlFlow::Continue(())
        })
    }

    /// The accesses in the first part of the log.
    pub fn requests_within(&self, duration_ms: u64) -> io::Result<u64> {
        let mut count = 0;
        self.replay_until(|requests| {
            for request in requests.iter().filter(|own| own.exchange.role == Role::Access) {
                if request.event.time_ms.saturating_sub(self.summary.first_ms) >= duration_ms {
                    return ControlFlow::Break(());
                }
                count += 1;
            }
            ControlFlow::Continue(())
        })?;
        Ok(count)
    }
}
