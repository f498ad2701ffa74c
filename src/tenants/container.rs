//! The envelope of every file in a data directory.
//!
//! Eight bytes of magic, a version and its complement, a body in postcard's encoding, and a CRC-32 of
//! the body. Numbers are 32 bits, little-endian. The complement tells a newer file from a damaged one.

use std::io::{self, BufWriter, Write};

use serde::{Serialize, de::DeserializeOwned};

#[derive(Debug, Clone, Copy)]
pub struct Format {
    magic: &'static [u8; 8],
    version: u32,
    pub extension: &'static str,
}

pub const DEFINITION: Format = Format { magic: b"EVICTDDF", version: 1, extension: "def" };
pub const SNAPSHOT: Format = Format { magic: b"EVICTDSN", version: 1, extension: "snap" };

#[derive(Debug, PartialEq, Eq)]
pub enum FormatError {
    Newer(u32),
    Damaged(&'static str),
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
        // postcard hides the cause of a failed write, which writing once more brings out again.
        let encoded = postcard::to_io(body, &mut buffered).map(drop);
        let Checksummed(mut output, checksum) = buffered.into_inner()?;
        encoded.map_err(|_| {
            output.write_all(&[0; 1 << 16]).err().unwrap_or(io::Error::other("encoding failed"))
        })?;
        output.write_all(&checksum.finalize().to_le_bytes())
    }

    pub fn read<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T, FormatError> {
        const CUT: FormatError = FormatError::Damaged("it is cut short");
        let rest =
            bytes.strip_prefix(self.magic).ok_or(FormatError::Damaged("its magic is wrong"))?;
        let (version, rest) = rest.split_first_chunk().ok_or(CUT)?;
        let (complement, rest) = rest.split_first_chunk().ok_or(CUT)?;
        match (u32::from_le_bytes(*version), !u32::from_le_bytes(*complement)) {
            (version, again) if version != again || version == 0 => {
                return Err(FormatError::Damaged("its version is garbled"));
            }
            (version, _) if version > self.version => return Err(FormatError::Newer(version)),
            _ => {}
        }
        let (body, checksum) = rest.split_last_chunk().ok_or(CUT)?;
        if u32::from_le_bytes(*checksum) != crc32fast::hash(body) {
            return Err(FormatError::Damaged("its checksum is wrong"));
        }
        postcard::from_bytes(body).map_err(|_| FormatError::Damaged("its contents make no sense"))
    }
}
