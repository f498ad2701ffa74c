//! A `ufs`, `aufs` or `diskd` directory. Paths are made from file numbers alone, never from URLs.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read},
    ops::RangeInclusive,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, anyhow, ensure};
use foldhash::HashMap;

use super::{
    cache_file::{self, CacheFile},
    store_log::key_of_get,
};
use crate::adapter::{Id, bytes::hex, disk};

pub struct CacheDir {
    root: PathBuf,
    /// The numbers of first- and second-level directories.
    levels: (u32, u32),
    pub block_bytes: u64,
    /// Tells the journal from those before it.
    generation: Option<(u64, Option<SystemTime>)>,
}

/// The entries whose names are hexadecimal numbers of one of these lengths.
fn numbered(directory: &Path, digits: RangeInclusive<usize>) -> anyhow::Result<Vec<u32>> {
    let entries = fs::read_dir(directory).map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::NotFound => {
                "if it is new, run `squid -z`, and otherwise pass --cache-dir"
            }
            _ => "run as Squid's user",
        };
        anyhow!("cannot list {}: {error}; {fix}", directory.display())
    })?;
    let number = |entry: fs::DirEntry| {
        let name = entry.file_name();
        digits.contains(&name.len()).then_some(hex(name.as_encoded_bytes())? as u32)
    };
    Ok(entries.flatten().filter_map(number).collect())
}

impl CacheDir {
    pub fn open(root: &Path) -> anyhow::Result<Self> {
        let first = numbered(root, 2..=4)?.len() as u32;
        let second = if first > 0 { numbered(&root.join("00"), 2..=4)?.len() as u32 } else { 0 };
        ensure!(
            second > 0,
            "{} is not a ufs or aufs cache_dir; if it is new, run `squid -z`",
            root.display()
        );
        let block_bytes = rustix::fs::statvfs(root)?.f_frsize;
        let mut directory =
            Self { root: root.into(), levels: (first, second), block_bytes, generation: None };
        directory.has_new_journal();
        Ok(directory)
    }

    pub fn path(&self, file: u32) -> PathBuf {
        let (first, second) = self.levels;
        self.root.join(format!(
            "{:02X}/{:02X}/{file:08X}",
            file / second / second % first,
            file / second % second
        ))
    }

    /// `None` if the file is gone, or is not one of Squid's.
    pub fn read(&self, file: u32) -> anyhow::Result<Option<CacheFile>> {
        self.accept(file, disk::open(&self.path(file)).map(|opened| cache_file::read(&opened)))
    }

    /// The same for each of many.
    pub fn read_all(&self, files: &[u32]) -> Vec<anyhow::Result<Option<CacheFile>>> {
        let opened = disk::read_all(files, |&file| disk::open(&self.path(file)), cache_file::read);
        files.iter().zip(opened).map(|(&file, opened)| self.accept(file, opened)).collect()
    }

    fn accept(
        &self,
        file: u32,
        opened: io::Result<io::Result<Option<CacheFile>>>,
    ) -> anyhow::Result<Option<CacheFile>> {
        match opened.flatten() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.with_context(|| {
                format!("cannot read {}; run as Squid's user", self.path(file).display())
            }),
        }
    }

    /// The files in the nth second-level directory, or `None` past the last.
    pub fn files_in(&self, nth: u32) -> anyhow::Result<Option<Vec<u32>>> {
        let (first, second) = (nth / self.levels.1, nth % self.levels.1);
        let directory = self.root.join(format!("{first:02X}/{second:02X}"));
        (first < self.levels.0).then(|| numbered(&directory, 8..=8)).transpose()
    }

    /// Squid writes its journal anew when it restarts or rotates its logs.
    pub fn has_new_journal(&mut self) -> bool {
        let facts = self.root.join("swap.state").metadata().ok();
        let generation = facts.map(|facts| (facts.ino(), facts.created().ok()));
        std::mem::replace(&mut self.generation, generation) != generation
    }

    /// Whether Squid is reading its journal, and so does not know all of its files yet.
    pub fn is_rebuilding(&self) -> bool {
        self.root.join("swap.state.new").exists()
    }

    pub fn journal(&self) -> Journal {
        // While Squid starts up, it writes `swap.state.new`, and has not yet replaced `swap.state`.
        let files = ["swap.state.new", "swap.state"].map(|name| File::open(self.root.join(name)));
        let keys = files[1].is_ok().then(HashMap::default);
        let unread =
            files.into_iter().flatten().map(|file| (BufReader::new(file), false)).collect();
        Journal { unread, keys }
    }
}

/// `swap.state`: the files that Squid knows of. It leaves out those that are half written, awaiting
/// deletion, or forgotten in a crash.
#[derive(Default)]
pub struct Journal {
    /// The last is read first. Each has a flag for whether its heading has been read.
    unread: Vec<(BufReader<File>, bool)>,
    /// A part of each file's key, or `None` if the journal is not in the layout known here.
    keys: Option<HashMap<u32, KeyEnd>>,
}

type KeyEnd = [u8; 8];

fn key_end(bytes: &[u8]) -> KeyEnd {
    bytes.last_chunk().copied().unwrap_or_default()
}

/// No unit has such an id.
fn name_of(key_end: KeyEnd) -> Id {
    1 << 64 | Id::from(u64::from_be_bytes(key_end))
}

/// The name that the journal gives the file of a URL, or the marker of its variants.
pub fn name_of_url(url: &[u8]) -> Id {
    name_of(key_end(&key_of_get(url).to_be_bytes()))
}

impl Journal {
    const RECORD_BYTES: usize = 72;

    /// Reads some records. Returns whether any were left to read.
    pub fn read_on(&mut self) -> bool {
        let (Some((file, has_begun)), Some(keys)) = (self.unread.last_mut(), &mut self.keys) else {
            return false;
        };
        let mut record = [0; Self::RECORD_BYTES];
        for _ in 0..1024 {
            if file.read_exact(&mut record).is_err() {
                self.unread.pop();
                break;
            }
            let words = record.as_chunks().0;
            let number = u32::from_ne_bytes(words[1]);
            match (std::mem::replace(has_begun, true), record[0]) {
                (false, 3)
                    if (number, u32::from_ne_bytes(words[2])) == (2, Self::RECORD_BYTES as u32) => {
                }
                (false, _) => {
                    self.keys = None;
                    break;
                }
                (true, 1) => _ = keys.insert(number, key_end(&record[..68])),
                (true, _) => _ = keys.remove(&number),
            }
        }
        true
    }

    /// Whether Squid knows this file, and under this key if one is given.
    pub fn knows(&self, file: u32, store_key: Option<u128>) -> bool {
        self.keys.as_ref().is_none_or(|keys| {
            keys.get(&file).is_some_and(|&part| {
                store_key.is_none_or(|key| key_end(&key.to_be_bytes()) == part)
            })
        })
    }

    pub fn name_of(&self, file: u32) -> Option<Id> {
        self.keys.as_ref()?.get(&file).copied().map(name_of)
    }

    pub fn forget(&mut self, file: u32) {
        self.keys.iter_mut().for_each(|keys| _ = keys.remove(&file));
    }

    /// Whether Squid holds anything under this key.
    pub fn has_key(&self, store_key: u128) -> bool {
        self.keys
            .as_ref()
            .is_none_or(|keys| keys.values().any(|&part| part == key_end(&store_key.to_be_bytes())))
    }
}
