//! From paths to the logs that they hold: folders are walked, and archives are taken apart.
//!
//! Logs that overlap in time are read side by side, which a compressed archive does not allow. So its
//! members are packed again, each by itself, in memory.

use std::{
    cell::Cell,
    fs::File,
    io::{self, Cursor, Read, Seek},
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
};

use super::{Input, decompress, open, open_sparingly, peek};
use crate::trace::TraceError;

const MAX_MEMBERS: usize = 100_000;
const MAX_FOLDER_DEPTH: usize = 8;
const MAX_ARCHIVE_DEPTH: usize = 3;
const MAX_HELD_BYTES: usize = 1 << 30;
const MAX_MEMBER_BYTES: u64 = 64 << 30;
const TAR_MAGIC_AT: usize = 257;
const MAX_TAR_HEADER_BYTES: u64 = 1 << 20;

/// The `tar` crate reads an entry's long name whole, however long it claims to be.
struct LimitedReader<'a> {
    input: Input,
    allowed_bytes: &'a Cell<u64>,
}

impl Read for LimitedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let left = self.allowed_bytes.get().checked_sub(count as u64);
        self.allowed_bytes.set(left.ok_or_else(|| {
            refusal("it is a tar archive with over 1 MiB of names for one entry")
        })?);
        Ok(count)
    }
}

enum Place {
    Disk,
    Memory(Arc<[u8]>),
    /// A pipe, which can be read only once.
    Pipe(Option<Input>),
}

/// One log.
pub struct LogFile {
    pub path: PathBuf,
    /// It was not named, but found in a folder or an archive.
    pub was_found: bool,
    /// Whether it stays open between reads.
    pub holds_descriptor: bool,
    place: Place,
}

impl LogFile {
    pub fn is_pipe(&self) -> bool {
        matches!(self.place, Place::Pipe(_))
    }

    pub fn open(&mut self, progress: Arc<AtomicU64>) -> io::Result<Input> {
        match &mut self.place {
            Place::Disk if self.holds_descriptor => open(&self.path, progress),
            Place::Disk => open_sparingly(&self.path, progress),
            Place::Memory(packed) => unpack(packed),
            Place::Pipe(input) => Ok(input.take().unwrap_or_else(|| Box::new(io::empty()))),
        }
    }
}

#[derive(Default)]
pub struct LogFiles {
    pub logs: Vec<LogFile>,
    /// Archives that end too soon.
    pub cut_short: Vec<PathBuf>,
    held_bytes: usize,
}

/// Undoes our packing, and then the member's own compression.
fn unpack(packed: &Arc<[u8]>) -> io::Result<Input> {
    decompress(Box::new(zstd::Decoder::new(Cursor::new(packed.clone()))?))
}

