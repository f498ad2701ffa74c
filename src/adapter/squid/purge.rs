//! The `PURGE` request for each unit.
//!
//! A URL with `Vary` has a marker and a file for each variant, and an ordinary purge takes the marker
//! with one variant at most. But Squid's key is a hash of the URL joined to the variant string, so a
//! purge of the two joined takes exactly that variant. A string that names several headers has blanks
//! and cannot go in a URL. It is turned back into headers, which works for one variant of the URL.

use crate::{
    adapter::{
        Id, Purged, Unit, hex,
        http::{Connection, Request},
    },
    policy::Url,
};

/// In the order of sending: the marker must outlast the purge that goes through it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Way<'a> {
    Joined(&'a [u8]),
    Headers(&'a [u8]),
    Plain,
}

fn way(unit: &Unit) -> Way<'_> {
    match unit.variant.as_deref() {
        Some(variant) if variant.contains(&b' ') => Way::Headers(variant),
        Some(variant) => Way::Joined(variant),
        None => Way::Plain,
    }
}

fn request(unit: &Unit) -> Option<Request> {
    let (url, host) = (&unit.key[..], Url::new(&unit.key).host);
    let scheme = &url[..memchr::memmem::find(url, b"://")?];
    if scheme.is_empty() || !scheme.iter().all(u8::is_ascii_alphabetic) {
        return None;
    }
    match way(unit) {
        Way::Plain => Request::new("PURGE", url, host, &[]),
        Way::Joined(variant) => Request::new("PURGE", &[url, variant].concat(), host, &[]),
        Way::Headers(variant) => {
            let headers: Vec<_> = variant.split(|&byte| byte == b' ').filter_map(header).collect();
            Request::new(
                "PURGE",
                url,
                host,
                &headers.iter().map(|(name, value)| (*name, &value[..])).collect::<Vec<_>>(),
            )
        }
    }
}

/// Reads `name="percent-encoded value",`. A bare name stands for a header that was absent.
fn header(item: &[u8]) -> Option<(&[u8], Vec<u8>)> {
    let item = item.strip_suffix(b",").unwrap_or(item);
    let (name, value) = item.split_at(memchr::memchr(b'=', item)?);
    let mut pieces = value.strip_prefix(b"=\"")?.strip_suffix(b"\"")?.split(|&byte| byte == b'%');
    let mut value = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        value.push(hex(digits)? as u8);
        value.extend(rest);
    }
    Some((name, value))
}

pub fn run(connection: &mut Connection, units: &[(Id, &Unit)]) -> Vec<Purged> {
    let mut order: Vec<usize> = (0..units.len()).collect();
    order.sort_by_key(|&at| way(units[at].1));
    let requests: Vec<_> = order.iter().map(|&at| request(units[at].1)).collect();
    let mut results: Vec<_> = order.into_iter().zip(connection.purge(&requests)).collect();
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}
