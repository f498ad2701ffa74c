//! A bounded sample of the URLs that have queries, by path.

use std::io;

use foldhash::{HashMap, HashSet};

use super::names::{is_never_ignored, is_tracking_tag};
use crate::{
    advice::{causes::sections::keep_larger_half, inquiry::Inquiry, scope::is_plain},
    base::fingerprint,
    proxy::KeyParts,
};

/// The commonest names are the candidates, each with a bit in a [`Names`].
const MAX_CANDIDATES: usize = 32;
const MAX_COUNTED_NAMES: usize = 50_000;
const SAMPLED_URLS: u64 = 100_000;
const MAX_URLS_PER_PATH: u32 = 1000;
const MAX_PARAMS_PER_URL: usize = 64;
const PATH_COUNTERS: usize = 1 << 20;

/// A set of candidates.
pub type Names = u32;

pub struct SampledUrl {
    pub object: usize,
    pub path: u64,
    pub bytes: f32,
    pub has_query: bool,
    /// A hash of the parameters that are no candidates. Their order makes no difference to it.
    others: u64,
    /// Each candidate that it has, with a hash of its values.
    values: Vec<(u8, u64)>,
}

pub struct Candidate {
    pub name: String,
    /// The URLs of the whole log that have it.
    pub urls: u64,
    pub longest_value: usize,
}

pub struct Sample {
    pub candidates: Vec<Candidate>,
    /// By path, and then in the order of their first requests.
    pub urls: Vec<SampledUrl>,
    /// The objects of the requests for those URLs, in order.
    pub requests: Vec<u32>,
    /// For each set of names, the URLs that have it and are not in the order of their names.
    pub unsorted: HashMap<Vec<String>, u64>,
}

impl SampledUrl {
    pub fn value(&self, candidate: usize) -> Option<u64> {
        self.values.iter().find(|(own, _)| usize::from(*own) == candidate).map(|&(_, value)| value)
    }

    pub fn names(&self) -> Names {
        self.values.iter().fold(0, |names, (own, _)| names | 1 << own)
    }

    /// The same for the URLs of one path that differ only in these parameters, or in their order.
    pub fn key_without(&self, ignored: Names) -> u64 {
        let kept = self.values.iter().filter(|(own, _)| ignored & 1 << own == 0);
        kept.fold(self.others, |key, (_, value)| key.wrapping_add(*value))
    }

    pub fn differences(&self, other: &Self) -> Names {
        let differs = |candidate: &usize| self.value(*candidate) != other.value(*candidate);
        members(self.names() | other.names()).filter(differs).fold(0, |names, own| names | 1 << own)
    }
}

pub fn members(names: Names) -> impl Iterator<Item = usize> + Clone {
    (0..MAX_CANDIDATES).filter(move |candidate| names & 1 << candidate != 0)
}

fn plain_name(name: &[u8]) -> Option<&str> {
    let is_usable = name.first().is_some_and(|first| *first != b'-') && name.len() <= 64;
    if is_usable && is_plain(name, b"_-.") { str::from_utf8(name).ok() } else { None }
}

fn path_of(parts: &KeyParts) -> u64 {
    fingerprint(parts.path) ^ fingerprint(parts.variant).rotate_left(1)
}

impl Sample {
    pub fn of(Inquiry { model, facts, .. }: &Inquiry) -> io::Result<Self> {
        let size_of = |object: usize| {
            let own = &facts.objects[object];
            if own.is_never_kept { None } else { own.first_bytes }
        };
        let (mut counts, mut total) = (HashMap::<Vec<u8>, u64>::default(), 0);
        let mut per_path = vec![0u32; PATH_COUNTERS];
        model.spool.for_each_key(|object, key| {
            let parts = KeyParts::of(key);
            if parts.query.is_empty() || size_of(object).is_none() {
                return;
            }
            total += 1;
            per_path[path_of(&parts) as usize % PATH_COUNTERS] += 1;
            for param in parts.params().take(MAX_PARAMS_PER_URL) {
                match counts.get_mut(param.name) {
                    Some(count) => *count += 1,
                    None => _ = counts.insert(param.name.into(), 1),
                }
            }
            if counts.len() > MAX_COUNTED_NAMES {
                keep_larger_half(&mut counts);
            }
        })?;
        let mut sample = Self {
            candidates: candidates(counts),
            urls: Vec::new(),
            requests: Vec::new(),
            unsorted: HashMap::default(),
        };
        let mut taken = HashMap::<u64, u32>::default();
        model.spool.for_each_key(|object, key| {
            let parts = KeyParts::of(key);
            let path = path_of(&parts);
            let urls = u64::from(per_path[path as usize % PATH_COUNTERS]);
            // A path that has many of the URLs is always sampled, since it may account for most of the waste.
            if urls > 0
                && ((path >> 20) % total < SAMPLED_URLS || urls >= total / 100)
                && let Some(bytes) = size_of(object)
                && let count @ ..MAX_URLS_PER_PATH = taken.entry(path).or_default()
            {
                *count += 1;
                sample.add(object, path, bytes, &parts);
            }
        })?;
        sample.urls.sort_by_key(|url| url.path);
        if !sample.candidates.is_empty() {
            let sampled: HashSet<u32> = sample.urls.iter().map(|url| url.object as u32).collect();
            model.spool.replay(|requests| {
                sample.requests.extend(
                    requests.iter().map(|own| own.object).filter(|own| sampled.contains(own)),
                );
            })?;
        }
        Ok(sample)
    }

    pub fn tracking_tags(&self) -> Names {
        let tags =
            (0..self.candidates.len()).filter(|&at| is_tracking_tag(&self.candidates[at].name));
        tags.fold(0, |names, at| names | 1 << at)
    }

    fn add(&mut self, object: usize, path: u64, bytes: f32, parts: &KeyParts) {
        let has_query = !parts.query.is_empty();
        let mut url = SampledUrl { object, path, bytes, has_query, others: 0, values: Vec::new() };
        for param in parts.params() {
            let hash = fingerprint(param.text);
            let Some(at) = self.candidates.iter().position(|own| own.name.as_bytes() == param.name)
            else {
                url.others = url.others.wrapping_add(hash);
                continue;
            };
            let longest = &mut self.candidates[at].longest_value;
            *longest = (*longest).max(param.text.len() - param.name.len());
            match url.values.iter_mut().find(|(own, _)| usize::from(*own) == at) {
                Some((_, value)) => *value = value.wrapping_add(hash),
                None => url.values.push((at as u8, hash)),
            }
        }
        self.urls.push(url);
        let names = parts.params().map(|param| plain_name(param.name).map(String::from));
        if !parts.params().is_sorted_by_key(|param| param.name)
            && let Some(mut names) = names.take(MAX_PARAMS_PER_URL).collect::<Option<Vec<_>>>()
        {
            names.sort();
            *self.unsorted.entry(names).or_default() += 1;
        }
    }
}

fn candidates(counts: HashMap<Vec<u8>, u64>) -> Vec<Candidate> {
    let candidate = |(name, urls): (Vec<u8>, u64)| {
        let name = plain_name(&name).filter(|name| urls > 1 && !is_never_ignored(name))?;
        Some(Candidate { name: name.into(), urls, longest_value: 0 })
    };
    let mut candidates: Vec<_> = counts.into_iter().filter_map(candidate).collect();
    candidates.sort_by(|a, b| b.urls.cmp(&a.urls).then_with(|| a.name.cmp(&b.name)));
    candidates.truncate(MAX_CANDIDATES);
    candidates
}
