//! The `PURGE` request for each unit.
//!
//! A URL with `Vary` has a marker and a file for each variant. A purge takes the marker only together
//! with the one variant that its headers match. But Squid's key is a hash of the URL joined to the
//! variant string, so a purge of the two joined takes exactly that variant. A string that names several
//! headers has blanks and cannot go in a URL, so of such variants only one can be purged.

use crate::{
    adapter::{
        Id, Purged, Unit, hex,
        http::{Connection, Request},
    },
    policy::Url,
};

pub fn run(connection: &mut Connection, units: &[(Id, &Unit)]) -> Vec<Purged> {
    let mut planned: Vec<(usize, Option<Request>)> = Vec::new();
    for same_url in units.chunk_by(|a, b| a.1.key == b.1.key) {
        let mut variants = same_url.iter().filter_map(|(_, unit)| unit.variant.as_deref());
        let (first, with_marker) =
            (planned.len(), variants.clone().find(|v| v.contains(&b' ')).or(variants.next()));
        planned.extend((first..).zip(same_url.iter().map(|(_, unit)| request(unit, with_marker))));
        // The marker goes first, while the variant that it needs is still there.
        planned[first..].sort_by_key(|&(at, _)| units[at].1.variant.is_some());
    }
    let (order, requests): (Vec<_>, Vec<_>) = planned.into_iter().unzip();
    let mut results: Vec<_> = order.into_iter().zip(connection.purge(&requests)).collect();
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}

/// `with_marker` is the variant that is to go with the URL's marker.
fn request(unit: &Unit, with_marker: Option<&[u8]>) -> Option<Request> {
    let (url, host) = (&unit.key[..], Url::new(&unit.key).host);
    let scheme = &url[..memchr::memmem::find(url, b"://")?];
    if scheme.is_empty() || !scheme.iter().all(u8::is_ascii_alphabetic) {
        return None;
    }
    match unit.variant.as_deref() {
        Some(variant) if !variant.contains(&b' ') => {
            Request::new("PURGE", &[url, variant].concat(), host, &[])
        }
        Some(variant) if Some(variant) != with_marker => None,
        _ => {
            let items =
                with_marker.into_iter().flat_map(|variant| variant.split(|&byte| byte == b' '));
            let headers: Vec<_> = items.filter_map(header).collect();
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
