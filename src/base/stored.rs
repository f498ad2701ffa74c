//! How stored state is read: a field at a time from a stream, and under the version that wrote it.
//!
//! postcard's encoding is the fields one after another, with no names. So a struct gains a field by
//! marking it `#[serde(deserialize_with = "since::<VERSION, _, _>")]`, and older state gets its default.
//! A field that changes its type is marked with [`changed`].

use std::{
    cell::Cell,
    io::{self, Read},
};

use postcard::{Error::DeserializeUnexpectedEnd, de_flavors::Flavor};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};

thread_local! {
    /// The version of the state that this thread is reading.
    static VERSION: Cell<u32> = const { Cell::new(u32::MAX) };
    /// Kept aside because postcard drops the text of an error.
    static TOO_NEW: Cell<Option<u32>> = const { Cell::new(None) };
    /// The memory that is left for what this thread is reading. `None` once that has run out.
    static ROOM_BYTES: Cell<Option<u64>> = const { Cell::new(Some(u64::MAX)) };
}

/// Runs `read` with this much memory for what it decodes. `None` if that was not enough.
pub fn within<T>(room_bytes: u64, read: impl FnOnce() -> T) -> Option<T> {
    ROOM_BYTES.set(Some(room_bytes));
    let value = read();
    ROOM_BYTES.replace(Some(u64::MAX)).map(|_| value)
}

/// Says that something takes this much less in memory than in its file.
pub fn give_back(bytes: u64) {
    ROOM_BYTES.set(ROOM_BYTES.get().map(|room| room.saturating_add(bytes)));
}

/// Counts each byte that is read against the room, since state takes about its stored size in memory.
pub struct Metered<R>(pub R);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        ROOM_BYTES.set(ROOM_BYTES.get().and_then(|room| room.checked_sub(count as u64)));
        ROOM_BYTES.get().map(|_| count).ok_or(io::ErrorKind::OutOfMemory.into())
    }
}

/// Reads a field that `FIRST` added.
pub fn since<'de, const FIRST: u32, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    if VERSION.get() < FIRST { Ok(T::default()) } else { T::deserialize(deserializer) }
}

/// Reads a field that was an `Old` before `FIRST`.
pub fn changed<'de, const FIRST: u32, Old, D, T>(deserializer: D) -> Result<T, D::Error>
where
    Old: Deserialize<'de> + Into<T>,
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    match VERSION.get() < FIRST {
        true => Old::deserialize(deserializer).map(Into::into),
        false => T::deserialize(deserializer),
    }
}

/// Says that a part of the state has this version, which is beyond this release.
pub fn note_too_new(version: u32) {
    TOO_NEW.set(Some(version));
}

/// The version that made the last read fail, if that was the cause.
pub fn take_too_new() -> Option<u32> {
    TOO_NEW.take()
}

/// Decodes a value that `version` wrote, with no copy of its encoding in memory.
pub fn decode<T: DeserializeOwned>(input: impl Read, version: u32) -> postcard::Result<T> {
    let outer = VERSION.replace(version);
    let stream = Stream { input, buffer: Vec::new(), at: 0 };
    let value = T::deserialize(&mut postcard::Deserializer::from_flavor(stream));
    VERSION.set(outer);
    value
}

/// postcard's own reader needs room for every string at once.
struct Stream<R> {
    input: R,
    buffer: Vec<u8>,
    at: usize,
}

impl<R: Read> Stream<R> {
    const READ_BYTES: usize = 64 << 10;

    #[inline]
    fn take(&mut self, count: usize) -> postcard::Result<&[u8]> {
        if self.buffer.len() - self.at < count {
            self.refill(count)?;
        }
        self.at += count;
        Ok(&self.buffer[self.at - count..self.at])
    }

    /// The buffer grows only with bytes that are there, whatever a damaged length claims.
    #[cold]
    fn refill(&mut self, count: usize) -> postcard::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.at));
        let wanted = count.max(Self::READ_BYTES) - self.buffer.len();
        let read = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer);
        if read.is_ok() && self.buffer.len() >= count {
            Ok(())
        } else {
            Err(DeserializeUnexpectedEnd)
        }
    }
}

impl<'de, R: Read + 'de> Flavor<'de> for Stream<R> {
    type Remainder = ();
    type Source = ();

    #[inline]
    fn pop(&mut self) -> postcard::Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// Nothing can borrow from a stream.
    fn try_take_n(&mut self, _: usize) -> postcard::Result<&'de [u8]> {
        Err(postcard::Error::WontImplement)
    }

    #[inline]
    fn try_take_n_temp<'a>(&'a mut self, count: usize) -> postcard::Result<&'a [u8]>
    where
        'de: 'a,
    {
        self.take(count)
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Deserialize)]
    struct Grown(u8, #[serde(deserialize_with = "since::<2, _, _>")] u8, String);

    #[test]
    fn a_field_is_read_only_from_the_version_that_added_it() {
        assert_eq!(decode(&[7, 1, b'a'][..], 1), Ok(Grown(7, 0, "a".into())));
        assert_eq!(decode(&[7, 9, 1, b'a'][..], 2), Ok(Grown(7, 9, "a".into())));
        assert!(decode::<Grown>(&[7, 9, 0xFF, 0xFF, 0xFF, 0xFF, 0x0F][..], 2).is_err());
    }
}
