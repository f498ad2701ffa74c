//! A directory whose own program evicts nothing. A file that appears is a miss, one that is opened is a
//! hit, and a victim is deleted. [`Units`] says which files make an object, and what it is called.

mod contents;
mod demand;
mod follower;
mod lease;
mod open;
mod removal;
mod root;
mod scan;
mod sparing;
pub mod tag;
mod units;

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, ensure};

pub use root::{Entries, Root};
pub use sparing::Spare;
pub use units::{Role, Units};

use super::{Tree, too_few_watches};
use crate::adapter::{Feed, Finding, Mode, Part, Setup};
use follower::Follower;
use open::OpenStore;
use units::Files;

#[derive(Clone)]
pub struct Options {
    pub directory: PathBuf,
    pub mode: Mode,
    pub spare: Spare,
    /// The space to leave free on the disk.
    pub min_free_bytes: Option<u64>,
    /// The most that it may hold beside that.
    pub max_bytes: Option<u64>,
}

#[derive(Clone)]
pub struct Store {
    /// Its directory has no link in its path.
    options: Options,
    units: Arc<dyn Units>,
}

/// What a directory holds.
pub struct Survey {
    pub objects: usize,
    pub bytes: u64,
    /// The keys of a few of those that were used longest ago.
    pub oldest: Vec<Vec<u8>>,
}

impl Store {
    pub fn new(options: Options, units: impl Units + 'static) -> anyhow::Result<Self> {
        let name = options.directory.display();
        let directory = options
            .directory
            .canonicalize()
            .with_context(|| format!("cannot use {name} as a cache"))?;
        ensure!(directory.is_dir(), "{name} is not a directory");
        Ok(Self { options: Options { directory, ..options }, units: Arc::new(units) })
    }

    pub fn directory(&self) -> &std::path::Path {
        &self.options.directory
    }

    fn root(&self) -> anyhow::Result<Root> {
        Root::open(self.directory())
            .with_context(|| super::unreadable(self.directory(), self.units.owner()))
    }

    /// The directory, if files may be deleted from it now.
    fn claimed_root(&self) -> anyhow::Result<Root> {
        let root = self.root()?;
        if self.units.needs_tag() {
            tag::check(&root, self.directory())?;
        }
        rustix::fs::access(self.directory(), rustix::fs::Access::WRITE_OK).with_context(|| {
            format!(
                "cannot evict from {}; run as {}",
                self.directory().display(),
                self.units.owner()
            )
        })?;
        Ok(root)
    }

    pub fn is_claimed(&self) -> anyhow::Result<bool> {
        Ok(!self.units.needs_tag() || tag::check(&self.root()?, self.directory()).is_ok())
    }

    fn follower(&self) -> anyhow::Result<Follower> {
        let block_bytes = self.root()?.block_bytes()?;
        let tree = Tree::new(self.directory(), Files(self.units.clone()))?;
        Follower::new(tree, &self.options, block_bytes)
    }

    fn listed(&self) -> anyhow::Result<(Follower, Feed)> {
        let mut follower = self.follower()?;
        let mut feed = Feed::new(follower.contents.block_bytes);
        while !follower.scan(&mut feed, Duration::from_secs(1))? {}
        Ok((follower, feed))
    }

    pub fn survey(&self, examples: usize) -> anyhow::Result<Survey> {
        let (follower, feed) = self.listed()?;
        let ledger = feed.ledger();
        let mut oldest: Vec<_> = ledger.first_units().collect();
        oldest.sort_unstable_by_key(|unit| unit.used_ms);
        Ok(Survey {
            objects: ledger.objects(),
            bytes: ledger.bytes() + follower.tree.directory_bytes(),
            oldest: oldest.iter().take(examples).map(|unit| unit.key.to_vec()).collect(),
        })
    }

    /// The most that the files and their directories may take, while they take `held_bytes`.
    pub fn limit_bytes(&self, held_bytes: u64) -> anyhow::Result<u64> {
        let Options { min_free_bytes, max_bytes, .. } = self.options;
        let disk = rustix::fs::statvfs(self.directory())?;
        let room_bytes = held_bytes.saturating_add(disk.f_bavail.saturating_mul(disk.f_frsize));
        let by_disk = min_free_bytes.map(|bytes| room_bytes.saturating_sub(bytes));
        let limits = [by_disk, max_bytes, self.units.limit_bytes(self.directory())];
        limits
            .into_iter()
            .flatten()
            .min()
            .context("it has no limit of its own; pass --capacity with a size, or --min-free")
    }

    fn findings(&self, follower: &Follower, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let mut findings = Vec::new();
        if self.options.mode == Mode::Steer {
            findings.push(Finding::of("removal", self.claimed_root().map(drop)));
            findings.extend(
                self.units.findings(self.directory(), capacity_bytes.or(self.options.max_bytes)),
            );
        }
        findings.push(Finding::require(
            "demand",
            !self.root().is_ok_and(|root| root.is_remote()),
            "the directory is on a network file system, so opens on other hosts are not seen, and their new files only at the next listing; run the adapter on the file server",
        ));
        findings.push(Finding::require(
            "inotify limit",
            !follower.tree.lacks_watches,
            too_few_watches(1),
        ));
        findings.push(Finding::require(
            "inotify queue",
            !follower.has_overflowed_lately(),
            super::OVERFLOW,
        ));
        findings
    }
}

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
