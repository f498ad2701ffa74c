//! A Squid, as the flags, its configuration and its own reports describe it.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::PathBuf,
    time::Instant,
};

use anyhow::{Context, ensure};

use super::{directory::Directory, manager::Report};
use crate::{
    adapter::{
        Mode,
        http::{Connection, Source},
    },
    proxy::{
        files,
        squid::{Conf, DEFAULT_SWAP_LOW_PERCENT, Store},
    },
};

const DEFAULT_CACHE_DIR: &str = "/var/spool/squid";
pub(super) const DEFAULT_STORE_LOG: &str = "/var/log/squid/store.log";
const MAX_WORKERS: usize = 1024;

/// What is not given is taken from Squid's configuration.
#[derive(Clone)]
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
    pub(super) options: Options,
    /// The configuration as it is written, and as this worker or the first reads it.
    pub(super) source: Option<Conf>,
    pub(super) conf: Option<Conf>,
    /// The worker that this stands for, if it is not the whole of Squid.
    pub(super) worker: Option<usize>,
    pub(super) purges: Connection,
    /// Stock rules open the manager to 127.0.0.1 alone.
    pub(super) manager: Connection,
    pub(super) manager_refused_at: Option<Instant>,
    has_reported: bool,
    /// In Squid's order, which is how `store.log` numbers them. Empty if they are unknown.
    pub(super) stores: Vec<Store>,
    pub(super) workers: Option<usize>,
}

impl Squid {
    pub fn new(options: Options) -> anyhow::Result<Self> {
        let mut squid = Self::unread(options, None);
        squid.read_conf()?;
        Ok(squid)
    }

    /// Purges go to `purge_address`, if that is given.
    pub(super) fn unread(options: Options, purge_address: Option<&str>) -> Self {
        Self {
            purges: Connection::new(purge_address.unwrap_or(&options.address), Source::Own),
            manager: Connection::new(&options.address, Source::Localhost),
            options,
            source: None,
            conf: None,
            worker: None,
            manager_refused_at: None,
            has_reported: false,
            stores: Vec::new(),
            workers: None,
        }
    }

    /// The port that purges go to.
    pub(super) fn port(&self) -> &str {
        self.purges.address().rsplit(':').next().unwrap_or_default()
    }

    fn read_conf(&mut self) -> anyhow::Result<()> {
        let port = self.manager.address().rsplit(':').next().unwrap_or_default();
        Conf::find(port, self.options.conf.as_deref())?
            .into_iter()
            .for_each(|source| self.adopt(source));
        Ok(())
    }

    pub(super) fn adopt(&mut self, source: Conf) {
        let conf = source.of_process(self.worker.unwrap_or(1));
        self.stores = conf.stores();
        self.workers = Some(
            conf.value("workers")
                .and_then(|count| count.parse().ok())
                .unwrap_or(1)
                .min(MAX_WORKERS),
        );
        (self.source, self.conf) = (Some(source), Some(conf));
    }

    pub(super) fn is_rock(&self) -> bool {
        self.stores.iter().any(Store::is_rock)
    }

    /// Reads the configuration again. If that fails the old one is kept, and the manager's list of
    /// stores always is.
    pub(super) fn read_conf_again(&mut self) {
        let reported = (self.has_reported).then(|| self.stores.clone());
        if self.read_conf().is_ok()
            && let Some(stores) = reported
        {
            self.stores = stores;
        }
    }

    /// Asks the manager, which knows what is running, where the files may say what will be.
    pub(super) fn report(&mut self) -> io::Result<Result<u64, u16>> {
        let report = Report::fetch(&mut self.manager)?;
        self.manager_refused_at = report.is_err().then(Instant::now);
        self.has_reported = report.is_ok() && self.options.mode == Mode::Steer;
        Ok(report.map(|Report { used_bytes, stores, workers }| {
            // With several workers the page shows only some of the stores. It lacks the size of slots.
            if self.stores.is_empty() || (self.workers.unwrap_or(workers) == 1 && !self.is_rock()) {
                self.stores = stores;
            }
            self.workers = self.workers.or(Some(workers));
            used_bytes
        }))
    }

    pub(super) fn store_log(&self) -> PathBuf {
        let configured = self.conf.as_ref().and_then(Conf::store_log);
        self.options.store_log.clone().or(configured).unwrap_or(DEFAULT_STORE_LOG.into())
    }

    pub(super) fn given_cache_dirs(&self) -> Vec<PathBuf> {
        let given = self.options.cache_dirs.clone();
        if given.is_empty() { vec![DEFAULT_CACHE_DIR.into()] } else { given }
    }

