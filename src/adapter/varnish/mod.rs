//! Varnish: demand and residency from `varnishlog`, eviction by a request that repeats an object's hash.
//!
//! Varnish cannot list its objects. A starting adapter learns what the shared log still remembers, and
//! the rest as they are hit. Those that never are, Varnish's own LRU takes first.

mod check;
mod child;
mod name;
mod objects;
mod records;
mod tools;

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{
    Feed, Finding, Id, Mode, OWN_ADDRESS, Opened, Proxy, Purged,
    http::{Connection, Request, Response, Source},
    ledger::Entry,
};
use crate::base::now_ms;
use child::Tool;
use name::MOST_PARTS;
use objects::{Objects, Reader, Tense, read_handle};
use tools::{Storage, Tools};

/// `varnishlog` needs a moment to attach. Recalling the past must overlap with what it reads.
const ATTACHED_AFTER: Duration = Duration::from_millis(200);
const FINDS_PER_TURN: usize = 128;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'+');

/// Which of evictd's VCLs a Varnish runs.
#[derive(Clone, Copy, PartialEq)]
enum Vcl {
    Current,
    /// That of evictd 0.1, which evicts by `PURGE`.
    First,
}

pub struct Varnish {
    mode: Mode,
    connection: Connection,
    tools: Tools,
    /// Unknown until it is needed, and again after Varnish has given a strange answer.
    vcl: Option<Vcl>,
    objects: Objects,
    live: Option<(Tool, Reader)>,
    /// When the log's past is to be read, or the reading of it.
    recall_at: Option<Instant>,
    past: Option<(Tool, Reader)>,
    limit_bytes: Option<u64>,
    /// By how much Varnish holds more than the ledger lists, on average, and less, at the last look.
    drift_bytes: u64,
    missing_bytes: u64,
    /// The objects that are still to be asked after.
    unverified: Vec<Id>,
}

/// The storage that leaves room for what arrives between a store and its purge.
fn store_mib(capacity_bytes: u64) -> u64 {
    (capacity_bytes + (capacity_bytes / 100).max(4 << 20)).div_ceil(1 << 20)
}

/// A request about the object for which `input` was hashed.
///
/// It has no `Host`, so that the built-in VCL refuses it, and does not pass it on to the origin.
fn request(method: &str, input: &[u8]) -> Option<Request> {
    let parts = input.strip_suffix(b"\0")?.split(|&byte| byte == 0);
    let header = |(at, part)| (format!("evictd-{at}"), percent_encode(part, ESCAPED).to_string());
    let headers: Vec<_> = (1..).zip(parts).map(header).collect();
    let headers: Vec<_> =
        headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    Request::new(method, b"/", b"", &headers).filter(|_| headers.len() <= MOST_PARTS)
}

fn is_ours(answer: &Response) -> bool {
    answer.reason == "evictd"
}

impl Varnish {
    pub fn new(
        mode: Mode,
        address: &str,
        instance: Option<String>,
        storage: Option<String>,
    ) -> Self {
        let mut objects = Objects::default();
        objects.storage = storage;
        Self {
            mode,
            connection: Connection::new(address, Source::Own),
            tools: Tools { instance },
            vcl: None,
            objects,
            live: None,
            recall_at: None,
            past: None,
            limit_bytes: None,
            drift_bytes: 0,
            missing_bytes: 0,
            unverified: Vec::new(),
        }
    }

    fn storages(&mut self) -> anyhow::Result<Vec<Storage>> {
        let storages = self.tools.storages(self.objects.storage.as_deref())?;
        self.objects.is_paged = storages.iter().any(|storage| storage.is_file);
        self.limit_bytes = tools::limit_bytes(&storages);
        Ok(storages)
    }

    /// Asks after some objects, if many have gone unreported: the log may overrun, and the ban lurker
    /// holds its records back. Only a fresh object with no variants is sure to be found.
    fn verify(&mut self, feed: &mut Feed) {
        let is_due = std::mem::take(&mut self.missing_bytes) > feed.ledger.bytes() / 20;
        let now_ms = now_ms();
        let is_findable = |unit: &&Entry| {
            !unit.varies && !unit.life.is_stale(now_ms.saturating_sub(unit.time_ms) + 2000)
        };
        if is_due && self.vcl == Some(Vcl::Current) {
            self.unverified = feed.ledger.entries().map(Entry::id).collect();
        }
        let mut ids =
            self.unverified.split_off(self.unverified.len().saturating_sub(FINDS_PER_TURN));
        ids.retain(|&id| feed.ledger.get(id).filter(is_findable).is_some());
        let find = |&id: &Id| request("EVICTD-FIND", &read_handle(&feed.ledger, id).1?);
        let results = self.connection.purge(&ids.iter().map(find).collect::<Vec<_>>(), is_ours);
        if results.contains(&Purged::Refused) || results.contains(&Purged::Unreachable) {
            self.unverified.clear();
        }
        ids.into_iter()
            .zip(results)
            .filter(|(_, result)| *result == Purged::Absent)
            .for_each(|(id, _)| feed.released(id));
    }

    /// Finds out which VCL runs, without any request that another VCL would act on.
    fn identify(&mut self) -> anyhow::Result<Vcl> {
        let (address, name) = (self.connection.address().to_owned(), check::long_name());
        self.connection = Connection::new(&address, Source::Own);
        let answer = self.connection.send(Request::new("EVICTD", name.as_bytes(), b"", &[]));
        let answer = answer.with_context(|| {
            format!("cannot reach Varnish at {address}; start it, or set --proxy")
        })?;
        if is_ours(&answer) {
            return Ok(Vcl::Current);
        }
        std::thread::sleep(Duration::from_millis(100));
        if self.tools.search("VCL_Log", &format!("^evictd-key:{}", &name[..30]))?.is_empty() {
            bail!(
                "Varnish answered {} and not as evictd's VCL does; include the VCL from --print-config before your own subroutines, and point --proxy at a plain HTTP port on 127.0.0.1",
                answer.status
            );
        }
        self.connection = self.connection.by_other_source();
        Ok(Vcl::First)
    }
}

