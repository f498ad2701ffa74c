//! A cache's directories, and what the kernel reports of them.

use std::{
    fs, io,
    mem::MaybeUninit,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow};
use rustix::{
    fs::inotify::{self, ReadFlags, WatchFlags},
    io::Errno,
};

use super::{
    layout::{Holds, Item, Layout, absolute, join, list, unreadable},
    watches::Watches,
};
use crate::adapter::{Feed, Finding, Observation, tail};

/// How long an overflow of the kernel's queue counts as a setting in the way.
const OVERFLOW_COUNTS_FOR: Duration = Duration::from_secs(600);
const OVERFLOW: &str = "the kernel dropped file events, so some hits were missed and the files are listed again; raise `fs.inotify.max_queued_events` with sysctl, and restart the adapter";
const EVENTS_PER_READ: usize = 16_384;
const OF_DIRECTORIES: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::ONLYDIR)
    .union(WatchFlags::DONT_FOLLOW);
const OF_FILES: WatchFlags =
    WatchFlags::CLOSE_WRITE.union(WatchFlags::DELETE).union(OF_DIRECTORIES);

/// What happened to a cache file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    Created,
    Opened,
    Read,
    /// It was open for reading alone.
    Closed,
    /// It was open for writing, as when it is new or has been revalidated.
    Written,
    /// It was moved in, or came with its directory.
    Stored,
    /// The same, from the place of the `Deleted` just before.
    Renamed,
    Deleted,
}

pub struct TreeEvents<F> {
    pub changes: Vec<(F, Change)>,
    /// The directories that were moved out of the cache, whose files are not among the changes.
    pub moved_out: Vec<Vec<u8>>,
    pub has_more: bool,
    /// Some events were lost.
    pub has_gap: bool,
    /// The cause of that was a full queue.
    has_overflowed: bool,
    /// Why each new directory that cannot be watched or listed cannot.
    errors: Vec<anyhow::Error>,
}

pub struct Tree<L> {
    pub root: PathBuf,
    /// The device and inode of the directory that has that path, if one has.
    root_identity: Option<(u64, u64)>,
    pub layout: L,
    /// The directories that hold no files, whose events are read at once. Then the others, whose many
    /// events are read in batches.
    watches: [Watches; 2],
    buffer: Vec<MaybeUninit<u8>>,
    /// Whether the kernel has refused a watch since the last listing began.
    pub lacks_watches: bool,
    overflowed_at: Option<Instant>,
    /// What is wanted of the directories that hold files.
    file_events: WatchFlags,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|facts| (facts.dev(), facts.ino()))
}

pub fn most_watches() -> Option<u64> {
    fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").ok()?.trim().parse().ok()
}

/// What to do where the cache has up to so many directories more than can be watched.
pub fn too_few_watches(needed: u64) -> String {
    let limit = (most_watches().unwrap_or(0) + needed).next_power_of_two();
    format!(
        "there are too few inotify watches, so the opens and the new files of some directories are not seen; run `sysctl fs.inotify.max_user_watches={limit}`"
    )
}

fn change_of(flags: ReadFlags, is_second_half: bool) -> Option<Change> {
    Some(match flags {
        ReadFlags::CREATE => Change::Created,
        ReadFlags::OPEN => Change::Opened,
        ReadFlags::ACCESS => Change::Read,
        ReadFlags::CLOSE_NOWRITE => Change::Closed,
        ReadFlags::CLOSE_WRITE => Change::Written,
        ReadFlags::MOVED_TO if is_second_half => Change::Renamed,
        ReadFlags::MOVED_TO => Change::Stored,
        ReadFlags::MOVED_FROM | ReadFlags::DELETE => Change::Deleted,
        _ => return None,
    })
}

