//! How nginx places a zone's files: each is named by its key's hash, in directories named by the
//! hash's last digits.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use rustix::fs::inotify::WatchFlags;

use crate::adapter::{
    Id,
    bytes::hex,
    disk::{self, Holds, Item, Layout, Tree},
};

pub const OWNER: &str = "nginx's worker user";
const DEEPEST: usize = 3;
const NAME_DIGITS: usize = 32;
const SAMPLED_FILES: usize = 1000;

/// How many digits name each level of directories. With no configuration, that is unknown until there
/// is a file to go by.
#[derive(Debug, Clone, PartialEq)]
pub struct Levels(pub Option<Vec<u8>>);

#[derive(PartialEq)]
pub enum Name {
    Stored(Id),
    /// The path of a file that is still being written.
    Temporary(Vec<u8>),
}

/// One of the files, with the space that it takes.
pub struct Sampled {
    pub id: Id,
    pub path: PathBuf,
    pub space_bytes: u64,
}

pub fn unreadable(path: &Path) -> String {
    disk::unreadable(path, OWNER)
}

fn id_named(name: &[u8]) -> Option<Id> {
    if name.len() == NAME_DIGITS { hex(name) } else { None }
}

fn is_level(name: &[u8]) -> bool {
    name.len() <= 2 && hex(name).is_some()
}

/// The levels of the first file below `directory`.
pub fn levels_in(directory: &Path, depth: usize) -> Option<Vec<u8>> {
    disk::list(directory).ok()?.find_map(|item| match item {
        Item::File(name) => id_named(&name).map(|_| Vec::new()),
        Item::Directory(name) if depth < DEEPEST && is_level(&name) => {
            let deeper = levels_in(&disk::absolute(directory, &name), depth + 1)?;
            Some([vec![name.len() as u8], deeper].concat())
        }
        Item::Directory(_) => None,
    })
}

/// Whether any file below `directory` lies as these levels say.
pub fn has_files_at(directory: &Path, levels: &[u8]) -> bool {
    disk::list(directory).into_iter().flatten().any(|item| match (item, levels) {
        (Item::File(name), []) => id_named(&name).is_some(),
        (Item::Directory(name), [digits, deeper @ ..]) => {
            name.len() == usize::from(*digits)
                && is_level(&name)
                && has_files_at(&disk::absolute(directory, &name), deeper)
        }
        _ => false,
    })
}

/// Some of the files that are not empty.
pub fn sample(root: &Path) -> anyhow::Result<Vec<Sampled>> {
    let mut directories = vec![root.to_owned()];
    let mut found = Vec::new();
    let mut looked_at = 0;
    while looked_at < SAMPLED_FILES
        && let Some(directory) = directories.pop()
    {
        let items = disk::list(&directory).with_context(|| unreadable(&directory))?;
        for item in items.take(SAMPLED_FILES) {
            match item {
                Item::Directory(name) if is_level(&name) => {
                    directories.push(disk::absolute(&directory, &name))
                }
                Item::Directory(_) => {}
                Item::File(name) => {
                    let Some(id) = id_named(&name) else { continue };
                    let path = disk::absolute(&directory, &name);
                    let space_bytes = path.metadata().map_or(0, |facts| facts.blocks() * 512);
                    if space_bytes > 0 {
                        found.push(Sampled { id, path, space_bytes });
                    }
                    looked_at += 1;
                }
            }
        }
    }
    Ok(found)
}

impl Levels {
    /// How many directories there are once all exist, the root included.
    pub fn directories(&self) -> u64 {
        let mut width = 1;
        let mut total = 1;
        for digits in self.0.iter().flatten() {
            width <<= 4 * digits;
            total += width;
        }
        total
    }
}

impl Tree<Levels> {
    pub fn path(&self, id: Id) -> PathBuf {
        let name = format!("{id:032x}");
        let mut path = self.root.clone();
        let mut end = name.len();
        for &digits in self.layout.0.iter().flatten() {
            path.push(&name[end - usize::from(digits)..end]);
            end -= usize::from(digits);
        }
        path.push(name);
        path
    }

    /// Takes levels that are not known yet from the files that there are.
    pub fn learn_levels(&mut self) {
        if self.layout.0.is_none() {
            self.layout.0 = levels_in(&self.root, 0);
        }
    }
}

impl Layout for Levels {
    type File = Name;

    const EVENTS: WatchFlags = WatchFlags::ACCESS;

    fn owner(&self) -> &'static str {
        OWNER
    }

    /// A temporary file has a dot and a number after its name.
    fn file(&self, directory: &[u8], name: &[u8]) -> Option<Name> {
        let (digits, rest) = name.split_at_checked(NAME_DIGITS)?;
        let id = hex(digits)?;
        match rest {
            [] => Some(Name::Stored(id)),
            [b'.', ..] => Some(Name::Temporary(disk::join(directory, name))),
            _ => None,
        }
    }

    fn enters(&self, _: &Path, directory: &[u8]) -> bool {
        let names = || directory.split(|&byte| byte == b'/');
        names().all(is_level) && names().count() <= self.0.as_ref().map_or(DEEPEST, Vec::len)
    }

    fn holds(&self, depth: usize) -> Holds {
        match &self.0 {
            Some(levels) if depth < levels.len() => Holds::Directories,
            None if depth < DEEPEST => Holds::Either,
            _ => Holds::Files,
        }
    }
}
