//! An inotify instance, and the directories that it watches.

use std::{
    collections::BTreeMap,
    os::{fd::OwnedFd, unix::fs::MetadataExt},
    path::Path,
    sync::Arc,
};

use anyhow::Context;
use foldhash::HashMap;
use rustix::fs::inotify::{self, WatchFlags};

use crate::adapter::tail;

struct Watched {
    path: Arc<[u8]>,
    space_bytes: u64,
}

pub struct Watches {
    pub inotify: Arc<OwnedFd>,
    by_number: HashMap<i32, Watched>,
    by_path: BTreeMap<Arc<[u8]>, i32>,
    /// What the directories themselves take of the disk.
    pub space_bytes: u64,
}

impl Watches {
    pub fn new() -> anyhow::Result<Self> {
        let inotify =
            tail::inotify().context("cannot watch files; raise fs.inotify.max_user_instances")?;
        Ok(Self {
            inotify: inotify.into(),
            by_number: HashMap::default(),
            by_path: BTreeMap::new(),
            space_bytes: 0,
        })
    }

    pub fn path(&self, number: i32) -> Option<&Arc<[u8]>> {
        self.by_number.get(&number).map(|watched| &watched.path)
    }

    pub fn paths(&self) -> Vec<Arc<[u8]>> {
        self.by_path.keys().cloned().collect()
    }

    pub fn add(
        &mut self,
        path: &[u8],
        absolute: &Path,
        flags: WatchFlags,
    ) -> rustix::io::Result<()> {
        let number = inotify::add_watch(&self.inotify, absolute, flags)?;
        let space_bytes = absolute.metadata().map_or(0, |facts| facts.blocks() * 512);
        let path: Arc<[u8]> = path.into();
        self.forget(number);
        if let Some(&replaced) = self.by_path.get(&path) {
            self.remove(replaced);
        }
        self.by_path.insert(path.clone(), number);
        self.by_number.insert(number, Watched { path, space_bytes });
        self.space_bytes += space_bytes;
        Ok(())
    }

    /// For a watch that the kernel has ended. Returns its path.
    pub fn forget(&mut self, number: i32) -> Option<Arc<[u8]>> {
        let Watched { path, space_bytes } = self.by_number.remove(&number)?;
        self.by_path.remove(&path);
        self.space_bytes -= space_bytes;
        Some(path)
    }

    fn remove(&mut self, number: i32) {
        self.forget(number);
        // It fails only if the kernel has ended the watch already.
        let _ = inotify::remove_watch(&self.inotify, number);
    }

    /// Stops watching a directory and all that is below it.
    pub fn remove_tree(&mut self, path: &[u8]) {
        let start: Arc<[u8]> = [path, b"/"].concat().into();
        let below =
            self.by_path.range(start.clone()..).take_while(|(own, _)| own.starts_with(&start));
        let numbers: Vec<i32> =
            below.map(|(_, number)| number).chain(self.by_path.get(path)).copied().collect();
        for number in numbers {
            self.remove(number);
        }
    }
}
