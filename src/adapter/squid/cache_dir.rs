//! A `ufs` or `aufs` cache directory. Paths are made from file numbers alone, never from URLs.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use foldhash::HashMap;

use crate::adapter::{Unit, hex};

/// Far more than a URL and its variant take.
const LONGEST_METADATA: usize = 128 << 10;

pub struct CacheDir {
    root: PathBuf,
    /// The numbers of first- and second-level directories.
    levels: (u32, u32),
    pub block_bytes: u64,
}

/// The entries whose names are hexadecimal numbers of one of these lengths.
fn numbered(
    directory: &Path,
    digits: std::ops::RangeInclusive<usize>,
) -> anyhow::Result<Vec<(u32, PathBuf)>> {
    let entries = fs::read_dir(directory)
        .with_context(|| format!("cannot list {}; run as Squid's user", directory.display()))?;
    let number = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let number = hex(name.as_encoded_bytes()).filter(|_| digits.contains(&name.len()))?;
        Some((number as u32, entry.path()))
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
        Ok(Self { root: root.into(), levels: (first, second), block_bytes })
    }

    fn path(&self, file: u32) -> PathBuf {
        let (first, second) = self.levels;
        self.root.join(format!(
            "{:02X}/{:02X}/{file:08X}",
            file / second / second % first,
            file / second % second
        ))
    }

    pub fn size_of(&self, file: u32) -> Option<u64> {
        Some(self.path(file).metadata().ok()?.len())
    }

    /// Squid's key for the object in a file, and the object.
    pub fn read(&self, file: u32) -> Option<(u128, Unit)> {
        read_file(&self.path(file)).ok()?
    }

    /// Every object that Squid knows of.
    pub fn scan(&self) -> anyhow::Result<Vec<(u32, Unit)>> {
        let (journal, mut units) = (self.journal(), Vec::new());
        for (_, first) in numbered(&self.root, 2..=4)? {
            for (_, second) in numbered(&first, 2..=4)? {
                for (file, path) in numbered(&second, 8..=8)? {
                    let read = match read_file(&path) {
                        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                        read => read.with_context(|| {
                            format!("cannot read {}; run as Squid's user", path.display())
                        })?,
                    };
                    let is_known = |(key, _): &(u128, Unit)| {
                        journal.as_ref().is_none_or(|keys| keys.get(&file) == Some(key))
                    };
                    units.extend(read.filter(is_known).map(|(_, unit)| (file, unit)));
                }
            }
        }
        Ok(units)
    }

    /// The key in each file, by `swap.state`, or `None` if that is not in the layout known here.
    ///
    /// It leaves out files that are half written, awaiting deletion, or forgotten in a crash.
    fn journal(&self) -> Option<HashMap<u32, u128>> {
        const RECORD_BYTES: usize = 72;
        let mut keys = HashMap::default();
        // While Squid starts up, it writes to the second and has not yet replaced the first.
        let files = [File::open(self.root.join("swap.state")).ok()?].into_iter();
        for file in files.chain(File::open(self.root.join("swap.state.new"))) {
            let (mut file, mut record) = (BufReader::new(file), [0; RECORD_BYTES]);
            let word = |record: &[u8], at: usize| {
                record[at..].first_chunk().copied().map(u32::from_ne_bytes)
            };
            file.read_exact(&mut record).ok()?;
            if (record[0], word(&record, 4), word(&record, 8))
                != (3, Some(2), Some(RECORD_BYTES as u32))
            {
                return None;
            }
            while file.read_exact(&mut record).is_ok() {
                let (number, key) =
                    (word(&record, 4)?, u128::from_be_bytes(*record[52..].first_chunk()?));
                match record[0] {
                    1 => keys.insert(number, key),
                    _ => keys.remove(&number),
                };
            }
        }
        Some(keys)
    }
}

fn read_file(path: &Path) -> io::Result<Option<(u128, Unit)>> {
    let (file, mut head) = (File::open(path)?, Vec::with_capacity(1024));
    (&file).take(1024).read_to_end(&mut head)?;
    let rest = metadata_bytes(&head).unwrap_or(0).saturating_sub(head.len());
    (&file).take(rest as u64).read_to_end(&mut head)?;
    let facts = file.metadata()?;
    let time_ms = facts
        .modified()?
        .duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |time| time.as_millis() as u64);
    Ok(parse_cache_file(&head)
        .map(|(key, unit)| (key, Unit { size_bytes: facts.len(), time_ms, ..unit })))
}

fn metadata_bytes(head: &[u8]) -> Option<usize> {
    let length = u32::from_ne_bytes(*head.strip_prefix(&[3])?.first_chunk()?) as usize;
    (length <= LONGEST_METADATA).then_some(length)
}

/// Reads the metadata that opens a cache file: byte 3, its own length, then fields of a one-byte type,
/// a length and a value. Returns Squid's key, and a unit with its URL and variant.
pub fn parse_cache_file(head: &[u8]) -> Option<(u128, Unit)> {
    let mut fields = head.get(5..metadata_bytes(head)?)?;
    let (mut key, mut url, mut variant) = (None, None, None);
    while let Some((&kind, rest)) = fields.split_first() {
        let (length, rest) = rest.split_first_chunk()?;
        let value;
        (value, fields) = rest.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
        let text = value.strip_suffix(b"\0").unwrap_or(value);
        match kind {
            3 => key = Some(u128::from_be_bytes(value.try_into().ok()?)),
            4 => url = Some(Bytes::copy_from_slice(text)),
            8 => variant = Some(text.into()),
            _ => {}
        }
    }
    Some((key?, Unit { key: url?, variant, ..Unit::default() }))
}
