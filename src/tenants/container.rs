//! The envelope of every file in a data directory.
//!
//! Eight bytes of magic, a version and its complement, a body in postcard's encoding, and a CRC-32 of
//! the body. Numbers are 32 bits, little-endian. The complement tells a newer file from a damaged one.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use serde::{Serialize, de::DeserializeOwned};

use crate::base::stored;

const HEAD_BYTES: u64 = 16;

#[derive(Debug, Clone, Copy)]
pub struct Format {
    magic: &'static [u8; 8],
    version: u32,
    pub extension: &'static str,
}

pub const DEFINITION: Format = Format { magic: b"EVICTDDF", version: 4, extension: "def" };
pub const SNAPSHOT: Format = Format { magic: b"EVICTDSN", version: 5, extension: "snap" };
pub const ARRIVAL: Format = Format { magic: b"EVICTDAR", version: 3, extension: "arrival" };
pub const FLEET: Format = Format { magic: b"EVICTDFL", version: 3, extension: "fleet" };

#[derive(Debug)]
pub enum FormatError {
    Newer(u32),
    Damaged(&'static str),
    Io(io::Error),
}

impl From<io::Error> for FormatError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Damaged("it is cut short"),
            _ => Self::Io(error),
        }
    }
}

struct Checksummed<W>(W, crc32fast::Hasher);

impl<W: Write> Write for Checksummed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&count| self.1.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Format {
    pub fn write(self, mut output: impl Write, body: &impl Serialize) -> io::Result<()> {
        let versions = [self.version, !self.version].map(u32::to_le_bytes);
        output.write_all(&[self.magic, versions.as_flattened()].concat())?;
        let mut buffered =
            BufWriter::with_capacity(256 << 10, Checksummed(output, crc32fast::Hasher::new()));
        // postcard hides the cause of a failed write. Flushing afterwards fails again, with the real cause.
        let encoded = postcard::to_io(body, &mut buffered).map(drop);
        let Checksummed(mut output, checksum) = buffered.into_inner()?;
        encoded.map_err(|_| {
            output.write_all(&[0; 1 << 16]).err().unwrap_or(io::Error::other("encoding failed"))
        })?;
        output.write_all(&checksum.finalize().to_le_bytes())
    }

    /// Reads the file twice, to check it and to decode it, so that it is never in memory whole.
    pub fn read<T: DeserializeOwned>(self, mut input: impl Read + Seek) -> Result<T, FormatError> {
        let (mut magic, mut numbers) = ([0; 8], [[0; 4]; 2]);
        input.read_exact(&mut magic)?;
        if magic != *self.magic {
            return Err(FormatError::Damaged("its magic is wrong"));
        }
        input.read_exact(numbers.as_flattened_mut())?;
        let [version, complement] = numbers.map(u32::from_le_bytes);
        if version != !complement || version == 0 {
            return Err(FormatError::Damaged("its version is garbled"));
        } else if version > self.version {
            return Err(FormatError::Newer(version));
        }
        let body_bytes = input.seek(SeekFrom::End(0))?.saturating_sub(HEAD_BYTES + 4);
        let (mut summed, mut checksum) =
            (Checksummed(io::sink(), crc32fast::Hasher::new()), [0; 4]);
        input.seek(SeekFrom::Start(HEAD_BYTES))?;
        io::copy(&mut input.by_ref().take(body_bytes), &mut summed)?;
        input.read_exact(&mut checksum)?;
        if u32::from_le_bytes(checksum) != summed.1.finalize() {
            return Err(FormatError::Damaged("its checksum is wrong"));
        }
        input.seek(SeekFrom::Start(HEAD_BYTES))?;
        stored::decode(stored::Metered(input.take(body_bytes)), version).map_err(|_| {
            stored::take_too_new()
                .map_or(FormatError::Damaged("its contents make no sense"), FormatError::Newer)
        })
    }
}
