//! Squid: demand from an access log, residency from `store.log`, eviction by `PURGE`.

mod cache_dir;
mod check;
mod manager;
mod purge;
mod store_log;

use std::path::PathBuf;

use anyhow::Context;
use bytes::Bytes;

#[cfg(feature = "unstable-internals")]
pub use cache_dir::parse_cache_file;

use super::{Feed, Finding, Id, Proxy, Purged, Unit, http::Connection, tail::Tail};
use crate::{
    cache::Outcome,
    policy::{
        fingerprint,
        parts::{Memo, tag},
    },
    trace::feeds,
};
use cache_dir::CacheDir;
use store_log::{Action, Line};

/// The metadata and headers in a cache file, beside its URL and body. Used if the file is gone.
const TYPICAL_OVERHEAD_BYTES: u64 = 94 + 230;
const UNCACHEABLE_URLS: usize = 65_536;

pub struct Squid {
    access_log: PathBuf,
    store_log: PathBuf,
    cache_dirs: Vec<PathBuf>,
    swap_low_percent: u8,
    connection: Connection,
    open: Option<Open>,
}

struct Open {
    accesses: Tail,
    stores: Tail,
    directories: Vec<CacheDir>,
    /// URLs whose last reply Squid did not store. No field of the access log says so.
    uncacheable: Memo<()>,
}

/// A unit is named by its directory and file number, since a release may give no URL.
fn id(directory: usize, file: u32) -> Id {
    (directory as u128) << 32 | u128::from(file)
}

impl Squid {
    /// `cache_dirs` are in the order of Squid's configuration.
    pub fn new(
        address: &str,
        access_log: PathBuf,
        store_log: PathBuf,
        cache_dirs: Vec<PathBuf>,
        swap_low_percent: u8,
    ) -> Self {
        Self {
            access_log,
            store_log,
            cache_dirs,
            swap_low_percent,
            connection: Connection::new(address),
            open: None,
        }
    }

    fn opened(&mut self) -> anyhow::Result<&mut Open> {
        self.open.as_mut().context("Squid's logs are not open")
    }
}

