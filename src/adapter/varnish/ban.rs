//! The bans that cover a set of keys.
//!
//! A ban is a list of conditions on a request's host and URL, all of which must hold. Varnish tests it
//! when an older object is next requested.

use std::fmt::Write;

use crate::cache::{Group, Selector, UrlPrefix};

/// Each request for an older object is tested against each ban.
const MAX_BANS: usize = 64;
/// Varnish's default `http_req_hdr_len` is 8 KiB.
const MAX_BYTES: usize = 8000;

pub struct Bans {
    pub expressions: Vec<String>,
    /// Whether they cover all that was asked for. They never cover more.
    pub are_whole: bool,
}

/// A regular expression for exactly these bytes, with no blank or quote that would end it.
fn quoted(text: &[u8]) -> String {
    text.iter().fold(String::new(), |mut pattern, &byte| {
        match byte.is_ascii_alphanumeric() || b"/_-".contains(&byte) {
            true => pattern.push(byte.into()),
            false => _ = write!(pattern, "\\x{byte:02x}"),
        }
        pattern
    })
}

/// The patterns for the host and for the URL of the keys with this prefix.
fn of_prefix(prefix: &[u8]) -> (String, String) {
    match (UrlPrefix::parse(prefix), memchr::memchr(b'/', prefix)) {
        (Some(UrlPrefix { host, paths, .. }), _) => {
            let paths: Vec<_> = paths.iter().map(|path| quoted(path)).collect();
            (format!("^{}$", quoted(host.as_bytes())), format!("^({})", paths.join("|")))
        }
        (None, Some(at)) => {
            (format!("^{}$", quoted(&prefix[..at])), format!("^{}", quoted(&prefix[at..])))
        }
        (None, None) => (format!("^{}", quoted(prefix)), "^".into()),
    }
}

fn of_host(pattern: &str) -> String {
    let start = if pattern.starts_with('*') { "" } else { "^" };
    let name = pattern.trim_start_matches('*').trim_end_matches('.');
    format!("(?i:{start}{}[.]?(:[0-9]+)?$)", quoted(name.as_bytes()))
}

fn condition((host, url): (String, String)) -> String {
    format!("req.http.host ~ {host} && req.url ~ {url}")
}

/// A key belongs to the group if it meets any of these, and those of no group before it.
fn of_group(group: &Group) -> Vec<String> {
    let hosts: Vec<_> = group.hosts.iter().map(|host| of_host(host)).collect();
    let by_host = (!hosts.is_empty()).then(|| (hosts.join("|"), "^".into()));
    let by_prefix = group.prefixes.iter().map(|prefix| of_prefix(prefix.as_bytes()));
    by_host.into_iter().chain(by_prefix).map(condition).collect()
}

pub fn of(selector: &Selector) -> Bans {
    // A request without a host, such as the adapter's own, meets no condition on one.
    let mut expressions = vec![condition(of_prefix(&selector.prefix))];
    let mut are_whole = true;
    if let Some((groups, number)) = &selector.group {
        let mut common = expressions.remove(0);
        for earlier in groups.iter().take(*number) {
            // A ban cannot say "not both", so an earlier group's prefix takes its whole host out.
            let by_prefix = earlier.prefixes.iter().map(|prefix| of_prefix(prefix.as_bytes()).0);
            let hosts: Vec<_> =
                earlier.hosts.iter().map(|host| of_host(host)).chain(by_prefix).collect();
            let _ = write!(common, " && req.http.host !~ {}", hosts.join("|"));
            are_whole &= earlier.prefixes.is_empty();
        }
        expressions = match groups.get(*number) {
            Some(group) => of_group(group).iter().map(|own| format!("{common} && {own}")).collect(),
            None => vec![common],
        };
    }
    let count = expressions.len();
    expressions.retain(|expression| expression.len() <= MAX_BYTES);
    expressions.truncate(MAX_BANS);
    Bans { are_whole: are_whole && expressions.len() == count, expressions }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_prefix_can_add_a_condition_of_its_own() {
        let bans = of(&Selector { prefix: b"http://a.b/c \" && d".into(), ..Selector::default() });
        let [ban] = &bans.expressions[..] else { panic!("{:?}", bans.expressions) };
        assert_eq!(ban.split(' ').count(), 7, "{ban}");
        assert!(ban.starts_with(r"req.http.host ~ ^a\x2eb$ && req.url ~ ^(/c\x20\x22"), "{ban}");
    }
}
