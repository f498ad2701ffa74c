//! A part of a site that one rule of a proxy can name.

use std::fmt;

use crate::{policy::Url, proxy::KeyParts};

const MAX_DEPTH: usize = 3;
const MAX_TEXT_BYTES: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum PathMatch {
    Extension,
    Prefix,
    Exact,
}

/// Its texts hold only characters that mean nothing to a proxy's configuration, but for dots.
#[derive(Debug, Clone, PartialEq)]
pub struct Scope {
    /// Without its port. Empty stands for any.
    pub host: String,
    pub matching: PathMatch,
    pub path: String,
}

/// A scope that borrows from a key, and may hold any text.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct KeyScope<'a> {
    host: &'a [u8],
    matching: PathMatch,
    path: &'a [u8],
}

/// Whether text from a log can stand in a configuration as it is.
pub fn is_plain(text: &[u8], marks: &[u8]) -> bool {
    text.len() <= MAX_TEXT_BYTES
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || marks.contains(byte))
}

impl<'a> KeyScope<'a> {
    /// Every scope that a key is in. A rule for all paths of all hosts is not among them.
    pub fn all_of(key: &'a [u8]) -> impl Iterator<Item = Self> {
        let url = Url::new(KeyParts::of(key).path);
        let ends = memchr::memchr_iter(b'/', url.path).take(MAX_DEPTH + 1);
        let prefixes = ends.map(move |end| (PathMatch::Prefix, &url.path[..=end]));
        let whole = [(PathMatch::Extension, url.extension()), (PathMatch::Exact, url.path)];
        let paths = prefixes.chain(whole).filter(|(_, path)| !path.is_empty());
        let host = Url::without_port(url.host);
        let hosts = move |path: &[u8]| {
            let any_host = (path != b"/" || host.is_empty()).then_some(&b""[..]);
            any_host.into_iter().chain((!host.is_empty()).then_some(host))
        };
        paths.flat_map(move |(matching, path)| {
            hosts(path).map(move |host| Self { host, matching, path })
        })
    }

    pub fn to_scope(self) -> Option<Scope> {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        (is_plain(self.host, b".-_") && is_plain(self.path, b"/.-_~")).then(|| Scope {
            host: text(self.host),
            matching: self.matching,
            path: text(self.path),
        })
    }
}

impl Scope {
    pub fn contains(&self, key: &[u8]) -> bool {
        let (url, path) = (Url::new(KeyParts::of(key).path), self.path.as_bytes());
        (self.host.is_empty() || Url::without_port(url.host) == self.host.as_bytes())
            && match self.matching {
                PathMatch::Extension => url.extension() == path,
                PathMatch::Prefix => url.path.starts_with(path),
                PathMatch::Exact => url.path == path,
            }
    }

    /// A pattern for its paths, with any query.
    pub fn pattern(&self) -> String {
        let path = self.path.replace('.', r"\.");
        match self.matching {
            PathMatch::Extension => format!(r"^[^?]*\.{path}(\?|$)"),
            PathMatch::Prefix => format!("^{path}"),
            PathMatch::Exact => format!(r"^{path}(\?|$)"),
        }
    }

    /// The higher, the fewer URLs it is likely to hold.
    pub fn narrowness(&self) -> (bool, PathMatch, usize, bool) {
        (self.path != "/", self.matching, self.path.len(), !self.host.is_empty())
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let wildcard = if self.matching == PathMatch::Extension { "/*." } else { "" };
        write!(f, "{}{wildcard}{}", self.host, self.path)
    }
}
