//! The start of one of Squid's cache files: its metadata, and then the reply's headers.

use std::{
    fs::File,
    io::{self, Read},
};

use crate::{
    adapter::{Unit, bytes::contains, freshness::Freshness},
    base::unix_ms,
    trace::headers::CacheControl,
};

/// Far more than a URL and its variant take.
const LONGEST_METADATA: usize = 128 << 10;
/// Enough for the headers of nearly any reply. Longer ones leave its freshness unknown.
const HEADER_BYTES: usize = 4096;

pub struct CacheFile {
    /// Squid's MD5 of the method, URL and variant.
    pub store_key: u128,
    /// Its key is the URL or Store-ID, and its handle the variant, or for a marker one that would match it.
    pub unit: Unit,
}

pub fn read(mut file: &File) -> io::Result<Option<CacheFile>> {
    let mut head = vec![0; HEADER_BYTES];
    let count = file.read(&mut head)?;
    head.truncate(count);
    if let Some(metadata) = metadata_bytes(&head).filter(|&bytes| bytes > HEADER_BYTES / 2) {
        file.take(metadata as u64).read_to_end(&mut head)?;
    }
    let facts = file.metadata()?;
    let (size_bytes, time_ms) = (facts.len(), unix_ms(facts.modified()?));
    Ok(parse(&head, time_ms)
        .map(|file| CacheFile { unit: Unit { size_bytes, ..file.unit }, ..file }))
}

fn metadata_bytes(head: &[u8]) -> Option<usize> {
    let length = u32::from_ne_bytes(*head.strip_prefix(&[3])?.first_chunk()?) as usize;
    (length <= LONGEST_METADATA).then_some(length)
}

/// The metadata is byte 3, its own length, then fields of a one-byte type, a length and a value.
pub fn parse(head: &[u8], time_ms: u64) -> Option<CacheFile> {
    let (metadata, reply) = head.split_at_checked(metadata_bytes(head)?)?;
    let mut fields = metadata.get(5..)?;
    let (mut store_key, mut url, mut handle, mut expires_s) = (None, None, None, None);
    while let Some((&kind, rest)) = fields.split_first() {
        let (length, rest) = rest.split_first_chunk()?;
        let value;
        (value, fields) = rest.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
        let text = value.strip_suffix(b"\0").unwrap_or(value);
        match kind {
            3 => store_key = Some(u128::from_be_bytes(value.try_into().ok()?)),
            4 => url = Some(text),
            8 => handle = Some(text.into()),
            // The times of storing, of use, and of expiry.
            9 => {
                expires_s = value
                    .as_chunks()
                    .0
                    .get(2)
                    .and_then(|&time| u64::try_from(i64::from_ne_bytes(time)).ok())
            }
            _ => {}
        }
    }
    let headers = memchr::memmem::find(reply, b"\r\n\r\n").map(|end| &reply[..end]);
    let is_marker = headers.is_some_and(|headers| contains(headers, "x-squid-internal/vary"));
    let fresh_s = expires_s.and_then(|end| u32::try_from(end.saturating_sub(time_ms / 1000)).ok());
    let freshness = match headers {
        Some(headers) if !is_marker => freshness(headers, fresh_s),
        _ => Freshness::default(),
    };
    let varies = is_marker || handle.is_some();
    // A purge takes a marker only if it has a header that the reply varies by, whatever its value.
    let varied = match headers {
        Some(headers) if is_marker => values(headers, b"vary:").next(),
        _ => None,
    };
    let varied = varied.and_then(|names| names.split(|&byte| byte == b',').next());
    let handle = handle.or(varied.map(|name| [name.trim_ascii(), b"=\"evictd\""].concat().into()));
    let unit = Unit {
        used_ms: 0,
        key: url?.into(),
        size_bytes: 0,
        time_ms,
        freshness,
        varies,
        is_marker,
        handle,
    };
    Some(CacheFile { store_key: store_key?, unit })
}

/// The values of a header, whose name is given with its colon.
fn values<'a>(headers: &'a [u8], wanted: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let lines = headers.split(|&byte| byte == b'\n');
    let named = lines.filter_map(|line| line.split_at_checked(wanted.len()));
    named.filter(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim_ascii())
}

fn freshness(headers: &[u8], fresh_s: Option<u32>) -> Freshness {
    let grace_s =
        values(headers, b"cache-control:").map(|value| CacheControl::parse(value).stale_s).max();
    let first = |name| values(headers, name).next().unwrap_or_default();
    Freshness {
        fresh_s,
        grace_s: Some(grace_s.unwrap_or(0)),
        version: Freshness::version_of(&[first(b"etag:"), first(b"last-modified:")].concat(), None),
    }
}

impl CacheFile {
    /// With `collapsed_forwarding` a store may be logged under a passing key, so the URL counts too.
    pub fn is_logged_by(&self, line: &super::store_log::Line) -> bool {
        self.store_key == line.key || self.unit.key.starts_with(line.url)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::adapter::squid::store_log::{Action, Line, key_of_get};

    const FILE: &[u8] = include_bytes!("../../../tests/fixtures/recorded/squid-plain.cache");
    const STORE_LOG: &str = include_str!("../../../tests/fixtures/recorded/squid-store.log");

    fn logged() -> Vec<Line<'static>> {
        STORE_LOG.lines().map(|line| Line::parse(line.as_bytes()).unwrap()).collect()
    }

    #[test]
    fn a_recorded_store_log_gives_each_file_and_the_reply_that_was_not_stored() {
        let lines = logged();
        let places: Vec<_> = lines.iter().map(|line| line.place).collect();
        assert_eq!(places, [Some((0, 0)), Some((0, 1)), Some((0, 2)), None]);
        assert!(lines[..3].iter().all(|line| line.action == Action::SwapOut && !line.is_private()));
        assert!(lines[3].action == Action::Release && lines[3].is_private());
        // The marker of the variants has the URL's own key, and the variant has another.
        assert_eq!(lines[1].key, key_of_get(b"http://127.0.0.1:8000/varied"));
        assert_ne!(lines[2].key, lines[1].key);
    }

    #[test]
    fn a_recorded_file_agrees_with_its_line_in_the_store_log() {
        let lines = logged();
        let file = parse(FILE, lines[0].time_ms).unwrap();
        assert_eq!(&*file.unit.key, b"http://127.0.0.1:8000/plain");
        assert_eq!(file.unit.freshness.fresh_s, Some(600));
        assert!(file.unit.freshness.version.is_some() && !file.unit.varies);
        assert!(file.is_logged_by(&lines[0]) && !file.is_logged_by(&lines[2]));
    }

    #[test]
    fn a_file_that_ends_within_its_metadata_holds_nothing() {
        let metadata = metadata_bytes(FILE).unwrap();
        assert!((0..metadata).all(|end| parse(&FILE[..end], 0).is_none()));
    }
}
