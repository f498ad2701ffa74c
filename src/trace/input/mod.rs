//! Opens a file or standard input, and undoes its compression and encoding, going by content alone.

pub mod json_array;
mod lines;
mod log_files;

use std::{
    fs::File,
    io::{self, Cursor, Read},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use encoding_rs_io::DecodeReaderBytesBuilder;

pub use lines::{Lines, MAX_LINE_BYTES, TextLine};
pub use log_files::{LogFile, LogFiles};

pub type Input = Box<dyn Read + Send>;

/// Formats are detected from this much.
pub const HEAD_BYTES: usize = 64 << 10;

struct Counted(Input, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Gives an error that was met while looking ahead, once the reader gets there.
struct Failed(Option<io::Error>);

impl Read for Failed {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.0.take().map_or(Ok(0), Err)
    }
}

/// A file that is open only while it is being read.
struct Reopened {
    path: PathBuf,
    inode: u64,
    offset: u64,
}

impl Read for Reopened {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let file = File::open(&self.path)?;
        if file.metadata()?.ino() != self.inode {
            return Err(io::Error::other("it was replaced while it was being read"));
        }
        let count = file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// Returns the first bytes, and an input that still has them.
pub fn peek(mut input: Input, bytes: usize) -> io::Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    let failure = match input.by_ref().take(bytes as u64).read_to_end(&mut head) {
        Err(error) if head.is_empty() => return Err(error),
        result => Failed(result.err()),
    };
    Ok((head.clone(), Box::new(Cursor::new(head).chain(failure).chain(input))))
}

/// `-` is standard input. `progress` counts the bytes read, before decompression.
fn open(path: &Path, progress: Arc<AtomicU64>) -> io::Result<Input> {
    let raw: Input = if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    decompress(Box::new(Counted(raw, progress)))
}

fn open_sparingly(path: &Path, progress: Arc<AtomicU64>) -> io::Result<Input> {
    let raw = Reopened { path: path.into(), inode: path.metadata()?.ino(), offset: 0 };
    decompress(Box::new(Counted(Box::new(raw), progress)))
}

fn decompress(input: Input) -> io::Result<Input> {
    let (magic, input) = peek(input, 6)?;
    match magic[..] {
        [0x1F, 0x8B, 0x08, ..] => Ok(Box::new(flate2::read::MultiGzDecoder::new(input))),
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50, 0x2A, 0x4D, 0x18, ..] => {
            Ok(Box::new(zstd::Decoder::new(input)?))
        }
        [b'B', b'Z', b'h', _, b'1', b'A'] | [b'B', b'Z', b'h', _, 0x17, 0x72] => {
            Ok(Box::new(bzip2::read::MultiBzDecoder::new(input)))
        }
        [0xFD, b'7', b'z', b'X', b'Z', 0] => {
            Ok(Box::new(lzma_rust2::XzReader::new(io::BufReader::new(input), true)))
        }
        _ => Ok(input),
    }
}

/// Transcodes UTF-16 that has its mark, and drops a UTF-8 mark. Other bytes pass untouched.
pub fn decode(input: Input) -> Input {
    Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input))
}
