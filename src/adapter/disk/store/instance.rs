//! A store before it is followed: its limits, its checks, and what it holds.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};

use super::{Root, Spare, Units, follower::Follower, tag, units::Files};
use crate::adapter::{
    Feed, Finding, Mode,
    disk::{self, Tree},
};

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
    pub(super) options: Options,
    pub(super) units: Arc<dyn Units>,
    /// What [`Units::limit_bytes`] said when the settings were last read.
    pub(super) cleaner_limit_bytes: Option<u64>,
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
        let cleaner_limit_bytes = units.limit_bytes(&directory);
        Ok(Self {
            cleaner_limit_bytes,
            options: Options { directory, ..options },
            units: Arc::new(units),
        })
    }

    pub fn directory(&self) -> &Path {
        &self.options.directory
    }

    pub(super) fn root(&self) -> anyhow::Result<Root> {
        Root::open(self.directory())
            .with_context(|| disk::unreadable(self.directory(), self.units.owner()))
    }

    /// The directory, if files may be deleted from it now.
    pub(super) fn claimed_root(&self) -> anyhow::Result<Root> {
        let root = self.root()?;
        if self.units.needs_tag() {
            tag::check(&root, self.directory())?;
        }
        disk::check_removal(self.directory(), self.units.owner())?;
        Ok(root)
    }

    pub fn is_claimed(&self) -> anyhow::Result<bool> {
        Ok(!self.units.needs_tag() || tag::check(&self.root()?, self.directory()).is_ok())
    }

    pub(super) fn follower(&self) -> anyhow::Result<Follower> {
        let block_bytes = self.root()?.block_bytes()?;
        let tree = Tree::new(self.directory(), Files(self.units.clone()))?;
        Follower::new(tree, self.options.mode, self.options.spare, block_bytes)
    }

    pub(super) fn listed(&self) -> anyhow::Result<(Follower, Feed)> {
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
            oldest: oldest.iter().take(examples).map(|unit| unit.key().into()).collect(),
        })
    }

    /// The most that the files and their directories may take, while they take `held_bytes`.
    pub fn limit_bytes(&self, held_bytes: u64) -> anyhow::Result<u64> {
        let Options { min_free_bytes, max_bytes, .. } = self.options;
        let room_bytes = |free_bytes| disk::room_bytes(self.directory(), held_bytes, free_bytes);
        let by_disk = min_free_bytes.map(room_bytes).transpose()?;
        let limits = [by_disk, max_bytes, self.cleaner_limit_bytes];
        limits
            .into_iter()
            .flatten()
            .min()
            .context("it has no limit of its own; pass --capacity with a size, or --min-free")
    }

    pub(super) fn findings(
        &self,
        follower: &Follower,
        capacity_bytes: Option<u64>,
    ) -> Vec<Finding> {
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
            disk::too_few_watches(1),
        ));
        findings.push(follower.tree.check_queue());
        findings
    }
}
