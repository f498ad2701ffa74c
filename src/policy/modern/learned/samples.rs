//! The requests that the network is trained on.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::features::Inputs;
use crate::policy::parts::Random;

/// The large stratum gets one sample in this many.
const LARGE_ONE_IN: usize = 4;
/// A large sample is drawn at most this much more often than an ordinary one.
const MAX_BOOST: f32 = 64.0;
const MAX_LARGE_SHARE: f32 = 0.4;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sample {
    pub inputs: Inputs,
    pub taken: u32,
    /// Requests until the key returned. Zero while it has not, which teaches something too.
    pub gap: u32,
    pub(super) tag: u32,
}

#[derive(Default, Serialize, Deserialize)]
struct Ring {
    samples: Vec<Sample>,
    next: usize,
}

impl Ring {
    /// Returns the new sample's position, and the sample that it displaced.
    fn push(&mut self, sample: Sample, limit: usize) -> (usize, Option<Sample>) {
        let at = if self.next >= limit { 0 } else { self.next };
        self.next = at + 1;
        if let Some(oldest) = self.samples.get_mut(at) {
            return (at, Some(std::mem::replace(oldest, sample)));
        }
        self.samples.push(sample);
        (at, None)
    }

    /// A random sample, with a lean toward the recent.
    #[inline]
    fn draw(&self, random: &mut Random) -> Option<&Sample> {
        let len = self.samples.len();
        let mut back = random.below(len);
        if random.unit() < 0.25 {
            back >>= 1 + random.below(5);
        }
        let at = (self.next + len - back).checked_sub(1)?;
        self.samples.get(if at < len { at } else { at - len })
    }
}

/// Samples of ordinary objects, and of the large ones that are few but fill much of a cache.
///
/// Open samples are found by key, so a return is seen however late it comes.
#[derive(Serialize, Deserialize)]
pub struct Samples {
    rings: [Ring; 2],
    /// Each open sample's position, above the number of its ring.
    open: HashMap<u32, u32>,
    limit: usize,
}

impl Samples {
    pub fn new(limit: usize) -> Self {
        Self { rings: Default::default(), open: HashMap::default(), limit }
    }

    pub fn emptied(&self) -> Self {
        Self::new(self.limit)
    }

    pub fn limit(&self, is_large: bool) -> usize {
        if is_large { self.limit / LARGE_ONE_IN } else { self.limit - self.limit / LARGE_ONE_IN }
    }

    /// Adds a sample for a request at `now`.
    pub fn open(&mut self, tag: u32, inputs: Inputs, now: u32, is_large: bool) {
        let (sample, limit) = (Sample { inputs, taken: now, gap: 0, tag }, self.limit(is_large));
        let (at, displaced) = self.rings[usize::from(is_large)].push(sample, limit);
        if let Some(Sample { tag, gap: 0, .. }) = displaced {
            self.open.remove(&tag);
        }
        if let Some(twin) = self.open.insert(tag, (at as u32) << 1 | u32::from(is_large)) {
            self.returned(twin, now);
        }
    }

    #[inline]
    pub fn close(&mut self, tag: u32, now: u32) {
        if let Some(place) = self.open.remove(&tag) {
            self.returned(place, now);
        }
    }

    fn returned(&mut self, place: u32, now: u32) {
        let sample = &mut self.rings[place as usize & 1].samples[place as usize >> 1];
        sample.gap = now.wrapping_sub(sample.taken).max(1);
    }

    #[inline]
    pub fn draw(&self, random: &mut Random) -> Option<&Sample> {
        let [ordinary, large] = self.rings.each_ref().map(|ring| ring.samples.len() as f32);
        // A handful of samples must not be learned by heart.
        let share = (large * MAX_BOOST / (ordinary + 1.0)).min(MAX_LARGE_SHARE);
        self.rings[usize::from(random.unit() < share)].draw(random)
    }
}

/// What `memory_kib` buys.
pub(super) const SAMPLES_PER_KIB: usize = 10;
