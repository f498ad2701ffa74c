//! One of nginx's cache files: a binary header, the line `KEY: ...`, and the reply.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    path::Path,
};

use md5::{Digest, Md5};
use rustix::fs::{Mode, OFlags};

use crate::{
    adapter::{Id, Unit, freshness::Freshness},
    base::unix_ms,
    cache::MAX_KEY_BYTES,
};

/// Where the key's line starts in version 5 of the format, on 64-bit machines.
pub const HEADER_BYTES: usize = 336;
pub const VERSION: u64 = 5;
/// Where the header has the length of the reply's `Vary`, which its text follows, and its variant's hash.
pub const VARY_AT: usize = 187;
pub const VARIANT_AT: usize = 316;

pub struct CacheFile {
    /// Its freshness goes by the reply's headers. The configuration may allow more, or less.
    pub unit: Unit,
    pub body_bytes: u64,
    /// When the reply began to arrive, or 0.
    pub began_s: u64,
}

/// The name of a key's first variant.
pub fn id_of(key: &[u8]) -> Id {
    u128::from_be_bytes(Md5::digest(key).into())
}

pub fn open_to_write(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// Zeroes the version in a file's header, which nginx reads anew for each request. So it stops serving a
/// file that `open_file_cache` keeps open. A reply that is being sent is not touched.
pub fn invalidate(file: &File) -> io::Result<()> {
    file.write_all_at(&[0; 8], 0)
}

/// `None` if the file has no key.
pub fn read(mut file: &File) -> io::Result<Option<CacheFile>> {
    let mut start = [0; 1024];
    let count = file.read(&mut start)?;
    let mut head = std::borrow::Cow::from(&start[..count]);
    let Some(at) = memchr::memmem::find(&head, b"\nKEY: ") else { return Ok(None) };
    if !head[at + 1..].contains(&b'\n') {
        file.take(MAX_KEY_BYTES as u64).read_to_end(head.to_mut())?;
    }
    let line = &head[at + 6..];
    let key = &line[..memchr::memchr(b'\n', line).unwrap_or(line.len()).min(MAX_KEY_BYTES)];
    let facts = file.metadata()?;
    let (size_bytes, time_ms) = (facts.len(), unix_ms(facts.modified()?));
    let unit = Unit { key: key.into(), size_bytes, time_ms, ..Unit::default() };
    let bare = CacheFile { unit, body_bytes: size_bytes, began_s: 0 };
    Ok(Some(match head.first_chunk() {
        Some(header) if at == HEADER_BYTES => bare.with_header(header),
        _ => bare,
    }))
}

impl CacheFile {
    fn with_header(self, header: &[u8; HEADER_BYTES]) -> Self {
        let words = header.as_chunks().0;
        let [version, valid, updating, error, modified, began_s] =
            std::array::from_fn(|at| u64::from_ne_bytes(words[at]));
        if version != VERSION {
            return self;
        }
        let since =
            |start: u64, end: u64| u32::try_from(end.saturating_sub(start)).unwrap_or(u32::MAX);
        let etag = &header[59..][..usize::from(header[58]).min(128)];
        let freshness = Freshness {
            // It is still fresh throughout the second that is named.
            fresh_s: Some(since(self.unit.time_ms / 1000, valid.saturating_add(1))),
            grace_s: Some(since(0, updating.max(error))),
            version: Freshness::version_of(etag, (modified.cast_signed() > 0).then_some(modified)),
        };
        let body_start = u16::from_ne_bytes([header[56], header[57]]);
        Self {
            began_s,
            body_bytes: self.unit.size_bytes.saturating_sub(body_start.into()),
            unit: Unit { varies: header[VARY_AT] > 0, freshness, ..self.unit },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;
    use crate::adapter::disk::open;

    /// Reads a file as if nginx had written it when its reply began.
    fn read_recorded(bytes: &[u8]) -> Option<CacheFile> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let began_s = read(&open(file.path()).unwrap()).unwrap()?.began_s;
        file.as_file().set_modified(UNIX_EPOCH + Duration::from_secs(began_s)).unwrap();
        read(&open(file.path()).unwrap()).unwrap()
    }

    const PLAIN: &[u8] = include_bytes!("../../../tests/fixtures/recorded/nginx-plain.cache");
    const VARIED: &[u8] = include_bytes!("../../../tests/fixtures/recorded/nginx-varied.cache");

    #[test]
    fn a_recorded_file_gives_its_key_its_size_and_its_lifetime() {
        let CacheFile { unit, body_bytes, .. } = read_recorded(PLAIN).unwrap();
        assert_eq!(&*unit.key, b"http://127.0.0.1:8000/plain");
        assert_eq!((unit.size_bytes, body_bytes), (PLAIN.len() as u64, 10));
        assert_eq!(unit.freshness.fresh_s, Some(601));
        assert!(unit.freshness.version.is_some() && !unit.varies);

        let CacheFile { unit, body_bytes, .. } = read_recorded(VARIED).unwrap();
        assert_eq!((unit.freshness.fresh_s, body_bytes), (Some(61), 5));
        assert!(unit.freshness.version.is_none() && unit.varies);
    }

    #[test]
    fn a_file_that_ends_before_its_key_holds_nothing() {
        assert!(read_recorded(&PLAIN[..HEADER_BYTES]).is_none());
    }
}
