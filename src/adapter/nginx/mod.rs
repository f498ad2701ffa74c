//! nginx: demand from an access log, residency from the cache directory, eviction by deleting files.
//!
//! A file's name is the MD5 of its key, so no URL can name a file outside the directory.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use md5::{Digest, Md5};

use super::{Feed, Finding, Id, Proxy, Purged, Unit, hex, tail::Tail, unescape};
use crate::{
    cache::{MAX_KEY_BYTES, Outcome},
    trace::feeds,
};

pub struct Nginx {
    access_log: PathBuf,
    cache_dir: PathBuf,
    /// How many digits name each level of subdirectories.
    levels: Vec<u8>,
    accesses: Option<Tail>,
}

fn id_of(key: &[u8]) -> Id {
    u128::from_be_bytes(Md5::digest(key).into())
}

fn unit(key: Bytes, file: &fs::Metadata) -> Unit {
    let time_ms = file.mtime().saturating_mul(1000).saturating_add(file.mtime_nsec() / 1_000_000);
    Unit { key, size_bytes: file.len(), time_ms: time_ms.try_into().unwrap_or(0), variant: None }
}

/// A cache file has a binary header of a few hundred bytes, and then the line `KEY: ...`.
fn read_file(path: &Path) -> io::Result<Option<Unit>> {
    let (file, mut head) = (File::open(path)?, Vec::new());
    for more in [2048, MAX_KEY_BYTES as u64] {
        (&file).take(more).read_to_end(&mut head)?;
        let line = memchr::memmem::find(&head, b"\nKEY: ").map(|at| &head[at + 6..]);
        if let Some(key) = line.and_then(|line| Some(&line[..memchr::memchr(b'\n', line)?])) {
            return Ok(Some(unit(Bytes::copy_from_slice(key), &file.metadata()?)));
        }
    }
    Ok(None)
}

impl Nginx {
    pub fn new(access_log: PathBuf, cache_dir: PathBuf, levels: Vec<u8>) -> Self {
        Self { access_log, cache_dir, levels, accesses: None }
    }

    fn path(&self, id: Id) -> PathBuf {
        let (name, mut path) = (format!("{id:032x}"), self.cache_dir.clone());
        let mut end = name.len();
        for &digits in &self.levels {
            path.push(&name[end - usize::from(digits)..end]);
            end -= usize::from(digits);
        }
        path.join(name)
    }

    /// No log field says whether a miss was stored, so this looks. Returns whether it was.
    fn look_up(&self, key: &Bytes, feed: &mut Feed) -> bool {
        let id = id_of(key);
        let Ok(file) = self.path(id).symlink_metadata() else {
            feed.released(id);
            return false;
        };
        let unit = unit(key.clone(), &file);
        if feed.ledger.get(id) == Some(&unit) {
            // A miss that left the file alone was stored as another variant, which only a scan finds.
            feed.is_in_doubt = true;
        } else {
            feed.stored(id, unit);
        }
        true
    }

    /// Calls `each` with every cache file, until it returns false. Links are not followed.
    fn walk(
        directory: &Path,
        depth: u8,
        each: &mut dyn FnMut(Id, &Path) -> io::Result<bool>,
    ) -> anyhow::Result<bool> {
        let context =
            |path: &Path| format!("cannot read {}; run as nginx's worker user", path.display());
        for entry in fs::read_dir(directory).with_context(|| context(directory))?.flatten() {
            let (name, path) = (entry.file_name(), entry.path());
            let goes_on = match (hex(name.as_encoded_bytes()), name.len(), entry.file_type()) {
                (Some(_), 1 | 2, Ok(kind)) if kind.is_dir() && depth < 3 => {
                    Self::walk(&path, depth + 1, each)?
                }
                (Some(id), 32, Ok(kind)) if kind.is_file() => match each(id, &path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                    result => result.with_context(|| context(&path))?,
                },
                _ => true,
            };
            if !goes_on {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn check_files(&self) -> anyhow::Result<()> {
        let mut sample = Vec::new();
        Self::walk(&self.cache_dir, 0, &mut |id, path| {
            sample.extend(read_file(path)?.map(|unit| (self.path(id) == path, unit.key)));
            Ok(sample.len() < 100)
        })?;
        ensure!(
            sample.iter().all(|(is_placed, _)| *is_placed),
            "files are not where --levels says; give the levels of proxy_cache_path"
        );
        let is_foreign = |key: &Bytes| key.starts_with(b"http://") || key.starts_with(b"https://");
        ensure!(
            !sample.iter().any(|(_, key)| is_foreign(key)),
            "keys have a scheme, so they differ from the log's; set `proxy_cache_key $host$request_uri`"
        );
        rustix::fs::access(&self.cache_dir, rustix::fs::Access::WRITE_OK)
            .context("files cannot be deleted; run as nginx's worker user")
    }

    fn check_log(&self) -> anyhow::Result<()> {
        let line = Tail::last_line(&self.access_log)?
            .context("--access-log is empty; send nginx a request, and check again")?;
        feeds::nginx(&line)
            .map(drop)
            .context("its format is not the adapter's; use the log_format line from --print-config")
    }
}

impl Proxy for Nginx {
    fn config(&self, capacity_bytes: u64) -> String {
        let levels: Vec<_> = self.levels.iter().map(u8::to_string).collect();
        format!(
            include_str!("nginx.conf"),
            cache_dir = self.cache_dir.display(),
            levels = levels.join(":"),
            // A megabyte holds 8,000 keys. This is for objects of 8 KiB, and as many deleted ones.
            zone_mib = (capacity_bytes >> 25).max(16),
            format = feeds::NGINX_FORMAT,
            access_log = self.access_log.display(),
        )
    }

    fn check(&mut self, _capacity_bytes: u64) -> Vec<Finding> {
        vec![
            Finding::of("access log", self.check_log()),
            Finding::of("cache directory", self.check_files()),
        ]
    }

    fn open(&mut self) -> anyhow::Result<u64> {
        self.accesses = Some(Tail::open(&self.access_log)?);
        self.check_files()?;
        Ok(rustix::fs::statvfs(&self.cache_dir)?.f_frsize)
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let mut accesses = self.accesses.take().context("nginx's log is not open")?;
        let has_more = accesses.fill()?;
        while let Some(text) = accesses.next_line() {
            let Some(mut served) = feed.count(feeds::nginx(text)) else { continue };
            let key = unescape(served.line.url);
            if served.outcome == Some(Outcome::Miss) && !self.look_up(&key, feed) {
                served.outcome = Some(Outcome::Uncacheable);
            }
            feed.access(&served, key);
        }
        feed.is_in_doubt |= std::mem::take(&mut accesses.was_truncated);
        self.accesses = Some(accesses);
        Ok(has_more)
    }

    fn scan(&mut self) -> anyhow::Result<Option<Vec<(Id, Unit)>>> {
        let mut units = Vec::new();
        Self::walk(&self.cache_dir, 0, &mut |id, path| {
            units.extend(read_file(path)?.map(|unit| (id, unit)));
            Ok(true)
        })?;
        Ok(Some(units))
    }

    fn purge(&mut self, units: &[(Id, &Unit)]) -> Vec<Purged> {
        let delete = |&(id, _): &(Id, &Unit)| match fs::remove_file(self.path(id)) {
            Ok(()) => Purged::Removed,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Purged::Absent,
            Err(_) => Purged::Refused,
        };
        units.iter().map(delete).collect()
    }

    fn total_bytes(&mut self) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
