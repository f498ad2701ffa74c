//! What a group is, and which one a key belongs to.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::{
    cache::{Invalid, MAX_KEY_BYTES, Prefix},
    policy::Url,
};

pub const MAX_GROUPS: usize = 64;
/// The group of the keys that match no other.
pub const OTHER: &str = "_other";
const MAX_PATTERNS: usize = 4096;
const MAX_PATTERN_BYTES: usize = 256 << 10;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    /// A leading `*.` takes subdomains.
    pub hosts: Vec<String>,
    pub prefixes: Vec<String>,
    pub min_bytes: u64,
    /// Zero means no cap.
    pub max_bytes: u64,
}

impl Group {
    pub fn has_limits(&self) -> bool {
        self.min_bytes > 0 || self.max_bytes > 0
    }

    fn check(&self, earlier: &[Self]) -> Result<(), Invalid> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let is_host = |pattern: &String| {
            let host = pattern.strip_prefix("*.").unwrap_or(pattern);
            (1..=260).contains(&host.len())
                && host.bytes().all(|byte| is_plain(byte) || b":[]".contains(&byte))
        };
        let (field, rule) = if !(1..=128).contains(&self.name.len())
            || !self.name.bytes().all(is_plain)
        {
            ("name", "must be 1 to 128 characters from A-Za-z0-9._-")
        } else if self.name == OTHER || earlier.iter().any(|group| group.name == self.name) {
            ("name", "must differ from every other group's, and from _other")
        } else if self.hosts.is_empty() && self.prefixes.is_empty() {
            ("hosts", "or prefixes must say which keys belong to the group")
        } else if !self.hosts.iter().all(is_host) {
            ("hosts", "must be names such as example.com or *.example.com; a URL goes in prefixes")
        } else if !self.prefixes.iter().all(|prefix| (1..=MAX_KEY_BYTES).contains(&prefix.len())) {
            ("prefixes", "must each be 1 to 16384 bytes")
        } else if self.max_bytes > 0 && self.max_bytes < self.min_bytes {
            ("max_bytes", "must be 0, or at least min_bytes")
        } else {
            return Ok(());
        };
        Err(Invalid { field: field.into(), rule })
    }
}

pub fn check(groups: &[Group]) -> Result<(), Invalid> {
    let lengths = || {
        let hosts = groups.iter().flat_map(|group| &group.hosts).map(String::len);
        hosts.chain(groups.iter().flat_map(|group| &group.prefixes).map(String::len))
    };
    let rule = if groups.len() > MAX_GROUPS {
        "must be at most 64"
    } else if lengths().count() > MAX_PATTERNS || lengths().sum::<usize>() > MAX_PATTERN_BYTES {
        "must have at most 4096 hosts and prefixes, of 256 KiB in all"
    } else {
        let check = |(at, group): (usize, &Group)| {
            group.check(&groups[..at]).map_err(|invalid| invalid.within("config.groups", at))
        };
        return groups.iter().enumerate().try_for_each(check);
    };
    Err(Invalid { field: "config.groups".into(), rule })
}

/// Finds the first group that a key matches.
pub struct GroupMatcher {
    /// A pattern for subdomains is here from its dot on.
    hosts: HashMap<Box<[u8]>, u8>,
    has_wildcards: bool,
    /// In the order of their groups.
    prefixes: Vec<(Prefix, u8)>,
    other: u8,
}

impl GroupMatcher {
    pub fn new(groups: &[Group]) -> Self {
        let (mut hosts, mut prefixes) = (HashMap::default(), Vec::new());
        for (group, number) in groups.iter().zip(0..) {
            for host in &group.hosts {
                let host = host.trim_start_matches('*').trim_end_matches('.').to_ascii_lowercase();
                hosts.entry(host.into_bytes().into()).or_insert(number);
            }
            prefixes.extend(
                group.prefixes.iter().map(|prefix| (Prefix::new(prefix.as_bytes()), number)),
            );
        }
        let has_wildcards = groups.iter().flat_map(|g| &g.hosts).any(|h| h.starts_with('*'));
        Self { hosts, has_wildcards, prefixes, other: groups.len() as u8 }
    }

    #[inline]
    pub fn group_of(&self, key: &[u8]) -> u8 {
        self.or_earlier_prefix(self.by_host(key), key)
    }

    /// The group that a key's host is in, unless a prefix of an earlier group matches the key.
    #[inline]
    pub(super) fn or_earlier_prefix(&self, by_host: u8, key: &[u8]) -> u8 {
        let mut earlier = self.prefixes.iter().take_while(|(_, group)| *group < by_host);
        earlier.find(|(prefix, _)| prefix.matches(key)).map_or(by_host, |(_, group)| *group)
    }

    pub(super) fn by_host(&self, key: &[u8]) -> u8 {
        if self.hosts.is_empty() {
            return self.other;
        }
        let host = Url::new(key).host;
        if !key.starts_with(host) {
            return self.by_name(host);
        }
        // nginx's usual keys run the scheme, and perhaps the method, into the host.
        let hosts = ["", "http", "https"].into_iter().filter_map(|scheme| {
            let rest = host.strip_prefix(scheme.as_bytes())?;
            rest.strip_prefix(b"GET").or(rest.strip_prefix(b"HEAD")).or(Some(rest))
        });
        hosts.map(|host| self.by_name(host)).min().unwrap_or(self.other)
    }

    fn by_name(&self, host: &[u8]) -> u8 {
        if host.iter().any(u8::is_ascii_uppercase) {
            return self.by_name(&host.to_ascii_lowercase());
        }
        let port =
            host.iter().rposition(|byte| !byte.is_ascii_digit()).filter(|&at| host[at] == b':');
        let bare = &host[..port.unwrap_or(host.len())];
        let by_bare = self.by_suffix(bare.strip_suffix(b".").unwrap_or(bare));
        if port.is_some() { by_bare.min(self.by_suffix(host)) } else { by_bare }
    }

    fn by_suffix(&self, host: &[u8]) -> u8 {
        let find = |name: &[u8]| self.hosts.get(name).copied().unwrap_or(self.other);
        if !self.has_wildcards {
            return find(host);
        }
        memchr::memchr_iter(b'.', host).map(|dot| find(&host[dot..])).fold(find(host), u8::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_match_wins_whatever_form_a_proxy_gives_its_keys() {
        let group = |hosts: &[&str], prefixes: &[&str]| Group {
            hosts: hosts.iter().map(|host| host.to_string()).collect(),
            prefixes: prefixes.iter().map(|&prefix| prefix.into()).collect(),
            ..Group::default()
        };
        let matcher = GroupMatcher::new(&[
            group(&[], &["http://a.example/video/"]),
            group(&["A.example", "b.example:8080"], &[]),
            group(&["*.a.example", "shop.example"], &["http://"]),
        ]);
        let keys = [
            ("http://a.example/video/1", 0),
            ("a.example/video/1", 0),
            ("http://a.example/x?b.example", 1),
            ("https://A.EXAMPLE.:443/", 1),
            ("a.example/x", 1),
            ("httpsGETa.example/x", 1),
            ("ftp://b.example:8080/", 1),
            ("ftp://b.example/", 3),
            ("ftp://x.y.a.example/", 2),
            ("httpshop.example/", 2),
            ("ftp://nota.example/", 3),
            ("ftp://httpa.example/", 3),
            ("12345", 3),
        ];
        for (key, group) in keys {
            assert_eq!(matcher.group_of(key.as_bytes()), group, "{key}");
        }
    }
}
