//! What would become one object if some parameters were ignored, and whether the sizes agree.

use foldhash::HashMap;

use super::sample::{Names, Sample, SampledUrl, members};
use crate::{advice::facts::Facts, cache::ratio};

/// The merges that a parameter needs before anything is said of it.
const MIN_MERGES: u64 = 10;
/// The share of them that may differ in size, beside those that edits explain.
const MAX_CONFLICTS: f64 = 0.005;
/// A page that repeats its own URL is this much longer for a tracking tag, at most.
const MAX_ECHO_BYTES: f32 = 1000.0;
/// Sizes tell objects apart if no one size has more than this share of the paths.
const MAX_COMMONEST_SIZE: f64 = 0.6;

/// Counts of the pairs of URLs that differ in one parameter, and would have one key without it.
#[derive(Clone, Default)]
pub struct Merges {
    pub count: u64,
    pub conflicts: u64,
    /// On some path most pairs differ in size though each URL keeps its own, so the parameter
    /// selects content.
    selects_somewhere: bool,
    /// Some pair had one URL with no query at all.
    has_bare_twin: bool,
    /// One size for each path that has such pairs.
    path_sizes: Vec<f32>,
}

pub struct Trial {
    pub by_name: Vec<Merges>,
    /// The pairs that differ only in their parameters' order.
    pub reordered: Merges,
    /// How often one URL's size changes from one request to the next.
    change_rate: f64,
}

/// Whether objects with these sizes can be told apart by them.
pub fn are_telling(sizes: impl Iterator<Item = f32>) -> bool {
    let mut counts = HashMap::<u32, u64>::default();
    sizes.for_each(|bytes| *counts.entry(bytes.to_bits()).or_default() += 1);
    let (commonest, all) =
        (counts.values().max().copied().unwrap_or(0), counts.values().sum::<u64>());
    all >= 3 && commonest as f64 <= MAX_COMMONEST_SIZE * all as f64
}

impl Merges {
    pub fn conflict_rate(&self) -> f64 {
        ratio(self.conflicts as f64, self.count as f64)
    }

    pub fn has_telling_sizes(&self) -> bool {
        are_telling(self.path_sizes.iter().copied())
    }

    pub fn has_bare_twin(&self) -> bool {
        self.has_bare_twin
    }

    pub fn paths(&self) -> usize {
        self.path_sizes.len()
    }

    fn add_path(&mut self, [count, conflicts]: [u64; 2], first: &SampledUrl, is_steady: bool) {
        if count > 0 {
            self.count += count;
            self.conflicts += conflicts;
            self.selects_somewhere |= is_steady && conflicts >= 3 && 2 * conflicts > count;
            self.path_sizes.push(first.bytes);
        }
    }
}

/// The changes of size among these URLs' own repeats, and the repeats.
fn own_changes(urls: &[SampledUrl], facts: &Facts) -> [u64; 2] {
    let each = urls.iter().map(|url| &facts.objects[url.object]);
    each.fold([0; 2], |[changes, repeats], own| {
        [changes + u64::from(own.size_changes), repeats + u64::from(own.requests - 1)]
    })
}

impl Trial {
    /// Compares each URL with the last one before it that has the same key.
    pub fn of(sample: &Sample, facts: &Facts, ignored: Names) -> Self {
        let [changes, repeats] = own_changes(&sample.urls, facts);
        let mut trial = Self {
            by_name: vec![Merges::default(); sample.candidates.len()],
            reordered: Merges::default(),
            change_rate: ratio(changes as f64, repeats as f64),
        };
        let tags = sample.tracking_tags();
        let mut last = HashMap::<u64, &SampledUrl>::default();
        for urls in sample.urls.chunk_by(|a, b| a.path == b.path).filter(|urls| urls.len() > 1) {
            let (mut by_name, mut reordered) = (vec![[0; 2]; sample.candidates.len()], [0; 2]);
            last.clear();
            for url in urls {
                let Some(before) = last.insert(url.key_without(ignored), url) else { continue };
                let names = url.differences(before);
                let is_echo = names != 0
                    && names & !tags == 0
                    && (url.bytes - before.bytes).abs() <= MAX_ECHO_BYTES;
                let conflicts = !is_echo && facts.differ(url.bytes, before.bytes);
                let count = |[count, sum]: [u64; 2]| [count + 1, sum + u64::from(conflicts)];
                if names == 0 {
                    reordered = count(reordered);
                }
                for name in members(names) {
                    by_name[name] = count(by_name[name]);
                    trial.by_name[name].has_bare_twin |=
                        !conflicts && url.has_query != before.has_query;
                }
            }
            let [changes, repeats] = own_changes(urls, facts);
            let is_steady = 5 * changes <= repeats;
            trial.reordered.add_path(reordered, &urls[0], is_steady);
            for (merges, counts) in trial.by_name.iter_mut().zip(by_name) {
                merges.add_path(counts, &urls[0], is_steady);
            }
        }
        trial
    }

    pub fn refutes(&self, merges: &Merges) -> bool {
        let allowed = (MAX_CONFLICTS + 1.5 * self.change_rate).min(0.2);
        merges.selects_somewhere || merges.conflict_rate() > allowed
    }

    pub fn supports(&self, merges: &Merges) -> bool {
        merges.count >= MIN_MERGES && !self.refutes(merges)
    }
}