impl Open {
    /// Applies the store log up to `until_ms`, so that a backlog keeps the two logs in step.
    fn read_stores(&mut self, feed: &mut Feed, until_ms: u64) -> anyhow::Result<bool> {
        for _ in 0..16 {
            let has_more = self.stores.peek().is_some() || self.stores.fill()?;
            while let Some(text) = self.stores.peek() {
                let line = Line::parse(text);
                if line.as_ref().is_some_and(|line| line.time_ms > until_ms) {
                    return Ok(true);
                }
                if let Some(line) = feed.count(line) {
                    apply(&line, &self.directories, &mut self.uncacheable, feed);
                }
                self.stores.next_line();
            }
            if !has_more {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn apply(line: &Line, directories: &[CacheDir], uncacheable: &mut Memo<()>, feed: &mut Feed) {
    match (line.action, line.place) {
        (Action::SwapOut, Some((directory, file))) => {
            uncacheable.take(tag(fingerprint(line.url)));
            feed.stored(id(directory, file), describe(line, directories.get(directory), file));
        }
        (Action::Release, Some((directory, file))) => feed.released(id(directory, file)),
        // A 304 or a part is never stored, which says nothing about the whole.
        (Action::Release, None)
            if line.method == b"GET" && !matches!(line.status, 0 | 206 | 304) =>
        {
            uncacheable.put(tag(fingerprint(line.url)), (), UNCACHEABLE_URLS);
        }
        _ => {}
    }
}

/// The log lacks the stored size and the variant, so those come from the file if it is still there.
fn describe(line: &Line, directory: Option<&CacheDir>, file: u32) -> Unit {
    let least_bytes = line.body_bytes.saturating_add(line.url.len() as u64);
    let on_disk = directory
        .and_then(|directory| directory.size_of(file))
        .filter(|&bytes| bytes > least_bytes);
    let size_bytes = on_disk.unwrap_or(least_bytes.saturating_add(TYPICAL_OVERHEAD_BYTES));
    let unit = Unit {
        key: Bytes::copy_from_slice(line.url),
        size_bytes,
        time_ms: line.time_ms,
        variant: None,
    };
    if line.is_plain() {
        return unit;
    }
    match directory.and_then(|directory| directory.read(file)) {
        // The log cuts a long URL, and the file does not.
        Some((key, stored)) if key == line.key && stored.key.starts_with(line.url) => {
            Unit { time_ms: line.time_ms, ..stored }
        }
        _ => unit,
    }
}

impl Proxy for Squid {
    fn config(&self, capacity_bytes: u64) -> String {
        let each_mib = check::store_mib(capacity_bytes, self.swap_low_percent)
            .div_ceil(self.cache_dirs.len().max(1) as u64);
        let cache_dirs = self
            .cache_dirs
            .iter()
            .map(|path| format!("cache_dir aufs {} {each_mib} 16 256\n", path.display()));
        format!(
            include_str!("squid.conf"),
            cache_dirs = cache_dirs.collect::<String>(),
            low = self.swap_low_percent,
            high = self.swap_low_percent.max(98),
            format = feeds::SQUID_FORMAT,
            access_log = self.access_log.display(),
            store_log = self.store_log.display(),
        )
    }

    fn check(&mut self, capacity_bytes: u64) -> Vec<Finding> {
        check::run(self, capacity_bytes)
    }

    fn open(&mut self) -> anyhow::Result<u64> {
        let (accesses, stores) = (Tail::open(&self.access_log)?, Tail::open(&self.store_log)?);
        let directories = self
            .cache_dirs
            .iter()
            .map(|path| CacheDir::open(path))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let block_bytes =
            directories.first().context("give Squid's cache_dir with --cache-dir")?.block_bytes;
        self.open = Some(Open { accesses, stores, directories, uncacheable: Memo::default() });
        Ok(block_bytes)
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let open = self.opened()?;
        let has_more = open.accesses.fill()?;
        let until_ms = open
            .accesses
            .last()
            .filter(|_| has_more)
            .and_then(feeds::squid)
            .map(|served| served.line.time_ms);
        let has_more_stores = open.read_stores(feed, until_ms.unwrap_or(u64::MAX))?;
        while let Some(text) = open.accesses.next_line() {
            let Some(mut served) = feed.count(feeds::squid(text)) else { continue };
            let url = served.line.url;
            if served.outcome == Some(Outcome::Miss)
                && open.uncacheable.get(tag(fingerprint(url))).is_some()
            {
                served.outcome = Some(Outcome::Uncacheable);
            }
            feed.access(&served, Bytes::copy_from_slice(url));
        }
        feed.is_in_doubt |= std::mem::take(&mut open.stores.was_truncated);
        Ok(has_more || has_more_stores)
    }

    fn scan(&mut self) -> anyhow::Result<Option<Vec<(Id, Unit)>>> {
        let mut units = Vec::new();
        for (number, directory) in self.opened()?.directories.iter().enumerate() {
            units
                .extend(directory.scan()?.into_iter().map(|(file, unit)| (id(number, file), unit)));
        }
        Ok(Some(units))
    }

    fn purge(&mut self, units: &[(Id, &Unit)]) -> Vec<Purged> {
        let mut results = purge::run(&mut self.connection, units);
        let removed = units.iter().zip(&results).filter(|(_, result)| **result == Purged::Removed);
        let removed: foldhash::HashSet<_> = removed.map(|((_, unit), _)| &unit.key).collect();
        // A marker with no variant, or the reverse, answers 404 and keeps its space.
        for (&(id, unit), result) in units.iter().zip(&mut results) {
            let directory =
                self.open.as_ref().and_then(|open| open.directories.get((id >> 32) as usize));
            let is_on_disk = || {
                directory
                    .and_then(|d| d.read(id as u32))
                    .is_some_and(|(_, stored)| stored.key == unit.key)
            };
            if *result == Purged::Absent && !removed.contains(&unit.key) && is_on_disk() {
                *result = Purged::Unnameable;
            }
        }
        results
    }

    fn total_bytes(&mut self) -> std::io::Result<Option<u64>> {
        Ok(manager::Stores::fetch(&mut self.connection)?.ok().map(|stores| stores.used_bytes))
    }
}
