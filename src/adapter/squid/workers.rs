//! A Squid with several workers, each of which has a `cache_dir` of its own.
//!
//! Each worker is a cache of its own to evictd, with its own logs, and a port that only it listens on.

use std::path::{Path, PathBuf};

use super::{Options, Squid};
use crate::proxy::{
    running,
    squid::{Conf, PROCESS_NUMBER},
};

/// The name of each worker's port for the adapter.
pub const PORT_NAME: &str = "evictd";
const PORT_OFFSET: u16 = 10_000;

/// `evictd.log` becomes `evictd-1.log`, which the same rules rotate.
pub fn numbered(path: &Path, number: &str) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{number}"));
    path.with_file_name(name).with_added_extension(path.extension().unwrap_or_default())
}

/// The address of a worker's port for the adapter, given that worker's configuration.
fn own_address(conf: &Conf) -> Option<String> {
    let mut ports = conf.all("http_port");
    ports.find(|words| words.contains(&format!("name={PORT_NAME}")))?.first().cloned()
}

fn are_distinct(mut paths: Vec<PathBuf>) -> bool {
    paths.sort_unstable();
    paths.windows(2).all(|pair| pair[0] != pair[1])
}

impl Squid {
    fn worker_confs(&self) -> Vec<Conf> {
        let numbers = 1..=self.workers.unwrap_or(1);
        self.source
            .iter()
            .flat_map(|source| numbers.clone().map(|number| source.of_process(number)))
            .collect()
    }

    /// Whether this stands for several workers that keep their objects in files.
    pub(super) fn is_divided(&self) -> bool {
        self.worker.is_none()
            && self.workers > Some(1)
            && self.stores.iter().any(|store| !store.is_rock())
    }

    /// Why the workers cannot be told apart, whatever lines are printed for them.
    pub(super) fn workers_obstacle(&self) -> Option<String> {
        let confs = self.worker_confs();
        let stores =
            |conf: &Conf| conf.stores().into_iter().map(|store| store.path).collect::<Vec<_>>();
        let store_logs = confs.iter().filter_map(|conf| conf.without_printed().store_log());
        Some(if confs.is_empty() {
            "Squid has several workers, and its configuration cannot be read; pass --squid-conf"
                .into()
        } else if confs.iter().any(|conf| stores(conf).is_empty())
            || !are_distinct(confs.iter().flat_map(stores).collect())
        {
            format!(
                "each worker needs a cache_dir of its own; put {PROCESS_NUMBER} in its path, or use a rock store"
            )
        } else if !are_distinct(store_logs.collect()) {
            format!("the workers share a cache_store_log; put {PROCESS_NUMBER} in its path")
        } else {
            return None;
        })
    }

    /// Each worker, if they have their own stores and the printed lines have given them their own logs.
    pub(super) fn each_worker(&self) -> Option<Vec<Self>> {
        let mut logs = self.source.as_ref()?.all("access_log");
        let has_lines = logs.any(|words| {
            words.contains(&"logformat=evictd".into()) && words[0].contains(PROCESS_NUMBER)
        });
        if !self.is_divided() || self.workers_obstacle().is_some() || !has_lines {
            return None;
        }
        let worker = |(conf, number): (Conf, usize)| {
            let options = Options {
                access_log: numbered(&self.options.access_log, &number.to_string()),
                store_log: None,
                cache_dirs: Vec::new(),
                ..self.options.clone()
            };
            let mut worker = Self::unread(options, own_address(&conf).as_deref());
            worker.worker = Some(number);
            worker.adopt(self.source.clone()?);
            Some(worker)
        };
        self.worker_confs().into_iter().zip(1..).map(worker).collect()
    }

    pub(super) fn lacks_own_port(&self) -> bool {
        self.worker.is_some() && self.conf.as_ref().and_then(own_address).is_none()
    }

    /// For each worker: the address that it has for the adapter, or one that is free.
    pub(super) fn worker_addresses(&self) -> Vec<String> {
        let start =
            self.port().parse().map_or(PORT_OFFSET, |port: u16| PORT_OFFSET + port % 1000 * 10);
        let mut free = (start + 1..).filter(|&port| running::listeners(port).is_empty());
        let mut new_address = || format!("127.0.0.1:{}", free.next().unwrap_or_default());
        self.worker_confs()
            .iter()
            .map(|conf| own_address(conf).unwrap_or_else(&mut new_address))
            .collect()
    }
}
