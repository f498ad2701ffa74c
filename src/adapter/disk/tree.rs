//! A cache's directories, and what the kernel reports of them.

use std::{
    ffi::OsStr,
    fs, io,
    mem::MaybeUninit,
    os::{
        fd::OwnedFd,
        unix::{ffi::OsStrExt, fs::MetadataExt},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow};
use foldhash::{HashMap, HashSet};
use rustix::{
    fs::inotify::{self, ReadFlags, WatchFlags},
    io::Errno,
};

use super::layout::{Holds, Item, Layout};
use crate::adapter::{Finding, Id, tail};

const EVENTS_PER_READ: usize = 16_384;

/// What happened to a cache file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    Opened,
    Read,
    Stored,
    /// It was open for writing, as when it is new or has been revalidated.
    Closed,
    Deleted,
}

#[derive(Default)]
pub struct TreeEvents {
    pub changes: Vec<(Id, Change)>,
    pub has_more: bool,
    /// Some events were lost.
    pub has_gap: bool,
    /// The cause of that was a full queue.
    pub has_overflowed: bool,
    /// Why each new directory that cannot be watched or listed cannot.
    pub errors: Vec<anyhow::Error>,
}

pub struct Tree<L> {
    pub root: PathBuf,
    /// The device and inode of the directory that has that path, if one has.
    root_identity: Option<(u64, u64)>,
    pub layout: L,
    /// The inotify instance for files, whose many events are read in batches.
    files: OwnedFd,
    /// The inotify instance for new directories, which must be watched at once.
    parents: OwnedFd,
    parent_paths: HashMap<i32, PathBuf>,
    buffer: Vec<MaybeUninit<u8>>,
    /// The names of the files in it that are still being written.
    temporary: HashSet<Vec<u8>>,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|facts| (facts.dev(), facts.ino()))
}

fn most_watches() -> Option<u64> {
    fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").ok()?.trim().parse().ok()
}

fn new_inotify() -> anyhow::Result<OwnedFd> {
    tail::inotify().context("cannot watch files; raise fs.inotify.max_user_instances")
}