impl<L: Layout> Tree<L> {
    pub fn new(root: &Path, layout: L) -> anyhow::Result<Self> {
        fs::read_dir(root).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!(
                "there is no {}; give the cache's directory with --cache-dir",
                root.display()
            ),
            _ => anyhow!("{}: {error}", unreadable(root, layout.owner())),
        })?;
        Ok(Self {
            root: root.into(),
            root_identity: identity(root),
            layout,
            watches: [Watches::new()?, Watches::new()?],
            buffer: vec![MaybeUninit::uninit(); 64 << 10],
            lacks_watches: false,
            overflowed_at: None,
            file_events: OF_FILES | WatchFlags::OPEN | L::EVENTS,
        })
    }

    pub fn holds(&self, directory: &[u8]) -> Holds {
        let slashes = memchr::memchr_iter(b'/', directory).count();
        self.layout.holds(slashes + usize::from(!directory.is_empty()))
    }

    /// What the watched directories themselves take of the disk.
    pub fn directory_bytes(&self) -> u64 {
        self.watches.iter().map(|watches| watches.space_bytes).sum()
    }

    pub fn watch(&mut self, directory: &[u8]) -> anyhow::Result<()> {
        // The slash that ends the root's path lets that one be a link.
        let path = absolute(&self.root, directory);
        let added = match self.holds(directory) {
            Holds::Directories => self.watches[0].add(directory, &path, OF_DIRECTORIES),
            _ => self.watches[1].add(directory, &path, self.file_events),
        };
        match added {
            Ok(()) | Err(Errno::NOENT | Errno::NOTDIR) => Ok(()),
            Err(Errno::NOSPC) => {
                self.lacks_watches = true;
                Err(anyhow!(too_few_watches(1)))
            }
            Err(error) => Err(error).with_context(|| unreadable(&path, self.layout.owner())),
        }
    }

    /// Says whether the uses of files are wanted, beside their changes.
    pub fn watch_opens(&mut self, are_wanted: bool, feed: &mut Feed) {
        self.file_events.set(WatchFlags::OPEN | L::EVENTS, are_wanted);
        for directory in self.watches[1].paths() {
            if let Err(error) = self.watch(&directory) {
                feed.observe(Observation::Unreadable(error));
            }
        }
    }

    pub fn list(&self, directory: &[u8]) -> anyhow::Result<impl Iterator<Item = Item> + use<L>> {
        let path = absolute(&self.root, directory);
        list(&path).with_context(|| unreadable(&path, self.layout.owner()))
    }

    /// Watches a directory that has appeared, and reports what it already holds.
    fn adopt(
        &mut self,
        top: Vec<u8>,
        moved_from: Option<&[u8]>,
        happened: &mut TreeEvents<L::File>,
    ) {
        let top_length = top.len();
        let mut directories = vec![top];
        while let Some(directory) = directories.pop() {
            if !self.layout.enters(&self.root, &directory) {
                happened.moved_out.extend(moved_from.map(Vec::from));
                continue;
            }
            happened.errors.extend(self.watch(&directory).err());
            let before = moved_from.map(|from| [from, &directory[top_length..]].concat());
            let items = self.list(&directory).map_err(|error| happened.errors.push(error));
            for item in items.into_iter().flatten() {
                match item {
                    Item::Directory(name) => directories.push(join(&directory, &name)),
                    Item::File(name) => {
                        let old =
                            before.as_ref().and_then(|before| self.layout.file(before, &name));
                        let change = if old.is_some() { Change::Renamed } else { Change::Stored };
                        happened.changes.extend(old.map(|old| (old, Change::Deleted)));
                        happened
                            .changes
                            .extend(self.layout.file(&directory, &name).map(|new| (new, change)));
                    }
                }
            }
        }
    }

    pub fn check_queue(&self) -> Finding {
        let has_overflowed =
            self.overflowed_at.is_some_and(|at| at.elapsed() < OVERFLOW_COUNTS_FOR);
        Finding::require("inotify queue", !has_overflowed, OVERFLOW)
    }

    /// Takes the kernel's events. It reports their number itself, and what could not be read.
    pub fn read(&mut self, feed: &mut Feed) -> anyhow::Result<TreeEvents<L::File>> {
        let mut happened = TreeEvents {
            changes: Vec::new(),
            moved_out: Vec::new(),
            has_more: false,
            has_gap: false,
            has_overflowed: false,
            errors: Vec::new(),
        };
        let root_identity = identity(&self.root);
        if std::mem::replace(&mut self.root_identity, root_identity) != root_identity {
            // The directory was removed, moved aside or mounted over, and its watches have gone with it.
            self.watches = [Watches::new()?, Watches::new()?];
            return Ok(TreeEvents { has_gap: true, ..happened });
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        for instance in 0..self.watches.len() {
            self.read_instance(instance, &mut buffer, &mut happened);
        }
        self.buffer = buffer;
        feed.observe(Observation::LinesRead(happened.changes.len() as u64));
        for error in happened.errors.drain(..) {
            feed.observe(Observation::Unreadable(error));
        }
        if happened.has_overflowed {
            self.overflowed_at = Some(Instant::now());
            tracing::warn!("{OVERFLOW}");
            feed.observe(Observation::LineSkipped);
        }
        Ok(happened)
    }

    fn read_instance(
        &mut self,
        instance: usize,
        buffer: &mut [MaybeUninit<u8>],
        happened: &mut TreeEvents<L::File>,
    ) {
        let mut events = inotify::Reader::new(self.watches[instance].inotify.clone(), buffer);
        // The two halves of a move have the same cookie.
        let mut last_cookie = 0;
        let mut moved: Vec<(u32, Vec<u8>)> = Vec::new();
        let mut count = 0;
        while let Ok(event) = events.next() {
            let flags = event.events();
            let cookie = event.cookie();
            let name = event.file_name().map_or(&[][..], |name| name.to_bytes());
            happened.has_overflowed |= flags.contains(ReadFlags::QUEUE_OVERFLOW);
            happened.has_gap |= happened.has_overflowed;
            let Some(directory) = self.watches[instance].path(event.wd()) else { continue };
            if flags.intersects(ReadFlags::IGNORED | ReadFlags::MOVE_SELF) {
                happened.has_gap |= directory.is_empty();
                if flags.contains(ReadFlags::IGNORED) {
                    self.watches[instance].forget(event.wd());
                }
            } else if !flags.contains(ReadFlags::ISDIR) {
                let change =
                    change_of(flags, std::mem::replace(&mut last_cookie, cookie) == cookie);
                happened.changes.extend(self.layout.file(directory, name).zip(change));
            } else if flags.contains(ReadFlags::MOVED_FROM) {
                let path = join(directory, name);
                self.watches.iter_mut().for_each(|watches| watches.remove_tree(&path));
                moved.push((cookie, path));
            } else if flags.intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO) {
                let from =
                    moved.pop_if(|(first_half, _)| *first_half == cookie).map(|(_, path)| path);
                self.adopt(join(directory, name), from.as_deref(), happened);
            }
            count += 1;
            // A reader that is dropped loses what it has buffered.
            if count >= EVENTS_PER_READ && events.is_buffer_empty() {
                happened.has_more = true;
                break;
            }
        }
        happened.moved_out.extend(moved.into_iter().map(|(_, path)| path));
    }

    /// Sleeps until there is a new directory, or with `is_idle` until anything happens.
    pub fn wait(&self, pause: Duration, is_idle: bool) {
        let [parents, files] = self.watches.each_ref().map(|watches| &watches.inotify);
        if is_idle {
            tail::wait_readable(&[parents, files], pause);
        } else {
            tail::wait_readable(&[parents], pause);
        }
    }
}
