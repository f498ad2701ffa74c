//! A zone's directories, and what the kernel reports of them.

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

use crate::adapter::{Id, hex, tail};

const DEEPEST: usize = 3;
const SAMPLED_FILES: usize = 1000;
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

pub struct Tree {
    pub root: PathBuf,
    /// The device and inode of the directory that has that path, if one has.
    root_identity: Option<(u64, u64)>,
    /// How many digits name each level of directories. Unknown until there is a file to go by.
    pub levels: Option<Vec<u8>>,
    /// The inotify instance for files, whose many events are read in batches.
    files: OwnedFd,
    /// The inotify instance for new directories, which must be watched at once.
    parents: OwnedFd,
    parent_paths: HashMap<i32, PathBuf>,
    buffer: Vec<MaybeUninit<u8>>,
    /// The names of the temporary files in it, which are those of cache files with a number added.
    temporary: HashSet<Vec<u8>>,
}

fn id_named(name: &[u8]) -> Option<Id> {
    if name.len() == 32 { hex(name) } else { None }
}

/// The cache file that a temporary one is to become.
fn id_to_be(name: &[u8]) -> Option<Id> {
    name.split_at_checked(32)
        .filter(|(_, number)| number.starts_with(b"."))
        .and_then(|(id, _)| hex(id))
}

/// What a directory of the zone holds.
pub enum Item {
    File(Id),
    Temporary(Vec<u8>),
    Directory(PathBuf),
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|facts| (facts.dev(), facts.ino()))
}

fn new_inotify() -> anyhow::Result<OwnedFd> {
    tail::inotify().context("cannot watch files; raise fs.inotify.max_user_instances")
}

fn is_level(name: &[u8]) -> bool {
    name.len() <= 2 && hex(name).is_some()
}

/// Links are not followed. A directory that has gone is empty.
pub fn list(directory: &Path) -> anyhow::Result<impl Iterator<Item = Item> + Send + use<>> {
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        entries => Some(entries.with_context(|| unreadable(directory))?),
    };
    Ok(entries.into_iter().flatten().flatten().filter_map(|entry| {
        let (name, kind) = (entry.file_name(), entry.file_type().ok()?);
        let name = name.into_encoded_bytes();
        if kind.is_dir() {
            return is_level(&name).then(|| Item::Directory(entry.path()));
        }
        let is_temporary = id_to_be(&name).is_some();
        let item =
            id_named(&name).map(Item::File).or(is_temporary.then_some(Item::Temporary(name)));
        item.filter(|_| kind.is_file())
    }))
}

/// Some of the files, with their space.
pub fn sample(root: &Path) -> anyhow::Result<Vec<(Id, PathBuf, u64)>> {
    let (mut directories, mut found, mut looked_at) = (vec![root.to_owned()], Vec::new(), 0);
    while looked_at < SAMPLED_FILES
        && let Some(directory) = directories.pop()
    {
        for entry in list(&directory)?.take(SAMPLED_FILES) {
            match entry {
                Item::Temporary(_) => {}
                Item::Directory(below) => directories.push(below),
                Item::File(id) => {
                    let path = directory.join(format!("{id:032x}"));
                    let space = path.metadata().map_or(0, |facts| facts.blocks() * 512);
                    found.extend((space > 0).then_some((id, path, space)));
                    looked_at += 1;
                }
            }
        }
    }
    Ok(found)
}

pub fn unreadable(path: &Path) -> String {
    format!("cannot read {}; run as nginx's worker user", path.display())
}

/// The levels of the first file below `directory`.
pub fn levels_in(directory: &Path, depth: usize) -> Option<Vec<u8>> {
    list(directory).ok()?.find_map(|entry| match entry {
        Item::File(_) => Some(Vec::new()),
        Item::Directory(below) if depth < DEEPEST => {
            let digits = below.file_name()?.len() as u8;
            Some([vec![digits], levels_in(&below, depth + 1)?].concat())
        }
        _ => None,
    })
}

/// Whether any file below `directory` lies as these levels say.
pub fn has_files_at(directory: &Path, levels: &[u8]) -> bool {
    list(directory).into_iter().flatten().any(|item| match (item, levels) {
        (Item::File(_), []) => true,
        (Item::Directory(below), [digits, deeper @ ..]) => {
            below.file_name().is_some_and(|name| name.len() == usize::from(*digits))
                && has_files_at(&below, deeper)
        }
        _ => false,
    })
}