impl<L: Layout> Tree<L> {
    pub fn new(root: &Path, mut layout: L) -> anyhow::Result<Self> {
        fs::read_dir(root).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!(
                "there is no {}; give the cache's directory with --cache-dir",
                root.display()
            ),
            _ => anyhow!("{}: {error}", L::unreadable(root)),
        })?;
        layout.learn(root);
        Ok(Self {
            root: root.into(),
            root_identity: identity(root),
            layout,
            files: new_inotify()?,
            parents: new_inotify()?,
            parent_paths: HashMap::default(),
            buffer: vec![MaybeUninit::uninit(); 64 << 10],
            temporary: HashSet::default(),
        })
    }

    pub fn path(&self, id: Id) -> PathBuf {
        self.layout.path(&self.root, id)
    }

    pub fn temporary_files(&mut self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for name in std::mem::take(&mut self.temporary) {
            let Some(id) = L::id_to_be(&name) else { continue };
            let path = self.path(id).with_file_name(OsStr::from_bytes(&name));
            if path.exists() {
                paths.push(path);
                self.temporary.insert(name);
            }
        }
        paths
    }

    pub fn note_temporary(&mut self, name: Vec<u8>) {
        self.temporary.insert(name);
    }

    pub fn holds(&self, directory: &Path) -> Holds {
        let depth = directory.components().count().saturating_sub(self.root.components().count());
        self.layout.holds(depth)
    }

    pub fn too_few_watches(&self) -> String {
        let needed = self.layout.directories();
        let limit = (most_watches().unwrap_or(0) + needed).next_power_of_two();
        format!(
            "the cache needs up to {needed} inotify watches; run `sysctl fs.inotify.max_user_watches={limit}`"
        )
    }

    pub fn check_watches(&self) -> Finding {
        let has_watches = most_watches().is_none_or(|most| most >= self.layout.directories());
        Finding::require("inotify limit", has_watches, self.too_few_watches())
    }

    pub fn watch(&mut self, directory: &Path) -> anyhow::Result<()> {
        let of_files = WatchFlags::OPEN
            | WatchFlags::ACCESS
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::MOVE
            | WatchFlags::DELETE;
        let of_parents =
            WatchFlags::CREATE | WatchFlags::MOVE | WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF;
        let holds = self.holds(directory);
        let mut watch = || {
            if holds != Holds::Files || directory == self.root {
                let watch = inotify::add_watch(&self.parents, directory, of_parents)?;
                self.parent_paths.insert(watch, directory.into());
            }
            if holds != Holds::Directories {
                inotify::add_watch(&self.files, directory, of_files)?;
            }
            Ok(())
        };
        match watch() {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(Errno::NOSPC) => Err(anyhow!(self.too_few_watches())),
            Err(error) => Err(error).with_context(|| L::unreadable(directory)),
        }
    }

    /// Watches the directories that have appeared, and lists what they already hold as stored.
    fn adopt(&mut self, directory: &Path, happened: &mut TreeEvents) -> anyhow::Result<()> {
        self.watch(directory)?;
        for entry in L::list(directory)? {
            match entry {
                Item::File(id) => happened.changes.push((id, Change::Stored)),
                Item::Temporary(name) => self.note_temporary(name),
                Item::Directory(below) if self.holds(directory) != Holds::Files => {
                    self.adopt(&below, happened)?
                }
                Item::Directory(_) => {}
            }
        }
        Ok(())
    }

    pub fn read(&mut self) -> anyhow::Result<TreeEvents> {
        let mut happened = TreeEvents::default();
        let root_identity = identity(&self.root);
        if std::mem::replace(&mut self.root_identity, root_identity) != root_identity {
            // The directory was removed, moved aside or mounted over, and its watches have gone with it.
            self.files = new_inotify()?;
            self.parents = new_inotify()?;
            self.parent_paths.clear();
            return Ok(TreeEvents { has_gap: true, ..happened });
        }
        for directory in self.read_new_directories(&mut happened) {
            if let Err(error) = self.adopt(&directory, &mut happened) {
                happened.errors.push(error);
            }
        }
        self.read_changes(&mut happened);
        if !happened.changes.is_empty() {
            self.layout.learn(&self.root);
        }
        Ok(happened)
    }

    fn read_new_directories(&mut self, happened: &mut TreeEvents) -> Vec<PathBuf> {
        let mut new = Vec::new();
        let mut events = inotify::Reader::new(&self.parents, &mut self.buffer);
        while let Ok(event) = events.next() {
            let name = event
                .file_name()
                .and_then(|name| name.to_str().ok())
                .filter(|name| L::is_directory(name.as_bytes()));
            let flags = event.events();
            let parent = self.parent_paths.get(&event.wd());
            if flags.contains(ReadFlags::CREATE | ReadFlags::ISDIR) {
                new.extend(parent.zip(name).map(|(parent, name)| parent.join(name)));
            } else if flags.contains(ReadFlags::IGNORED) {
                happened.has_gap |=
                    self.parent_paths.remove(&event.wd()).is_some_and(|path| path == self.root);
            } else {
                happened.has_gap |= flags.intersects(
                    ReadFlags::ISDIR | ReadFlags::MOVE_SELF | ReadFlags::QUEUE_OVERFLOW,
                );
            }
        }
        new
    }

    fn read_changes(&mut self, happened: &mut TreeEvents) {
        let mut events = inotify::Reader::new(&self.files, &mut self.buffer);
        while let Ok(event) = events.next() {
            let flags = event.events();
            let name = event.file_name().map_or(&[][..], |name| name.to_bytes());
            happened.has_overflowed |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            happened.has_gap |= happened.has_overflowed;
            let change = match flags {
                ReadFlags::OPEN => Some(Change::Opened),
                ReadFlags::CLOSE_WRITE => Some(Change::Closed),
                ReadFlags::ACCESS => Some(Change::Read),
                ReadFlags::MOVED_TO => Some(Change::Stored),
                ReadFlags::MOVED_FROM | ReadFlags::DELETE => Some(Change::Deleted),
                _ => None,
            };
            match change {
                _ if L::id_to_be(name).is_none() => {}
                Some(Change::Opened) => _ = self.temporary.insert(name.into()),
                Some(Change::Deleted) => _ = self.temporary.remove(name),
                _ => {}
            }
            happened.changes.extend(change.and_then(|change| Some((L::id_named(name)?, change))));
            // A reader that is dropped loses what it has buffered.
            happened.has_more = happened.changes.len() >= EVENTS_PER_READ;
            if happened.has_more && events.is_buffer_empty() {
                break;
            }
        }
    }

    /// Sleeps until there is a new directory, or with `is_idle` until anything happens.
    pub fn wait(&self, pause: Duration, is_idle: bool) {
        if is_idle {
            tail::wait_readable(&[&self.parents, &self.files], pause);
        } else {
            tail::wait_readable(&[&self.parents], pause);
        }
    }
}
