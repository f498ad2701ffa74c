//! Opens a file or standard input, and undoes its compression and encoding, going by content alone.

mod lines;
mod members;

use std::{
    fs::File,
    io::{self, Cursor, Read},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub use lines::{Lines, MAX_LINE_BYTES, TextLine};
pub use members::{Member, Members};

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

/// Transcodes UTF-16, with or without its mark, and drops a UTF-8 mark. Other bytes pass untouched.
pub fn decode(head: &[u8], input: Input) -> Input {
    let is_wide = |high: usize| {
        let pairs = &head.as_chunks::<2>().0[..head.len().min(64) / 2];
        let is_ascii = |pair: &&[u8; 2]| pair[high] == 0 && pair[1 - high] >= b'\t';
        pairs.len() >= 4 && pairs.iter().filter(is_ascii).count() * 10 >= pairs.len() * 9
    };
    let unmarked = [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(high, _)| is_wide(high));
    let mut builder = DecodeReaderBytesBuilder::new();
    builder.encoding(unmarked.map(|(_, encoding)| encoding)).utf8_passthru(true).strip_bom(true);
    Box::new(builder.bom_override(true).build(input))
}
