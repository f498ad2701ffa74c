//! The paths or the hosts that miss most, for each cause.
//!
//! Many light paths are counted as their directory, so a crawler shows as the part of the site that it reads.

use std::{cmp::Reverse, collections::BTreeMap};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::cache::{Cause, ratio};

const MAX_NAME_BYTES: usize = 160;
const NAMES_PER_CAUSE: usize = 8;
/// A path is listed by itself only with this share of its cause, and this share of its directory.
const MIN_SHARE_OF_CAUSE: f64 = 1.0 / 32.0;
const MIN_SHARE_OF_DIRECTORY: f64 = 1.0 / 3.0;

/// Both are estimates, where only a sample of the misses is looked at.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Weight {
    pub fetches: f64,
    pub bytes: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entry {
    pub cause: Cause,
    /// A host, or a path. One that ends in a slash also stands for what is below it and is not listed.
    pub name: Box<[u8]>,
    pub weight: Weight,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Heaviest(Vec<Entry>);

impl Weight {
    fn add(&mut self, other: Self) {
        self.fetches += other.fetches;
        self.bytes += other.bytes;
    }

    /// By fetches or by bytes, whichever is more.
    fn share_of(self, whole: Self) -> f64 {
        ratio(self.fetches, whole.fetches).max(ratio(self.bytes, whole.bytes))
    }
}

/// The directory that a file or a directory is in. A host is in none.
fn parent(path: &[u8]) -> Option<&[u8]> {
    let slash = memchr::memrchr(b'/', path.split_last()?.1)?;
    Some(&path[..=slash])
}

/// Takes the entries of one cause, and gives the few that say most.
fn summarize(entries: &[Entry]) -> Vec<(&[u8], Weight)> {
    let mut whole = Weight::default();
    let mut directories: HashMap<&[u8], Weight> = HashMap::default();
    let mut longest_first: BTreeMap<_, Weight> = BTreeMap::new();
    for Entry { name, weight, .. } in entries {
        whole.add(*weight);
        longest_first.entry((Reverse(name.len()), &name[..])).or_default().add(*weight);
        let own = Some(&name[..]).filter(|name| name.ends_with(b"/")).or_else(|| parent(name));
        for directory in std::iter::successors(own, |&inner| parent(inner)) {
            directories.entry(directory).or_default().add(*weight);
        }
    }
    let mut listed = Vec::new();
    while let Some(((_, name), weight)) = longest_first.pop_first() {
        let stands_out = |directory: &&[u8]| {
            let siblings = directories.get(directory).copied().unwrap_or(whole);
            weight.share_of(whole) >= MIN_SHARE_OF_CAUSE
                && (*directory == b"/" || weight.share_of(siblings) >= MIN_SHARE_OF_DIRECTORY)
        };
        match parent(name).filter(|directory| !stands_out(directory)) {
            Some(up) => longest_first.entry((Reverse(up.len()), up)).or_default().add(weight),
            None => {
                // What is left of each directory above is weighed without it.
                for directory in std::iter::successors(parent(name), |&inner| parent(inner)) {
                    let negative = Weight { fetches: -weight.fetches, bytes: -weight.bytes };
                    directories.entry(directory).or_default().add(negative);
                }
                listed.push((name, weight));
            }
        }
    }
    listed.sort_by(|a, b| b.1.share_of(whole).total_cmp(&a.1.share_of(whole)));
    listed.truncate(NAMES_PER_CAUSE);
    listed
}

impl Heaviest {
    /// A name that is too long is counted as its directory.
    pub fn add(&mut self, cause: Cause, name: &[u8], weight: Weight) {
        let name = match name.get(..=MAX_NAME_BYTES) {
            Some(start) => parent(start).unwrap_or(&start[..MAX_NAME_BYTES]),
            None => name,
        };
        match self.0.last_mut() {
            _ if name.is_empty() => {}
            Some(last) if last.cause == cause && *last.name == *name => last.weight.add(weight),
            _ => self.0.push(Entry { cause, name: name.into(), weight }),
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|entry| &*entry.name)
    }

    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// Keeps only the heaviest of each cause, if there are more entries than this.
    pub fn prune_above(&mut self, entries: usize) {
        if self.0.len() <= entries {
            return;
        }
        self.0.sort_by_key(|entry| entry.cause);
        let mut kept = Vec::new();
        for of_cause in self.0.chunk_by(|a, b| a.cause == b.cause) {
            let cause = of_cause[0].cause;
            let entry = |(name, weight): (&[u8], _)| Entry { cause, name: name.into(), weight };
            kept.extend(summarize(of_cause).into_iter().map(entry));
        }
        self.0 = kept;
    }

    /// Those with the most fetches come first.
    pub fn ranked(mut self) -> Vec<Entry> {
        self.prune_above(0);
        self.0.sort_by(|a, b| b.weight.fetches.total_cmp(&a.weight.fetches));
        self.0
    }

    pub fn memory_bytes(&self) -> u64 {
        let names: usize = self.0.iter().map(|entry| entry.name.len().next_multiple_of(16)).sum();
        (names + self.0.capacity() * size_of::<Entry>()) as u64
    }
}

#[test]
fn light_paths_count_as_their_directory_and_a_heavy_one_stands_alone() {
    let mut paths = Heaviest::default();
    let one = Weight { fetches: 1.0, bytes: 10.0 };
    for n in 0..1000 {
        let crawled = format!("/archive/{}/{n}", 2000 + n % 20);
        paths.add(Cause::FirstRequest, crawled.as_bytes(), one);
        let other = if n % 10 < 7 { "/api/v1/search".into() } else { format!("/api/v1/item{n}") };
        paths.add(Cause::Uncacheable, other.as_bytes(), one);
        paths.prune_above(100);
    }
    let ranked = paths.ranked();
    let listed: Vec<_> = ranked.iter().map(|own| (&own.name[..], own.weight.fetches)).collect();
    let expected: [(&[u8], _); 3] =
        [(b"/archive/", 1000.0), (b"/api/v1/search", 700.0), (b"/api/v1/", 300.0)];
    assert_eq!(listed, expected);
}
