//! How a cache names and places its files.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Context;

use crate::adapter::Id;

const SAMPLED_FILES: usize = 1000;

/// An entry of one of the cache's directories.
pub enum Item {
    File(Id),
    /// The name of a file that is still being written.
    Temporary(Vec<u8>),
    Directory(PathBuf),
}

/// What the directories at some depth hold.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holds {
    Files,
    Directories,
    Either,
}

pub type Items = Box<dyn Iterator<Item = Item> + Send>;

/// One of the files, with the space that it takes.
pub struct Sampled {
    pub id: Id,
    pub path: PathBuf,
    pub space_bytes: u64,
}

pub trait Layout: Send + 'static {
    /// The user who can read the files.
    const OWNER: &str;

    fn id_named(name: &[u8]) -> Option<Id>;

    fn name_of(id: Id) -> String;

    /// The file that a temporary one is to become.
    fn id_to_be(name: &[u8]) -> Option<Id>;

    /// Whether a directory of this name is the cache's own.
    fn is_directory(name: &[u8]) -> bool;

    fn path(&self, root: &Path, id: Id) -> PathBuf;

    fn holds(&self, depth: usize) -> Holds;

    /// How many directories there are once all exist, the root included.
    fn directories(&self) -> u64;

    /// Fills in what it does not know yet from the files that there are.
    fn learn(&mut self, root: &Path);

    fn unreadable(path: &Path) -> String {
        format!("cannot read {}; run as {}", path.display(), Self::OWNER)
    }

    /// Links are not followed. A directory that has gone is empty.
    fn list(directory: &Path) -> anyhow::Result<Items> {
        let entries = match fs::read_dir(directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            entries => Some(entries.with_context(|| Self::unreadable(directory))?),
        };
        Ok(Box::new(entries.into_iter().flatten().flatten().filter_map(|entry| {
            let kind = entry.file_type().ok()?;
            let name = entry.file_name().into_encoded_bytes();
            if kind.is_dir() {
                Self::is_directory(&name).then(|| Item::Directory(entry.path()))
            } else if !kind.is_file() {
                None
            } else if Self::id_to_be(&name).is_some() {
                Some(Item::Temporary(name))
            } else {
                Self::id_named(&name).map(Item::File)
            }
        })))
    }

    /// Some of the files that are not empty.
    fn sample(root: &Path) -> anyhow::Result<Vec<Sampled>> {
        let mut directories = vec![root.to_owned()];
        let mut found = Vec::new();
        let mut looked_at = 0;
        while looked_at < SAMPLED_FILES
            && let Some(directory) = directories.pop()
        {
            for item in Self::list(&directory)?.take(SAMPLED_FILES) {
                match item {
                    Item::Temporary(_) => {}
                    Item::Directory(below) => directories.push(below),
                    Item::File(id) => {
                        let path = directory.join(Self::name_of(id));
                        let space_bytes =
                            path.metadata().map_or(0, |metadata| metadata.blocks() * 512);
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
}