impl Tree {
    pub fn new(root: &Path, levels: Option<Vec<u8>>) -> anyhow::Result<Self> {
        fs::read_dir(root).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!(
                "there is no {}; give the zone's directory with --cache-dir",
                root.display()
            ),
            _ => anyhow!("{}: {error}", unreadable(root)),
        })?;
        Ok(Self {
            root: root.into(),
            root_identity: identity(root),
            levels: levels.or_else(|| levels_in(root, 0)),
            files: new_inotify()?,
            parents: new_inotify()?,
            parent_paths: HashMap::default(),
            buffer: vec![MaybeUninit::uninit(); 64 << 10],
            temporary: HashSet::default(),
        })
    }

    /// The watches that the zone needs once all its directories exist.
    pub fn watches_needed(&self) -> u64 {
        let widths = self.levels.iter().flatten().scan(1u64, |width, digits| {
            *width <<= 4 * digits;
            Some(*width)
        });
        1 + widths.sum::<u64>()
    }

    pub fn path(&self, id: Id) -> PathBuf {
        let (name, mut path) = (format!("{id:032x}"), self.root.clone());
        let mut end = name.len();
        for &digits in self.levels.iter().flatten() {
            path.push(&name[end - usize::from(digits)..end]);
            end -= usize::from(digits);
        }
        path.join(name)
    }

    pub fn note_temporary(&mut self, name: Vec<u8>) {
        self.temporary.insert(name);
    }

    pub fn temporary_files(&mut self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for name in std::mem::take(&mut self.temporary) {
            let Some(id) = id_to_be(&name) else { continue };
            let path = self.path(id).with_file_name(OsStr::from_bytes(&name));
            if path.exists() {
                paths.push(path);
                self.temporary.insert(name);
            }
        }
        paths
    }

    fn depth(&self, directory: &Path) -> usize {
        directory.components().count().saturating_sub(self.root.components().count())
    }

    /// Whether a directory may hold others.
    pub fn is_parent(&self, directory: &Path) -> bool {
        self.depth(directory) < self.levels.as_ref().map_or(DEEPEST, Vec::len)
    }

    pub fn watch(&mut self, directory: &Path) -> anyhow::Result<()> {
        let of_files = WatchFlags::OPEN
            | WatchFlags::ACCESS
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::MOVE
            | WatchFlags::DELETE;
        let of_parents =
            WatchFlags::CREATE | WatchFlags::MOVE | WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF;
        let is_parent = self.is_parent(directory);
        let mut watch = || {
            if is_parent || directory == self.root {
                let watch = inotify::add_watch(&self.parents, directory, of_parents)?;
                self.parent_paths.insert(watch, directory.into());
            }
            if !is_parent || self.levels.is_none() {
                inotify::add_watch(&self.files, directory, of_files)?;
            }
            Ok(())
        };
        match watch() {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(Errno::NOSPC) => {
                Err(anyhow!(super::settings::too_few_watches(self.watches_needed())))
            }
            Err(error) => Err(error).with_context(|| unreadable(directory)),
        }
    }

    /// Watches the directories that have appeared, and lists what they already hold as stored.
    fn adopt(&mut self, directory: &Path, happened: &mut TreeEvents) -> anyhow::Result<()> {
        self.watch(directory)?;
        for entry in list(directory)? {
            match entry {
                Item::File(id) => happened.changes.push((id, Change::Stored)),
                Item::Temporary(name) => self.note_temporary(name),
                Item::Directory(below) if self.is_parent(directory) => {
                    self.adopt(&below, happened)?
                }
                Item::Directory(_) => {}
            }
        }
        Ok(())
    }

    pub fn read(&mut self) -> anyhow::Result<TreeEvents> {
        let (mut happened, mut new) = (TreeEvents::default(), Vec::new());
        let root_identity = identity(&self.root);
        if std::mem::replace(&mut self.root_identity, root_identity) != root_identity {
            // The zone was removed, moved aside or mounted over, and its watches have gone with it.
            (self.files, self.parents) = (new_inotify()?, new_inotify()?);
            self.parent_paths.clear();
            return Ok(TreeEvents { has_gap: true, ..happened });
        }
        let mut events = inotify::Reader::new(&self.parents, &mut self.buffer);
        while let Ok(event) = events.next() {
            let name = event
                .file_name()
                .and_then(|name| name.to_str().ok())
                .filter(|name| is_level(name.as_bytes()));
            let (flags, parent) = (event.events(), self.parent_paths.get(&event.wd()));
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
        for directory in new {
            if let Err(error) = self.adopt(&directory, &mut happened) {
                happened.errors.push(error);
            }
        }
        let mut events = inotify::Reader::new(&self.files, &mut self.buffer);
        while let Ok(event) = events.next() {
            let (flags, name) =
                (event.events(), event.file_name().map_or(&[][..], |name| name.to_bytes()));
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
                _ if id_to_be(name).is_none() => {}
                Some(Change::Opened) => _ = self.temporary.insert(name.into()),
                Some(Change::Deleted) => _ = self.temporary.remove(name),
                _ => {}
            }
            happened.changes.extend(change.and_then(|change| Some((id_named(name)?, change))));
            // A reader that is dropped loses what it has buffered.
            happened.has_more = happened.changes.len() >= EVENTS_PER_READ;
            if happened.has_more && events.is_buffer_empty() {
                break;
            }
        }
        if self.levels.is_none() && !happened.changes.is_empty() {
            self.levels = levels_in(&self.root, 0);
        }
        Ok(happened)
    }

    /// Sleeps until there is a new directory, or with `is_idle` until anything happens.
    pub fn wait(&self, pause: Duration, is_idle: bool) {
        tail::wait_readable(&[&self.parents, &self.files][..1 + usize::from(is_idle)], pause);
    }
}