fn refusal(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn is_hidden(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn is_zip(head: &[u8]) -> bool {
    head.starts_with(b"PK\x03\x04") || head.starts_with(b"PK\x05\x06")
}

impl LogFiles {
    pub fn add_path(
        &mut self,
        path: &Path,
        depth: usize,
        progress: &Arc<AtomicU64>,
    ) -> Result<(), TraceError> {
        let failed = |cause| TraceError::Io { path: path.into(), cause };
        if path == "-" || !path.is_dir() {
            return self.add_file(path, depth > 0, progress).map_err(failed);
        } else if depth == MAX_FOLDER_DEPTH {
            return Err(failed(refusal(
                "folders are nested over 8 deep; name the one with the logs",
            )));
        }
        let mut entries =
            path.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(failed)?;
        entries.sort_by_key(|entry| entry.file_name());
        for entry in entries.iter().filter(|entry| !is_hidden(&entry.path())) {
            // A link to a folder could lead in a circle, and a pipe could wait for ever.
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) || entry.path().is_file() {
                self.add_path(&entry.path(), depth + 1, progress)?;
            }
        }
        Ok(())
    }

    fn add_file(
        &mut self,
        path: &Path,
        was_found: bool,
        progress: &Arc<AtomicU64>,
    ) -> io::Result<()> {
        let is_pipe = path == "-" || !path.metadata()?.is_file();
        let mut magic = [0; 4];
        if !is_pipe && File::open(path)?.read_exact(&mut magic).is_ok() && is_zip(&magic) {
            return self.add_zip(path, File::open(path)?, 0);
        }
        let input = open(path, if is_pipe { progress.clone() } else { Arc::default() })?;
        let Some(input) = self.unless_archive(path, input, 0)? else { return Ok(()) };
        self.push(path, was_found, if is_pipe { Place::Pipe(Some(input)) } else { Place::Disk })
    }

    #[cfg(feature = "unstable-internals")]
    pub fn add_bytes(&mut self, path: &Path, bytes: Vec<u8>) -> io::Result<()> {
        let input = self.unless_archive(path, decompress(Box::new(Cursor::new(bytes)))?, 0)?;
        input.map_or(Ok(()), |input| self.push(path, false, Place::Pipe(Some(input))))
    }

    /// Takes an archive apart, and gives anything else back.
    fn unless_archive(
        &mut self,
        path: &Path,
        input: Input,
        depth: usize,
    ) -> io::Result<Option<Input>> {
        let (head, input) = peek(input, TAR_MAGIC_AT + 5)?;
        let is_tar = head.get(TAR_MAGIC_AT..) == Some(b"ustar") && head.contains(&0);
        let added = match (is_tar, is_zip(&head)) {
            (false, false) => return Ok(Some(input)),
            _ if depth == MAX_ARCHIVE_DEPTH => {
                Err(refusal("archives are nested over 3 deep; unpack it"))
            }
            (true, _) => self.add_tar(path, input, depth),
            _ => {
                let mut bytes = Vec::new();
                input.take(MAX_HELD_BYTES as u64).read_to_end(&mut bytes)?;
                self.add_zip(path, Cursor::new(bytes), depth)
            }
        };
        match added {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                self.cut_short.push(path.into())
            }
            added => added?,
        }
        Ok(None)
    }

    fn add_tar(&mut self, path: &Path, input: Input, depth: usize) -> io::Result<()> {
        let allowed_bytes = Cell::new(MAX_TAR_HEADER_BYTES);
        for entry in
            tar::Archive::new(LimitedReader { input, allowed_bytes: &allowed_bytes }).entries()?
        {
            let mut entry = entry?;
            allowed_bytes.set(u64::MAX);
            if entry.header().entry_type().is_file() {
                let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
                self.add_packed(path, &name, &mut entry, depth)?;
            }
            io::copy(&mut entry, &mut io::sink())?;
            allowed_bytes.set(MAX_TAR_HEADER_BYTES);
        }
        Ok(())
    }

    fn add_zip(&mut self, path: &Path, input: impl Read + Seek, depth: usize) -> io::Result<()> {
        let unusable = |error: zip::result::ZipError| {
            refusal(&format!("it is a zip archive that cannot be read ({error}); unpack it first"))
        };
        let mut archive = zip::ZipArchive::new(input).map_err(unusable)?;
        if ["[Content_Types].xml", "mimetype"]
            .iter()
            .any(|name| archive.index_for_name(name).is_some())
        {
            return Err(refusal("it is a spreadsheet or a document; save it as CSV"));
        }
        for at in 0..archive.len() {
            let entry = archive.by_index(at).map_err(unusable)?;
            if entry.is_file() {
                let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
                self.add_packed(path, &name, entry, depth)?;
            }
        }
        Ok(())
    }

    fn add_packed(
        &mut self,
        archive: &Path,
        name: &str,
        entry: impl Read,
        depth: usize,
    ) -> io::Result<()> {
        // The name is only ever shown.
        let path = archive.join(
            name.trim_start_matches("./").trim_start_matches('/').replace(char::is_control, "?"),
        );
        if is_hidden(&path) {
            return Ok(());
        }
        let (packed, ended) = self.pack(entry)?;
        if self.unless_archive(&path, unpack(&packed)?, depth + 1)?.is_some() {
            self.held_bytes += packed.len();
            self.push(&path, true, Place::Memory(packed))?;
        }
        ended
    }

    /// All that could be read, and why reading stopped if it stopped too soon.
    fn pack(&self, mut input: impl Read) -> io::Result<(Arc<[u8]>, io::Result<()>)> {
        let (mut encoder, mut total) = (zstd::Encoder::new(Vec::new(), 1)?, 0);
        let ended = loop {
            match io::copy(&mut input.by_ref().take(16 << 20), &mut encoder) {
                Ok(0) => break Ok(()),
                Ok(count) => total += count,
                Err(error) => break Err(error),
            }
            if total > MAX_MEMBER_BYTES
                || self.held_bytes + encoder.get_ref().len() > MAX_HELD_BYTES
            {
                return Err(refusal(
                    "archives may hold 1 GiB of logs once compressed, and 64 GiB in one; unpack it",
                ));
            }
        };
        Ok((encoder.finish()?.into(), ended))
    }

    fn push(&mut self, path: &Path, was_found: bool, place: Place) -> io::Result<()> {
        if self.logs.len() == MAX_MEMBERS {
            return Err(refusal("there are over 100,000 files; name fewer"));
        }
        self.logs.push(LogFile { path: path.into(), was_found, holds_descriptor: true, place });
        Ok(())
    }
}
