//! A trace parsed once into a temporary file, which any number of simulations can then read.

use std::{
    fs::File,
    io,
    sync::{
        OnceLock,
        mpsc::{Receiver, sync_channel},
    },
};

use foldhash::HashMap;

use super::{
    KeyRules,
    chunk::{Chunk, Extent},
    distinct::{Distinct, Totals},
    keeping::{History, Lifetimes, Logged, NO_KEY},
};
use crate::{
    base::fingerprint,
    cache::{Event, Kind},
    policy::NEVER,
    trace::{Caching, Source, TraceError},
};

/// Small enough to stay in the processor's cache beside the cache that is being simulated.
const CHUNK_EVENTS: usize = 1024;
/// Distinct objects counted exactly, in about 400 MiB.
const EXACT_OBJECTS: usize = 14_000_000;

#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error("cannot use a temporary file: {0}; set TMPDIR to a folder with room for the trace")]
    Io(#[from] io::Error),
}

/// A workload in figures.
#[derive(Debug, Clone, Default)]
pub struct Summary {
    pub requests: u64,
    pub requested_bytes: u128,
    pub objects: u64,
    pub distinct_bytes: u64,
    /// Whether those two were counted, not estimated.
    pub is_exact: bool,
    pub largest_bytes: u64,
    pub duration_ms: u64,
    pub has_fetch_times: bool,
    /// What the proxy scored on the lines that say so, if any do.
    pub logged: Option<Logged>,
    pub knowledge: Knowledge,
}

/// What is known of which replies can be kept.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Knowledge {
    #[default]
    Nothing,
    /// Only what lines say outright.
    Stated,
    Inferred,
    /// Whatever is known is set aside.
    Assumed,
}

pub struct Spool {
    file: File,
    extents: Vec<Extent>,
    summary: Summary,
    lifetimes: Lifetimes,
    key_rules: KeyRules,
    next_uses: OnceLock<io::Result<Vec<u64>>>,
}

/// A chunk, and what the log said about caching for each of its events.
type Parsed = (Chunk, Vec<Caching>);

/// Writes the chunks, counts their objects and follows what the proxy did with them.
fn store(chunks: Receiver<Parsed>) -> io::Result<(File, Vec<Extent>, Distinct, History)> {
    let (file, mut extents, mut distinct) =
        (tempfile::tempfile()?, Vec::new(), Distinct::new(EXACT_OBJECTS));
    let (mut history, mut objects, unknown) =
        (History::default(), Vec::new(), Lifetimes::default());
    for (mut chunk, notes) in chunks {
        objects
            .extend(chunk.iter(&unknown).map(|event| (fingerprint(event.key), event.size_bytes)));
        let mut numbers = vec![NO_KEY; chunk.len()];
        if notes.iter().any(|caching| caching.is_about_caching()) {
            history.prefetch(objects.iter().map(|&(hash, _)| hash));
            for (at, event) in chunk.iter(&unknown).enumerate() {
                numbers[at] = history.observe(objects[at].0, &event, notes[at]);
            }
        }
        chunk.set_numbers(&numbers);
        extents.push(chunk.append(&file, extents.last())?);
        // In a loop of their own, so that their waits for memory overlap.
        for (fingerprint, size_bytes) in objects.drain(..) {
            distinct.observe(fingerprint, size_bytes);
        }
    }
    Ok((file, extents, distinct, history))
}

