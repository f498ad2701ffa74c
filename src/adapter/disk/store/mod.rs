//! A directory whose own program evicts nothing. A file that appears is a miss, one that is opened is a
//! hit, and a victim is deleted. [`Units`] says which files make an object, and what it is called.

mod contents;
mod demand;
mod follower;
mod instance;
mod lease;
mod open;
mod overshoot;
mod removal;
mod root;
mod scan;
mod sparing;
pub mod tag;
mod units;

pub use instance::{Options, Store, Survey};
pub use root::{Entries, Root};
pub use sparing::Spare;
pub use units::{Role, Units};

use crate::adapter::{Finding, Mode, Part, Setup};
use open::OpenStore;

impl Setup for Store {
    fn config(&mut self, _: u64) -> String {
        "# For evictd, nothing has to be configured. Stop whatever else deletes from this directory.".into()
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let (follower, feed) = match self.listed() {
            Ok(both) => both,
            Err(error) => return vec![Finding::of("cache directory", Err(error))],
        };
        let problem = feed.unreadable().filter(|_| !follower.tree.lacks_watches);
        let mut findings = vec![Finding::require(
            "cache directory",
            problem.is_none(),
            problem.unwrap_or_default(),
        )];
        findings.extend(self.findings(&follower, capacity_bytes));
        findings
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.limit_bytes(0).map(drop)
    }

    fn has_configuration(&self) -> bool {
        true
    }

    fn outline(&mut self) -> String {
        self.directory().display().to_string()
    }

    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        if self.options.mode == Mode::Steer {
            self.claimed_root()?;
        }
        let proxy = Box::new(OpenStore::new(*self)?);
        Ok(vec![Part { name: None, has_own_audience: false, capacity_bytes, proxy }])
    }
}
