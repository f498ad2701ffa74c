//! Squid: demand from an access log, residency from `store.log`, eviction by requests.

mod ban;
mod cache_dir;
pub mod cache_file;
mod cause;
mod check;
mod directory;
mod follower;
mod instance;
mod manager;
mod memory;
mod open;
mod printed;
mod probe;
mod purge;
mod rock;
mod rock_scanner;
mod store_log;
mod workers;

use super::{Finding, Part, Setup};
use open::OpenSquid;

pub use instance::{Options, Squid};

impl Setup for Squid {
    fn config(&mut self, capacity_bytes: u64) -> String {
        printed::lines(self, capacity_bytes)
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let Some(workers) = self.each_worker() else { return check::run(self, capacity_bytes) };
        let each_bytes = capacity_bytes.map(|bytes| bytes / workers.len() as u64);
        let findings = |mut worker: Self| {
            let name = worker.worker.map(|number| format!("worker {number}"));
            let findings = check::run(&mut worker, each_bytes).into_iter();
            findings.map(move |finding| finding.for_part(name.as_deref()))
        };
        workers.into_iter().flat_map(findings).collect()
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        if self.conf.is_none() {
            let _ = self.report();
        }
        self.limit_bytes().map(drop)
    }

    fn has_configuration(&self) -> bool {
        self.conf.is_some()
    }

    fn outline(&mut self) -> String {
        let of_worker = |squid: &Self| {
            let policy = squid.conf.as_ref().map(|conf| {
                (conf.replacement_policy(), conf.memory_bytes(), conf.overrides_expiry())
            });
            let stores: Vec<_> = squid
                .stores
                .iter()
                .map(|store| (&store.kind, &store.path, store.slot_bytes))
                .collect();
            format!(
                "{:?}",
                (squid.purges.address(), squid.workers, stores, squid.store_log(), policy)
            )
        };
        self.each_worker()
            .map_or_else(|| of_worker(self), |workers| workers.iter().map(of_worker).collect())
    }

    /// Workers get equal shares of a capacity that is given.
    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        let squids = self.each_worker().unwrap_or_else(|| vec![*self]);
        let capacity_bytes = capacity_bytes.map(|bytes| bytes / squids.len() as u64);
        let open = |squid: Self| {
            let name = squid.worker.map(|number| number.to_string());
            Ok(Part {
                name,
                has_own_audience: false,
                capacity_bytes,
                proxy: Box::new(OpenSquid::new(squid)?),
            })
        };
        squids.into_iter().map(open).collect()
    }
}
