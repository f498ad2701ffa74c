//! Follows a log file across rotation and truncation.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::Context;

/// Also the longest line. A longer one comes out in pieces, which fail to parse.
const CHUNK_BYTES: usize = 128 << 10;
/// What is read again before each chunk, to see that the file is still the same one.
const OVERLAP_BYTES: usize = 64;

pub struct Tail {
    path: PathBuf,
    file: File,
    offset: u64,
    /// The bytes just before `offset`.
    overlap: Vec<u8>,
    buffer: Vec<u8>,
    consumed: usize,
    chunk: Vec<u8>,
    /// Lines may have been lost to a truncation.
    pub was_truncated: bool,
}

impl Tail {
    /// Starts at the end of the file.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let context = || format!("cannot read {}; see --print-config", path.display());
        let file = File::open(path).with_context(context)?;
        let offset = file.metadata().with_context(context)?.len();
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
            was_truncated: false,
        })
    }

    /// The last whole line of a file.
    pub fn last_line(path: &Path) -> anyhow::Result<Option<Vec<u8>>> {
        let mut tail = Self::open(path)?;
        tail.offset = tail.offset.saturating_sub(CHUNK_BYTES as u64);
        tail.fill()?;
        Ok(tail.last().map(<[u8]>::to_vec))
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

    /// Waits a moment for a line that contains `text`.
    pub fn wait_for(&mut self, text: &str) -> anyhow::Result<Option<Vec<u8>>> {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(2) {
            let has_more = self.fill()?;
            while let Some(line) = self.next_line() {
                if memchr::memmem::find(line, text.as_bytes()).is_some() {
                    return Ok(Some(line.to_vec()));
                }
            }
            std::thread::sleep(Duration::from_millis(if has_more { 0 } else { 10 }));
        }
        Ok(None)
    }

    fn read(&mut self) -> io::Result<bool> {
        // Asked first: once the writer has moved on, one more read gets all that the old file will hold.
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
        if let Some(file) = successor.filter(|_| count == known) {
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
