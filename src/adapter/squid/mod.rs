//! Squid: demand from an access log, residency from `store.log`, eviction by `PURGE`.

mod cache_dir;
pub mod cache_file;
mod check;
mod conf;
mod follower;
mod manager;
mod printed;
mod probe;
mod purge;
mod store_log;

use std::{
    io,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};

use super::{
    Feed, Finding, Id, Mode, Opened, Proxy, Purged,
    http::{Connection, Source},
    ledger::State,
    running,
};
use cache_dir::CacheDir;
use conf::{Conf, Store};
use follower::Follower;
use manager::Report;

/// The printed lines keep requests with this header out of the logs.
const AGENT: (&[u8], &[u8]) = (b"User-Agent", b"evictd");
const DEFAULT_CACHE_DIR: &str = "/var/spool/squid";
const DEFAULT_STORE_LOG: &str = "/var/log/squid/store.log";
/// Squid's own default, and what the lines of evictd 0.1 set.
const DEFAULT_SWAP_LOW: u8 = 90;
const ASSUMED_SWAP_LOW: u8 = 95;
/// A manager that refuses is asked this rarely, since Squid logs each refusal.
const REFUSED_PAUSE: Duration = Duration::from_secs(600);

/// What is not given is taken from Squid's configuration.
pub struct Options {
    pub mode: Mode,
    pub address: String,
    pub access_log: PathBuf,
    pub store_log: Option<PathBuf>,
    pub cache_dirs: Vec<PathBuf>,
    pub swap_low_percent: Option<u8>,
    pub conf: Option<PathBuf>,
}

pub struct Squid {
    options: Options,
    conf: Option<Conf>,
    purges: Connection,
    /// Stock rules open the manager to 127.0.0.1 alone.
    manager: Connection,
    manager_refused_at: Option<Instant>,
    /// In Squid's order, which is how `store.log` numbers them. Empty if they are unknown.
    stores: Vec<Store>,
    workers: Option<usize>,
    follower: Option<Follower>,
}

impl Squid {
    pub fn new(options: Options) -> anyhow::Result<Self> {
        let purges = Connection::new(&options.address, Source::Own);
        let manager = Connection::new(&options.address, Source::Localhost);
        let mut squid = Self {
            options,
            conf: None,
            purges,
            manager,
            manager_refused_at: None,
            stores: Vec::new(),
            workers: None,
            follower: None,
        };
        squid.read_conf()?;
        Ok(squid)
    }

    fn port(&self) -> &str {
        self.purges.address().rsplit(':').next().unwrap_or_default()
    }

    fn read_conf(&mut self) -> anyhow::Result<()> {
        if let Some(conf) = Conf::find(self.port(), self.options.conf.as_deref())? {
            self.stores = conf.stores();
            self.workers =
                Some(conf.value("workers").and_then(|count| count.parse().ok()).unwrap_or(1));
            self.conf = Some(conf);
        }
        Ok(())
    }

    /// Asks the manager, which knows what is running, where the files may say what will be.
    fn report(&mut self) -> io::Result<Result<u64, u16>> {
        let report = Report::fetch(&mut self.manager)?;
        self.manager_refused_at = report.is_err().then(Instant::now);
        Ok(report.map(|Report { used_bytes, stores, workers }| {
            // With several workers the page shows only some of the stores.
            if workers == 1 || self.stores.is_empty() {
                self.stores = stores;
            }
            self.workers = self.workers.or(Some(workers));
            used_bytes
        }))
    }

    fn store_log(&self) -> PathBuf {
        let configured = self.conf.as_ref().and_then(Conf::store_log);
        self.options.store_log.clone().or(configured).unwrap_or(DEFAULT_STORE_LOG.into())
    }

    fn given_cache_dirs(&self) -> Vec<PathBuf> {
        let given = self.options.cache_dirs.clone();
        if given.is_empty() { vec![DEFAULT_CACHE_DIR.into()] } else { given }
    }

    /// In Squid's order. Those given count only where Squid's paths lead nowhere, as in another container.
    fn cache_dirs(&self) -> anyhow::Result<Vec<CacheDir>> {
        let (given, own) =
            (self.given_cache_dirs(), self.stores.iter().map(|store| store.path.clone()));
        let is_given = |path: PathBuf| given.iter().any(|other| running::is_same(&path, other));
        let trusts_own = self.options.cache_dirs.is_empty()
            || own.clone().any(is_given)
            || own.clone().all(|path| path.is_absolute() && path.exists());
        let count = self.stores.len();
        let paths = if count > 0 && trusts_own { own.collect() } else { given };
        ensure!(
            count == 0 || count == paths.len(),
            "Squid has {count} cache_dir lines; give each with --cache-dir, in the same order"
        );
        paths.iter().map(|path| CacheDir::open(path)).collect()
    }

    fn swap_low_percent(&self) -> u8 {
        let configured =
            |conf: &Conf| conf.value("cache_swap_low").and_then(|low| low.parse().ok());
        let configured =
            self.conf.as_ref().map(|conf| configured(conf).unwrap_or(DEFAULT_SWAP_LOW));
        self.options.swap_low_percent.or(configured).unwrap_or(ASSUMED_SWAP_LOW).clamp(1, 100)
    }

    fn store_bytes(&self) -> u64 {
        self.stores.iter().map(|store| store.bytes).fold(0, u64::saturating_add)
    }

    /// The level at which Squid starts to evict, if its stores are known.
    fn low_mark_bytes(&self) -> Option<u64> {
        Some((u128::from(self.store_bytes()) * u128::from(self.swap_low_percent()) / 100) as u64)
            .filter(|&bytes| bytes > 0)
    }