impl Spool {
    /// Parses on this thread, while another stores what has been parsed.
    pub fn new(source: &mut dyn Source) -> Result<Self, SpoolError> {
        let (sender, chunks) = sync_channel(16);
        let storing = std::thread::Builder::new().spawn(move || store(chunks))?;
        let (mut summary, mut chunk, mut first_ms) = (Summary::default(), Chunk::default(), None);
        let (mut notes, mut is_stated) = (Vec::new(), false);
        source.read_with_caching(&mut |event, caching| {
            is_stated |=
                event.kind != Kind::Access || event.ttl_ms > 0 || caching.lifetime_s.is_some();
            notes.push(caching);
            summary.requests += 1;
            summary.requested_bytes += u128::from(event.size_bytes);
            summary.largest_bytes = summary.largest_bytes.max(event.size_bytes);
            let elapsed_ms = event.time_ms.saturating_sub(*first_ms.get_or_insert(event.time_ms));
            summary.duration_ms = summary.duration_ms.max(elapsed_ms);
            summary.has_fetch_times |= event.fetch_ms > 0;
            chunk.push(event);
            if chunk.len() < CHUNK_EVENTS {
                return true;
            }
            let next = Chunk::sized_like(&chunk);
            sender
                .send((
                    std::mem::replace(&mut chunk, next),
                    std::mem::replace(&mut notes, Vec::with_capacity(CHUNK_EVENTS)),
                ))
                .is_ok()
        })?;
        // If this fails, the other thread has the reason.
        let _ = sender.send((chunk, notes));
        drop(sender);
        let (file, extents, distinct, history) =
            storing.join().map_err(|_| io::Error::other("its thread failed"))??;
        let Totals { objects, bytes: distinct_bytes } = distinct.totals();
        let logged = Some(history.logged).filter(|logged| logged.counters.requests > 0);
        let lifetimes =
            if source.assumes_cacheable() { Lifetimes::default() } else { history.lifetimes() };
        let knowledge = match (source.assumes_cacheable(), lifetimes.is_inferred, is_stated) {
            (true, ..) => Knowledge::Assumed,
            (_, true, _) => Knowledge::Inferred,
            (.., true) => Knowledge::Stated,
            _ => Knowledge::Nothing,
        };
        let summary = Summary {
            logged,
            knowledge,
            objects,
            distinct_bytes,
            is_exact: distinct.is_exact(),
            ..summary
        };
        Ok(Self {
            file,
            extents,
            summary,
            lifetimes,
            key_rules: KeyRules::default(),
            next_uses: OnceLock::new(),
        })
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// From now on its keys are changed by these rules. `distinct_bytes` stays, so that a share of it is the same disk.
    pub fn with_key_rules(self, key_rules: KeyRules) -> io::Result<Self> {
        if key_rules.is_empty() {
            return Ok(self);
        }
        let (mut spool, mut distinct) = (Self { key_rules, ..self }, Distinct::new(EXACT_OBJECTS));
        spool.replay(|events| {
            events
                .iter()
                .for_each(|own| _ = distinct.observe(fingerprint(own.key), own.size_bytes));
        })?;
        spool.summary.objects = distinct.totals().objects;
        Ok(spool)
    }

    /// The requests in the first part of the log.
    pub fn requests_within(&self, duration_ms: u64) -> io::Result<u64> {
        let (mut count, mut first_ms, mut is_over) = (0, None, false);
        self.replay(|events| {
            for event in events {
                is_over |= event.time_ms.saturating_sub(*first_ms.get_or_insert(event.time_ms))
                    >= duration_ms;
                count += u64::from(!is_over);
            }
        })?;
        Ok(count)
    }

    /// Calls `each` with the events, a chunk at a time. Threads may do so at once.
    pub fn replay(&self, mut each: impl FnMut(&[Event])) -> io::Result<()> {
        let mut chunk = Chunk::default();
        for extent in &self.extents {
            chunk = chunk.reload(&self.file, extent)?;
            if !self.key_rules.is_empty() {
                chunk.rewrite_keys(&self.key_rules);
            }
            each(&chunk.iter(&self.lifetimes).collect::<Vec<_>>());
        }
        Ok(())
    }

    /// For each request, the position of its key's next. Takes 8 bytes of memory per request.
    pub(super) fn next_uses(&self) -> io::Result<&[u64]> {
        let found = self.next_uses.get_or_init(|| {
            let (mut next_uses, mut last) = (Vec::new(), HashMap::default());
            self.replay(|events| {
                for event in events {
                    let is_kept = !matches!(event.kind, Kind::Reported(_));
                    if is_kept
                        && let Some(before) = last.insert(fingerprint(event.key), next_uses.len())
                        && event.kind == Kind::Access
                    {
                        next_uses[before] = next_uses.len() as u64;
                    }
                    next_uses.push(NEVER);
                }
            })?;
            Ok(next_uses)
        });
        found.as_deref().map_err(|error| io::Error::new(error.kind(), error.to_string()))
    }
}

impl Source for Spool {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        let mut wants_more = true;
        let replayed =
            self.replay(|events| wants_more = wants_more && events.iter().copied().all(&mut *each));
        replayed.map_err(|cause| TraceError::Io { path: std::env::temp_dir(), cause })
    }
}