impl Proxy for Varnish {
    fn config(&mut self, capacity_bytes: u64) -> String {
        let line = |at| {
            format!(
                "        if (req.http.evictd-{at}) {{ hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-{at})); }}\n"
            )
        };
        format!(
            include_str!("varnish.vcl"),
            storage = self.objects.storage.as_deref().unwrap_or("s0"),
            store_mib = store_mib(capacity_bytes),
            own_address = OWN_ADDRESS,
            hash_lines = (1..=MOST_PARTS).map(line).collect::<String>(),
        )
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        check::run(self, capacity_bytes)
    }

    fn open(&mut self, capacity_bytes: Option<u64>) -> anyhow::Result<Opened> {
        let storages = self.storages()?;
        let mut settings = Vec::new();
        if self.mode == Mode::Steer {
            self.vcl = Some(self.identify()?);
            settings.extend(check::headroom(&storages, capacity_bytes));
        }
        settings.extend(check::parameters_by_past(self, false));
        self.live = Some((self.tools.follow()?, Reader::default()));
        self.recall_at = Some(Instant::now() + ATTACHED_AFTER);
        Ok(Opened { block_bytes: 1, settings })
    }

    fn limit_bytes(&mut self, _held_bytes: u64) -> anyhow::Result<u64> {
        if self.limit_bytes.is_none() {
            self.storages()?;
        }
        let limit_bytes =
            self.limit_bytes.context("Varnish's storage has no limit; pass a size")?;
        // Sizes are estimates. A large difference is objects not yet known, which Varnish must push out.
        Ok(limit_bytes - self.drift_bytes.min(limit_bytes / 50))
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let (tool, reader) = self.live.as_mut().context("Varnish's log is not open")?;
        let has_more = tool.read(|line| {
            feed.counts.lines += 1;
            if line.starts_with(b"Log reacquired") {
                // Varnish has restarted, empty, and its new log holds all that it has stored since.
                (*reader, self.past, self.recall_at) = (Reader::default(), None, Some(Instant::now()));
                self.objects.forget_nothing();
                feed.ledger.doubt_all();
                feed.release_unconfirmed();
                feed.is_in_doubt = true;
            } else if line.starts_with(b"Log overrun") {
                tracing::warn!("Varnish's log overran, so some requests and removals were missed; raise vsl_space");
                feed.counts.skipped_lines += 1;
            }
            self.objects.read(reader, line, Tense::Present, feed);
        });
        ensure!(!tool.has_ended, "varnishlog has ended");
        Ok(has_more)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        match self.live.as_mut().filter(|_| is_idle) {
            Some((tool, _)) => _ = tool.wait(pause),
            None => std::thread::sleep(pause),
        }
    }

    fn scan(&mut self, feed: &mut Feed, until: Instant) -> anyhow::Result<bool> {
        if self.recall_at.take_if(|at| *at <= Instant::now()).is_some() {
            self.past = Some((self.tools.recall()?, Reader::default()));
        }
        if let Some((tool, reader)) = &mut self.past {
            while tool.read(|line| self.objects.read(reader, line, Tense::Past, feed))
                && Instant::now() < until
            {}
        }
        self.past.take_if(|(tool, _)| tool.has_ended);
        self.verify(feed);
        Ok(self.recall_at.is_none() && self.past.is_none() && self.unverified.is_empty())
    }

    /// One request takes all of a key's variants.
    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let Some(vcl) = self.vcl.or_else(|| self.identify().ok()) else {
            return vec![Purged::Refused; ids.len()];
        };
        let key = |id: &Id| feed.ledger.get(*id).map_or(&[][..], |unit| &unit.key);
        let objects = || ids.chunk_by(|a, b| key(a) == key(b));
        let request = |units: &[Id]| {
            let input = units.iter().find_map(|&id| read_handle(&feed.ledger, id).1)?;
            let (host, target) = key(&units[0]).split_at(memchr::memchr(b'/', key(&units[0]))?);
            match vcl {
                Vcl::Current => request("EVICTD", &input),
                Vcl::First => Request::new("PURGE", target, host, &[])
                    .filter(|_| name::builtin_input(key(&units[0])) == Some(input)),
            }
        };
        let requests: Vec<_> = objects().map(request).collect();
        let results = match vcl {
            Vcl::Current => self.connection.purge(&requests, is_ours),
            Vcl::First => self.connection.purge(&requests, |_| true),
        };
        self.vcl = Some(vcl).filter(|_| !results.contains(&Purged::Refused));
        let results: Vec<_> =
            objects().zip(results).flat_map(|(units, result)| vec![result; units.len()]).collect();
        for (&id, _) in ids
            .iter()
            .zip(&results)
            .filter(|(_, result)| matches!(result, Purged::Removed | Purged::Absent))
        {
            self.objects.forget(id as u64);
        }
        results
    }

    fn total_bytes(&mut self, feed: &mut Feed) -> io::Result<Option<u64>> {
        let storages = self.storages().map_err(io::Error::other)?;
        let total = storages.iter().map(|storage| storage.used_bytes).fold(0, u64::saturating_add);
        self.drift_bytes = (3 * self.drift_bytes + total.saturating_sub(feed.ledger.bytes())) / 4;
        self.missing_bytes = feed.ledger.bytes().saturating_sub(total);
        Ok(Some(total))
    }
}