    /// In Squid's order. Those given count only where Squid's paths lead nowhere, as in another container.
    pub(super) fn cache_dirs(&self) -> anyhow::Result<Vec<Directory>> {
        let (given, own) =
            (self.given_cache_dirs(), self.stores.iter().map(|store| store.path.clone()));
        let is_given = |path: PathBuf| given.iter().any(|other| files::is_same(&path, other));
        let trusts_own = self.options.cache_dirs.is_empty()
            || own.clone().any(is_given)
            || own.clone().all(|path| path.is_absolute() && path.exists());
        let count = self.stores.len();
        let paths = if count > 0 && trusts_own { own.collect() } else { given };
        ensure!(
            count == 0 || count == paths.len(),
            "Squid has {count} cache_dir lines; give each with --cache-dir, in the same order"
        );
        paths
            .iter()
            .enumerate()
            .map(|(at, path)| Directory::open(path, self.stores.get(at)))
            .collect()
    }

    pub(super) fn swap_low_percent(&self) -> u8 {
        if self.is_rock() {
            // It evicts when it has no free slot, and not before.
            return 100;
        }
        let configured =
            self.conf.as_ref().map_or(DEFAULT_SWAP_LOW_PERCENT, Conf::swap_low_percent);
        self.options.swap_low_percent.unwrap_or(configured).clamp(1, 100)
    }

    pub(super) fn store_bytes(&self) -> u64 {
        self.stores.iter().map(|store| store.bytes).fold(0, u64::saturating_add)
    }

    /// The level at which Squid starts to evict, if its stores are known.
    pub(super) fn low_mark_bytes(&self) -> Option<u64> {
        Some((u128::from(self.store_bytes()) * u128::from(self.swap_low_percent()) / 100) as u64)
            .filter(|&bytes| bytes > 0)
    }

    /// Why this Squid cannot be steered, if it cannot.
    pub(super) fn obstacle(&self) -> Option<(&'static str, String)> {
        let is_known =
            |store: &&Store| matches!(store.kind.as_str(), "ufs" | "aufs" | "diskd" | "rock");
        let print_again = "each worker needs logs and a port of its own; replace the lines from --print-config, and restart Squid";
        let is_like_first =
            |store: &Store| store.is_rock() && store.slot_bytes == self.stores[0].slot_bytes;
        Some(if let Some(Store { kind, .. }) = self.stores.iter().find(|store| !is_known(store)) {
            ("store type", format!("a {kind} store is unknown to evictd; use an aufs cache_dir"))
        } else if self.is_rock() && !self.stores.iter().all(is_like_first) {
            ("store type", "a rock store cannot share a budget with stores of another type or slot-size; use one kind".into())
        } else if self.is_divided() {
            ("workers", self.workers_obstacle().unwrap_or(print_again.into()))
        } else if self.options.mode == Mode::Steer && self.lacks_own_port() {
            ("workers", print_again.into())
        } else if self.workers.is_some() && self.stores.is_empty() {
            ("store type", "Squid caches in memory only, and does not log what it stores there; add a cache_dir".into())
        } else {
            return None;
        })
    }

    /// The adapter's log holds query strings, as only the store does otherwise. So whoever cannot read the
    /// store loses the right to read the log.
    pub(super) fn guard_log(&self) -> anyhow::Result<()> {
        let log = &self.options.access_log;
        let store = self
            .stores
            .first()
            .map(|store| store.path.join(if store.is_rock() { "rock" } else { "00" }));
        let (Ok(facts), Some(Ok(store))) = (log.metadata(), store.map(|path| path.metadata()))
        else {
            return Ok(());
        };
        let is_open_to_all = store.mode() & 0o004 != 0;
        let is_open_to_group = store.mode() & 0o040 != 0 && store.gid() == facts.gid();
        let allowed = if is_open_to_all {
            0o777
        } else if is_open_to_group {
            0o770
        } else {
            0o700
        };
        if facts.mode() & 0o044 & !allowed == 0 {
            return Ok(());
        }
        fs::set_permissions(log, Permissions::from_mode(facts.mode() & allowed)).with_context(|| {
            format!("{} holds query strings, and more users can read it than can read the store; set `umask 027`", log.display())
        })
    }

    pub(super) fn allows_blanks(&self) -> bool {
        self.conf.as_ref().is_some_and(|conf| conf.value("uri_whitespace") == Some("allow"))
    }

    pub(super) fn limit_bytes(&self) -> anyhow::Result<u64> {
        let of_memory = || self.conf.as_ref().map(Conf::memory_bytes);
        self.low_mark_bytes().or_else(of_memory).context("neither Squid's configuration nor its cache manager can be read; pass --squid-conf, or a size")
    }
}