    /// Why this Squid cannot be steered, if it cannot.
    fn obstacle(&self) -> Option<(&'static str, String)> {
        let is_of_files = |store: &&Store| matches!(store.kind.as_str(), "ufs" | "aufs" | "diskd");
        if let Some(Store { kind, .. }) = self.stores.iter().find(|store| !is_of_files(store)) {
            Some((
                "store type",
                format!(
                    "a {kind} store frees no space on PURGE and overwrites what should be kept; use an aufs cache_dir"
                ),
            ))
        } else if self.workers? > 1 {
            Some(("workers", "several workers each keep a store of their own, and a PURGE reaches only one; set `workers 1`".into()))
        } else if self.stores.is_empty() {
            Some(("store type", "Squid caches in memory only, and does not log what it stores there; add an aufs cache_dir".into()))
        } else {
            None
        }
    }

    fn allows_blanks(&self) -> bool {
        self.conf.as_ref().is_some_and(|conf| conf.value("uri_whitespace") == Some("allow"))
    }

    fn follower(&mut self) -> anyhow::Result<&mut Follower> {
        self.follower.as_mut().context("Squid's logs are not open")
    }

    fn send_purges(&mut self, ids: &[Id], feed: &Feed) -> Vec<Purged> {
        let allows_blanks = self.allows_blanks();
        let results = purge::run(&mut self.purges, ids, &feed.ledger, allows_blanks);
        if results.contains(&Purged::Refused) && !results.contains(&Purged::Removed) {
            // The lines of evictd 0.1 trust 127.0.0.1, and later ones only the adapter's own address.
            self.purges = self.purges.by_other_source();
            return purge::run(&mut self.purges, ids, &feed.ledger, allows_blanks);
        }
        results
    }
}

impl Proxy for Squid {
    fn config(&mut self, capacity_bytes: u64) -> String {
        printed::lines(self, capacity_bytes)
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        check::run(self, capacity_bytes)
    }

    fn open(&mut self, capacity_bytes: Option<u64>) -> anyhow::Result<Opened> {
        if self.options.mode == Mode::Steer || self.conf.is_none() {
            // A Squid that is still starting is asked again at the first audit.
            let _ = self.report();
        }
        let directories = match (self.obstacle(), self.options.mode) {
            (Some((_, problem)), Mode::Steer) => {
                bail!("cannot steer this Squid: {problem}, or pass --observe")
            }
            (Some((_, problem)), Mode::Observe) => {
                tracing::info!(
                    "only requests are followed, not what is stored. To steer: {problem}"
                );
                Vec::new()
            }
            (None, _) => self.cache_dirs()?,
        };
        let block_bytes = directories.first().map_or(1, |directory| directory.block_bytes);
        let trusts_expiry = !self.conf.as_ref().is_some_and(Conf::overrides_expiry);
        self.follower = Some(Follower::open(
            &self.options.access_log,
            &self.store_log(),
            directories,
            trusts_expiry,
        )?);
        Ok(Opened { block_bytes, settings: check::settings(self, capacity_bytes) })
    }

    fn limit_bytes(&mut self, _held_bytes: u64) -> anyhow::Result<u64> {
        let of_memory = || self.conf.as_ref().map(Conf::memory_bytes);
        self.low_mark_bytes().or_else(of_memory).context("neither Squid's configuration nor its cache manager can be read; pass --squid-conf, or a size")
    }

    fn shows_stores(&self) -> bool {
        self.follower.as_ref().is_some_and(|follower| !follower.directories.is_empty())
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        self.follower()?.poll(feed)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        match self.follower.as_mut().filter(|_| is_idle) {
            Some(follower) => follower.stores.wait(pause),
            None => std::thread::sleep(pause),
        }
    }

    fn scan(&mut self, feed: &mut Feed, until: Instant) -> anyhow::Result<bool> {
        self.follower()?.scan(feed, until)
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let results = self.send_purges(ids, feed);
        let Some(follower) = &mut self.follower else { return results };
        // An answer may be about a marker alone, or about some other key. What counts is the release.
        let is_unsure = |(&id, &result): (&Id, &Purged)| {
            result == Purged::Absent
                || (result == Purged::Removed
                    && feed.ledger.get(id).is_some_and(|unit| unit.varies))
        };
        let unsure: Vec<bool> = ids.iter().zip(&results).map(is_unsure).collect();
        if unsure.contains(&true) {
            feed.is_in_doubt |= follower.read_stores(feed, u64::MAX).is_err();
        }
        let settle = |((&id, result), is_unsure): ((&Id, Purged), bool)| match feed.ledger.get(id) {
            _ if !is_unsure => result,
            Some(unit) if unit.state == State::Doomed && follower.is_on_disk(id, &unit.key) => {
                Purged::Unnameable
            }
            Some(unit) if unit.state == State::Doomed => result,
            _ => Purged::Removed,
        };
        ids.iter().zip(results).zip(unsure).map(settle).collect()
    }

    fn total_bytes(&mut self, feed: &mut Feed) -> io::Result<Option<u64>> {
        if self.follower.as_mut().is_some_and(Follower::has_restarted) {
            feed.is_in_doubt = true;
            // If it cannot be read now, what was read before stands.
            let _ = self.read_conf();
        }
        let was_refused = self.manager_refused_at.is_some_and(|at| at.elapsed() < REFUSED_PAUSE);
        if self.options.mode == Mode::Observe || was_refused {
            return Ok(None);
        }
        Ok(self.report()?.ok())
    }
}
