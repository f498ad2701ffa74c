//! The `PURGE` request for each unit.
//!
//! A URL with `Vary` has a marker and a file for each variant. Squid 5 purges the marker together
//! with the one variant that the headers match, and later versions purge the marker alone. But Squid's
//! key is a hash of the URL joined to the variant string, so a purge of the two joined takes exactly
//! that variant. A string that names several headers has blanks, which only `uri_whitespace allow`
//! lets into a URL.
//!
//! A `PURGE` frees nothing in a rock store, since it has the entry open itself. There a request with an
//! unknown method does: Squid drops what it has for the URL, and `only-if-cached` then ends the request.

use crate::{
    adapter::{
        Id, Purged,
        bytes::contains,
        http::{Connection, Request, Response},
        identity::AGENT,
        ledger::Ledger,
    },
    policy::Url,
};

struct Name<'a> {
    url: &'a [u8],
    variant: Option<&'a [u8]>,
    is_marker: bool,
}

pub fn run(
    connection: &mut Connection,
    ids: &[Id],
    ledger: &Ledger,
    allows_blanks: bool,
) -> Vec<Purged> {
    let urls: Vec<_> = ids.iter().map(|&id| ledger.key(id).unwrap_or_default()).collect();
    let names = ids.iter().zip(&urls).map(|(&id, url)| Name {
        url,
        variant: ledger.handle(id),
        is_marker: ledger.get(id).is_some_and(|unit| unit.life.is_marker()),
    });
    let names: Vec<Name> = names.collect();
    let can_join = |variant: &[u8]| allows_blanks || !variant.contains(&b' ');
    let mut planned: Vec<(usize, Option<Request>)> = Vec::new();
    for same_url in names.chunk_by(|a, b| a.url == b.url) {
        let with_marker = same_url
            .iter()
            .filter_map(|name| name.variant)
            .filter(|variant| !can_join(variant))
            .max_by_key(|variant| variant.contains(&b'='));
        let request = |&Name { url, variant, is_marker }: &Name| match variant {
            _ if is_marker => by_headers(url, with_marker.or(variant)),
            Some(variant) if can_join(variant) => {
                by_headers(url, None)?.with_target_suffix(variant)
            }
            Some(_) if variant != with_marker => None,
            _ => by_headers(url, variant),
        };
        let first = planned.len();
        planned.extend((first..).zip(same_url.iter().map(request)));
        // The marker goes first, while the variant that goes with it is still there.
        planned[first..].sort_by_key(|&(at, _)| !names[at].is_marker);
    }
    let (order, requests): (Vec<_>, Vec<_>) = planned.into_iter().unzip();
    let mut results: Vec<_> =
        order.into_iter().zip(connection.purge(&requests, Response::purged)).collect();
    results.sort_by_key(|&(at, _)| at);
    results.into_iter().map(|(_, result)| result).collect()
}

/// Drops one entry from a rock store. A marker is stored under its URL alone.
pub fn invalidation(url: &[u8], variant: Option<&[u8]>, allows_blanks: bool) -> Option<Request> {
    let variant =
        Some(variant.unwrap_or_default()).filter(|text| allows_blanks || !text.contains(&b' '))?;
    let headers = [AGENT, (b"Cache-Control", b"only-if-cached")];
    Request::new("EVICTD", url, host_of(url)?, &headers)?.with_target_suffix(variant)
}

/// Squid answers an invalidation alike whether or not it had the entry.
pub fn invalidated(answer: &Response) -> Purged {
    if answer.status == 504 { Purged::Removed } else { Purged::Refused }
}

/// `None` if this is no URL, as a Store-ID need not be.
fn host_of(url: &[u8]) -> Option<&[u8]> {
    let (scheme, host) = (&url[..memchr::memmem::find(url, b"://")?], Url::new(url).host);
    (!scheme.is_empty() && scheme.iter().all(u8::is_ascii_alphabetic) && !host.is_empty())
        .then_some(host)
}

/// A purge of a URL, with the headers that a variant string names.
pub fn by_headers(url: &[u8], variant: Option<&[u8]>) -> Option<Request> {
    let items = variant.into_iter().flat_map(|variant| variant.split(|&byte| byte == b' '));
    let varied: Vec<_> = items.filter_map(header).collect();
    let mut headers: Vec<_> = varied.iter().map(|(name, value)| (*name, &value[..])).collect();
    // Our `User-Agent` is left out if the reply varies by that header, since it would name another variant.
    if !variant.is_some_and(|variant| contains(&variant.to_ascii_lowercase(), "user-agent")) {
        headers.push(AGENT);
    }
    Request::new("PURGE", url, host_of(url)?, &headers)
}

/// Reads `name="percent-encoded value",`. A bare name stands for a header that was absent.
fn header(item: &[u8]) -> Option<(&[u8], Vec<u8>)> {
    let item = item.strip_suffix(b",").unwrap_or(item);
    let (name, value) = item.split_at(memchr::memchr(b'=', item)?);
    let value = value.strip_prefix(b"=\"")?.strip_suffix(b"\"")?;
    Some((name, percent_encoding::percent_decode(value).collect()))
}
