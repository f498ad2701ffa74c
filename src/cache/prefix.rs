//! The keys that a prefix stands for.
//!
//! A person types `https://shop.example/img/`. Squid's keys begin so, but Varnish's have no scheme, and
//! nginx's usual ones run the scheme and perhaps the method into the host.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// What a browser escapes in a path, beside all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const SCHEMES: [(&str, &str); 2] = [("http", ":80"), ("https", ":443")];
const METHODS: [&str; 3] = ["", "GET", "HEAD"];

fn is_in_host(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-:[]".contains(&byte)
}

/// Whether the rest of a key is more of a host, and then a path.
fn continues_host(rest: &[u8]) -> bool {
    let end = rest.iter().position(|&byte| !is_in_host(byte));
    end.is_some_and(|end| end > 0 && rest[end] == b'/')
}

/// A prefix that reads as the beginning of a URL.
#[derive(Debug, PartialEq)]
pub struct UrlPrefix {
    /// `None` stands for both `http` and `https`.
    scheme: Option<&'static str>,
    /// In lower case, and with its port unless that is the scheme's own.
    pub host: String,
    /// As it was typed, and as a browser would send it if that differs.
    pub paths: Vec<Vec<u8>>,
}

impl UrlPrefix {
    /// With no scheme, a host needs a dot. Otherwise `users/1` would count as a URL.
    pub fn parse(prefix: &[u8]) -> Option<Self> {
        let with_scheme = SCHEMES.into_iter().find_map(|(scheme, port)| {
            let (start, rest) = prefix.split_at_checked(scheme.len())?;
            let rest = rest.strip_prefix(b"://")?;
            start.eq_ignore_ascii_case(scheme.as_bytes()).then_some((Some(scheme), port, rest))
        });
        let (scheme, usual_port, rest) = with_scheme.unwrap_or((None, "", prefix));
        let (host, path) = rest.split_at(memchr::memchr(b'/', rest).unwrap_or(rest.len()));
        let host = str::from_utf8(host).ok()?.to_ascii_lowercase();
        let is_host = !host.is_empty() && host.bytes().all(is_in_host);
        if !is_host || (scheme.is_none() && !host.contains('.')) {
            return None;
        }
        let path = if path.is_empty() { b"/" } else { path };
        let mut paths = vec![path.to_vec(), percent_encode(path, ESCAPED).to_string().into_bytes()];
        paths.dedup();
        Some(Self { scheme, host: host.strip_suffix(usual_port).unwrap_or(&host).into(), paths })
    }

    /// The same URL by either scheme, since TLS often ends before the proxy.
    pub(super) fn with_any_scheme(&self) -> Self {
        Self { scheme: None, host: self.host.clone(), paths: self.paths.clone() }
    }

    /// What may stand before the host in a key.
    pub(super) fn openings(&self) -> Vec<String> {
        let schemes = SCHEMES.iter().map(|(scheme, _)| *scheme);
        let schemes = schemes.filter(|scheme| self.scheme.is_none_or(|own| own == *scheme));
        let mut openings = Vec::from(METHODS.map(String::from));
        for scheme in schemes {
            openings.push(format!("{scheme}://"));
            openings.extend(METHODS.map(|method| format!("{scheme}{method}")));
        }
        openings
    }
}

/// Matches the keys that begin with some bytes, or with the same URL as a proxy spells it.
#[derive(Debug)]
pub struct Prefix {
    literal: Box<[u8]>,
    /// Whether it is a host with no path, which does not stand for a longer host.
    ends_with_host: bool,
    url: Option<(UrlPrefix, Vec<String>)>,
}

impl Prefix {
    pub fn new(prefix: &[u8]) -> Self {
        let url = UrlPrefix::parse(prefix).map(|url| {
            let openings = url.openings();
            (url, openings)
        });
        let after_scheme =
            memchr::memmem::find(prefix, b"://").map_or(prefix, |at| &prefix[at + 3..]);
        let ends_with_host = url.is_some()
            && !after_scheme.contains(&b'/')
            && prefix.last().is_some_and(u8::is_ascii_alphanumeric);
        Self { literal: prefix.into(), ends_with_host, url }
    }

    #[inline]
    pub fn matches(&self, key: &[u8]) -> bool {
        key.strip_prefix(&*self.literal)
            .is_some_and(|rest| !(self.ends_with_host && continues_host(rest)))
            || self.url.as_ref().is_some_and(|(url, openings)| {
                openings.iter().any(|opening| {
                    let rest = key.strip_prefix(opening.as_bytes());
                    let rest = rest.and_then(|rest| rest.strip_prefix(url.host.as_bytes()));
                    rest.is_some_and(|rest| url.paths.iter().any(|path| rest.starts_with(path)))
                })
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_matches_each_proxys_spelling_of_it_and_nothing_else() {
        let cases = [
            ("http://shop.example/", "http://shop.example/a", true),
            ("http://shop.example/", "shop.example/a", true),
            ("https://shop.example/", "httpsGETshop.example/a", true),
            ("HTTPS://Shop.Example:443/a", "httpsshop.example/a?b", true),
            ("shop.example/img/", "https://shop.example/img/1", true),
            ("shop.example", "http://shop.example/", true),
            ("http://shop.example/café", "shop.example/caf%C3%A9/1", true),
            ("http://localhost:8080/", "localhost:8080/a", true),
            ("http://shop.example/", "https://shop.example/a", false),
            ("http://shop.example/", "shop.example:8080/a", false),
            ("http://shop.example/", "myshop.example/a", false),
            ("http://shop.example", "shop.example.org/a", false),
            ("http://shop.example/A", "shop.example/a", false),
            ("http://shop.example", "http://shop.example.org/a", false),
            ("http://shop.example", "http://shop.example:8080/a", false),
            ("shop.example", "shop.example.org/a", false),
            ("user.1", "user.12", true),
            ("users/1", "users/12", true),
            ("users/1", "http://users/1", false),
        ];
        for (prefix, key, expected) in cases {
            let matches = Prefix::new(prefix.as_bytes()).matches(key.as_bytes());
            assert_eq!(matches, expected, "{prefix} and {key}");
        }
    }
}
