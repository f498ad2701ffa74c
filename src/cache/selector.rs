//! A set of keys, described so that it means the same later and in another process.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::{Group, GroupMatcher, Prefix, UrlPrefix};
use crate::base::fingerprint;

/// A key is selected if it meets every part that is given.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Selector {
    pub prefix: Vec<u8>,
    /// A cache's groups, and the number of the one that is meant. One past the last means `_other`.
    pub group: Option<(Vec<Group>, usize)>,
    /// The fingerprints of single keys.
    pub fingerprints: Option<Vec<u64>>,
}

impl Selector {
    pub fn matcher(&self) -> impl Fn(&[u8]) -> bool + use<> {
        let prefix = Prefix::new(&self.prefix);
        let group = self.group.as_ref().map(|(all, one)| (GroupMatcher::new(all), *one));
        let listed = self.fingerprints.as_ref().map(|all| HashSet::from_iter(all.iter().copied()));
        move |key| {
            prefix.matches(key)
                && group.as_ref().is_none_or(|(all, one)| usize::from(all.group_of(key)) == *one)
                && listed.as_ref().is_none_or(|listed| listed.contains(&fingerprint(key)))
        }
    }

    /// Whether it picks keys by their host.
    pub fn names_hosts(&self) -> bool {
        let is_url = |prefix: &[u8]| UrlPrefix::parse(prefix).is_some();
        let names_hosts = |group: &Group| {
            !group.hosts.is_empty() || group.prefixes.iter().any(|own| is_url(own.as_bytes()))
        };
        let group = self.group.as_ref().and_then(|(all, one)| all.get(*one));
        is_url(&self.prefix) || group.is_some_and(names_hosts)
    }

    /// About what it takes in memory, and in a message.
    pub fn memory_bytes(&self) -> u64 {
        let groups = self.group.iter().flat_map(|(groups, _)| groups);
        let patterns = groups.flat_map(|group| group.hosts.iter().chain(&group.prefixes));
        let pattern_bytes: usize = patterns.map(|text| size_of::<String>() + text.len()).sum();
        let fingerprints = self.fingerprints.as_deref().unwrap_or_default();
        (self.prefix.len() + pattern_bytes + size_of_val(fingerprints)) as u64
    }
}
