//! nginx: demand and residency from watching the cache directory, eviction by its purge module or by
//! deleting files.
//!
//! None of that needs any knowledge of nginx's keys. A path is made from a file's own name alone, so no
//! URL can lead outside the directory.

mod check;
mod demand;
mod downloads;
mod file;
mod hits;
mod instance;
mod levels;
mod log;
pub mod log_files;
mod module;
mod open;
mod pairing;
pub mod printed;
pub mod settings;
mod unstored;
mod watcher;
mod zone_setup;

pub use instance::{DEFAULT_CACHE_DIR, Nginx, Options};

use anyhow::Context;

use super::{Finding, Ledger, Part, Setup};
use open::OpenZone;
use zone_setup::ZoneSetup;

impl Setup for Nginx {
    fn config(&mut self, capacity_bytes: u64) -> String {
        printed::lines(self, capacity_bytes, true)
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let findings = |setup: &ZoneSetup| {
            let findings = check::run(setup, capacity_bytes).into_iter();
            findings.map(|finding| finding.for_part(setup.name.as_deref())).collect::<Vec<_>>()
        };
        self.zones.iter().flat_map(findings).collect()
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.zones.iter().try_for_each(|setup| {
            let limit = setup.limit_bytes(&Ledger::default());
            limit.map(drop).with_context(|| setup.directory.display().to_string())
        })
    }

    fn has_configuration(&self) -> bool {
        self.zones.iter().any(|setup| setup.conf.is_some())
    }

    fn outline(&mut self) -> String {
        self.zones.iter().map(ZoneSetup::outline).collect()
    }

    /// Each zone gets the whole of a capacity that is given.
    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        let open = |setup: ZoneSetup| {
            Ok(Part {
                name: setup.name.clone(),
                has_own_audience: true,
                capacity_bytes,
                proxy: Box::new(OpenZone::new(setup)?),
            })
        };
        self.zones.into_iter().map(open).collect()
    }
}
