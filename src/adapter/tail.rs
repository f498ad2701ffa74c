//! Follows a log file across rotation and truncation.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Context;
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    fs::inotify::{self, CreateFlags, WatchFlags},
};

/// Also the longest line. A longer one comes out in pieces, which fail to parse.
const CHUNK_BYTES: usize = 128 << 10;
/// What is read again before each chunk, to see that the file is still the same one.
const OVERLAP_BYTES: usize = 64;

pub fn inotify() -> rustix::io::Result<OwnedFd> {
    inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)
}

/// Sleeps for `pause`, or until one of these can be read.
pub fn wait_readable(sources: &[&impl AsFd], pause: Duration) {
    let mut sources: Vec<_> =
        sources.iter().map(|source| PollFd::new(source, PollFlags::IN)).collect();
    // A signal only ends the sleep early.
    let _ = rustix::event::poll(&mut sources, Some(&Timespec::try_from(pause).unwrap_or_default()));
}

pub struct Tail {
    path: PathBuf,
    file: File,
    offset: u64,
    /// The bytes just before `offset`.
    overlap: Vec<u8>,
    buffer: Vec<u8>,
    consumed: usize,
    chunk: Vec<u8>,
    /// Reports a write, while that is waited for.
    writes: Option<OwnedFd>,
    /// Lines may have been lost to a truncation.
    pub was_truncated: bool,
}

impl Tail {
    /// Starts at the end of the file.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::open(path).map_err(|error| {
            let fix = match error.kind() {
                io::ErrorKind::PermissionDenied => "run as a user that may read it",
                _ => "add the lines from --print-config and reload the proxy, or correct the path",
            };
            anyhow::anyhow!("cannot read {}: {error}; {fix}", path.display())
        })?;
        let offset = file.metadata()?.len();
        let (overlap, buffer, chunk) =
            (Vec::new(), Vec::new(), vec![0; OVERLAP_BYTES + CHUNK_BYTES]);
        Ok(Self {
            path: path.into(),
            file,
            offset,
            overlap,
            buffer,
            consumed: 0,
            chunk,
            writes: None,
            was_truncated: false,
        })
    }

    /// The last whole lines of a file, oldest first.
    pub fn last_lines(path: &Path) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut tail = Self::open(path)?;
        tail.offset = tail.offset.saturating_sub(CHUNK_BYTES as u64);
        let is_cut = tail.offset > 0;
        tail.fill()?;
        Ok(std::iter::from_fn(|| tail.next_line().map(<[u8]>::to_vec))
            .skip(is_cut.into())
            .collect())
    }

    /// The next whole line that has been read, without taking it.
    pub fn peek(&self) -> Option<&[u8]> {
        let rest = &self.buffer[self.consumed..];
        let end =
            memchr::memchr(b'\n', rest).or((rest.len() >= CHUNK_BYTES).then(|| rest.len() - 1))?;
        Some(&rest[..end])
    }

    /// The last whole line that has been read.
    pub fn last(&self) -> Option<&[u8]> {
        self.buffer[self.consumed..].rsplit(|&byte| byte == b'\n').nth(1)
    }

    /// Takes the next whole line that has been read.
    pub fn next_line(&mut self) -> Option<&[u8]> {
        let start = self.consumed;
        self.consumed += self.peek()?.len() + 1;
        Some(&self.buffer[start..self.consumed - 1])
    }

    /// Reads a chunk. Returns whether more may be waiting.
    pub fn fill(&mut self) -> anyhow::Result<bool> {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        self.read().with_context(|| format!("cannot read {}", self.path.display()))
    }

    /// Sleeps for `pause`, or until the file is written to.
    pub fn wait(&mut self, pause: Duration) {
        self.writes = self.writes.take().or_else(|| inotify().ok());
        let Some(writes) = &self.writes else { return std::thread::sleep(pause) };
        while rustix::io::read(writes, &mut [0; 256]).is_ok() {}
        // Once only, so that a busy proxy pays nothing for it. Without the watch, this just sleeps.
        let _ = inotify::add_watch(writes, &self.path, WatchFlags::MODIFY | WatchFlags::ONESHOT);
        if self.file.metadata().is_ok_and(|facts| facts.len() <= self.offset) {
            wait_readable(&[writes], pause);
        }
    }

    /// Waits a moment for a line that `find` makes something of.
    pub fn wait_for<T>(
        &mut self,
        mut find: impl FnMut(&[u8]) -> Option<T>,
    ) -> anyhow::Result<Option<T>> {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(2) {
            let has_more = self.fill()?;
            while let Some(line) = self.next_line() {
                if let Some(found) = find(line) {
                    return Ok(Some(found));
                }
            }
            std::thread::sleep(Duration::from_millis(if has_more { 0 } else { 10 }));
        }
        Ok(None)
    }

    fn read(&mut self) -> io::Result<bool> {
        // This is looked up before reading: once the writer has moved on, one more read gets the
        // rest of the old file.
        let successor = self.successor();
        let known = self.overlap.len();
        let count = self.file.read_at(&mut self.chunk, self.offset - known as u64)?;
        let is_shorter = count == 0 && self.file.metadata()?.len() < self.offset;
        if is_shorter || !self.chunk[..count].starts_with(&self.overlap) {
            self.was_truncated = true;
            self.restart();
            return Ok(true);
        }
        self.buffer.extend_from_slice(&self.chunk[known..count]);
        self.offset += (count - known) as u64;
        self.overlap = self.chunk[count.saturating_sub(OVERLAP_BYTES)..count].to_vec();
        if count == known
            && let Some(file) = successor
        {
            self.file = file;
            self.restart();
            return Ok(true);
        }
        Ok(count == self.chunk.len())
    }

    /// The file that has taken this one's name, once something is written to it.
    fn successor(&self) -> Option<File> {
        let (named, open) = (self.path.metadata().ok()?, self.file.metadata().ok()?);
        let is_other = (named.dev(), named.ino()) != (open.dev(), open.ino());
        (is_other && named.len() > 0).then(|| File::open(&self.path).ok())?
    }

    fn restart(&mut self) {
        self.buffer.truncate(memchr::memrchr(b'\n', &self.buffer).map_or(0, |at| at + 1));
        self.overlap.clear();
        self.offset = 0;
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, io::Write};

    use super::*;

    fn drain(tail: &mut Tail) -> String {
        let mut lines = Vec::new();
        for _ in 0..4 {
            tail.fill().unwrap();
            while let Some(line) = tail.next_line() {
                lines.push(String::from_utf8_lossy(line).into_owned());
            }
        }
        lines.join(" ")
    }

    #[test]
    fn it_follows_partial_lines_rotation_and_truncation() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("log");
        let mut old = File::options().create(true).append(true).open(&path).unwrap();
        old.write_all(b"before\n").unwrap();
        let mut tail = Tail::open(&path).unwrap();

        old.write_all(b"one\ntw").unwrap();
        assert_eq!(drain(&mut tail), "one");

        // Renamed and recreated, while the writer has not noticed yet.
        fs::rename(&path, directory.path().join("log.1")).unwrap();
        fs::write(&path, "").unwrap();
        assert_eq!(drain(&mut tail), "");
        old.write_all(b"o\nthree\n").unwrap();
        fs::write(&path, "four\n").unwrap();
        assert_eq!(drain(&mut tail), "two three four");
        assert!(!tail.was_truncated);

        // Truncated, and grown past the old offset before anyone looked.
        fs::write(&path, "five\nsix\n").unwrap();
        assert_eq!(drain(&mut tail), "five six");
        assert!(tail.was_truncated);
    }
}
