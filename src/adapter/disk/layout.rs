//! How a cache names and places its files.
//!
//! A path here is any bytes, and counts from the cache's directory. That one's own path is empty.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use rustix::fs::inotify::WatchFlags;

/// The name of an entry of a directory.
pub enum Item {
    File(Vec<u8>),
    Directory(Vec<u8>),
}

/// What the directories at some depth hold.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holds {
    Files,
    Directories,
    Either,
}

pub trait Layout: Send + 'static {
    /// What the cache calls one of its files.
    type File;

    /// What is wanted of a file beyond its opens, writes, moves and removal.
    const EVENTS: WatchFlags;

    /// The user who can read the files.
    fn owner(&self) -> &'static str;

    /// `None` if it is not the cache's own.
    fn file(&self, directory: &[u8], name: &[u8]) -> Option<Self::File>;

    /// Whether a directory is the cache's own.
    fn enters(&self, root: &Path, directory: &[u8]) -> bool;

    fn holds(&self, depth: usize) -> Holds;
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() { name.into() } else { [directory, b"/", name].concat() }
}

pub fn absolute(root: &Path, path: &[u8]) -> PathBuf {
    root.join(OsStr::from_bytes(path))
}

pub fn unreadable(path: &Path, owner: &str) -> String {
    format!("cannot read {}; run as {owner}", path.display())
}

/// Links and special files are left out. A directory that has gone is empty.
pub fn list(directory: &Path) -> io::Result<impl Iterator<Item = Item> + Send + use<>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    let entries = match fs::read_dir(directory) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => None,
        entries => Some(entries?),
    };
    Ok(entries.into_iter().flatten().flatten().filter_map(|entry| {
        let kind = entry.file_type().ok()?;
        let name = entry.file_name().into_encoded_bytes();
        if kind.is_dir() {
            Some(Item::Directory(name))
        } else {
            kind.is_file().then_some(Item::File(name))
        }
    }))
}
