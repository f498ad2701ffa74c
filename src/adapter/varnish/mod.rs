//! Varnish: demand and residency from `varnishlog`, eviction by a request that repeats an object's hash.
//!
//! Varnish cannot list its objects. A starting adapter learns what the shared log still remembers, and
//! the rest as they are hit. Those that never are, Varnish's own LRU takes first.

mod ban;
mod check;
mod instance;
mod log_stream;
mod name;
mod objects;
mod open;
mod overflow;
mod records;
mod tools;
mod vsl;

pub use check::AMPLE_NUKE_LIMIT;
pub use instance::Varnish;
pub use tools::Tools;

use super::{Finding, Part, Setup, identity::OWN_ADDRESS};
use instance::store_mib;
use name::MAX_PARTS;
use open::OpenVarnish;

impl Setup for Varnish {
    fn config(&mut self, capacity_bytes: u64) -> String {
        let line = |at| {
            format!(
                "        if (req.http.evictd-{at}) {{ hash_data(blob.transcode(URL, encoded=req.http.evictd-{at})); }}\n"
            )
        };
        format!(
            include_str!("varnish.vcl"),
            storage = self.storage.as_deref().unwrap_or("s0"),
            store_mib = store_mib(capacity_bytes),
            own_address = OWN_ADDRESS,
            lease_prefix = overflow::LEASE_PREFIX,
            hash_lines = (1..=MAX_PARTS).map(line).collect::<String>(),
        )
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        check::run(self, capacity_bytes)
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.storages()?.limit_bytes().map(drop)
    }

    fn has_configuration(&self) -> bool {
        true
    }

    /// Its storages and its VCL are followed as they change.
    fn outline(&mut self) -> String {
        "varnish".into()
    }

    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        Ok(vec![Part {
            name: None,
            has_own_audience: false,
            capacity_bytes,
            proxy: Box::new(OpenVarnish::new(*self, capacity_bytes)?),
        }])
    }
}
