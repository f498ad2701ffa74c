//! Ages in buckets, and what keeping an object is worth at each.

use std::f32::consts::LOG2_E;

use serde::{Deserialize, Serialize};

use super::math::{at_least, at_most, exp2, log2, round};
use crate::base::lanes::greater_bytes;

pub const BUCKETS: usize = 16;

/// A number for each bucket.
pub type PerBucket = [f32; BUCKETS];

const OCTAVES_PER_BUCKET: f32 = 1.25;
const FIRST_EDGE_LOG: f32 = 4.0;
/// Takes the last edge past 2^32, where ages wrap.
const MAX_SHIFT: u8 = 8;
/// A curve is stored in steps of this many to the octave, below its peak.
const STEPS_PER_OCTAVE: f32 = 12.0;
const PEAK_STEP: f32 = 1.0 / 256.0;

/// Geometric buckets of age, counted in requests. They move outward as the cache grows.
#[derive(Clone, Serialize, Deserialize)]
pub struct Horizon {
    shift: u8,
    starts: PerBucket,
    widths: PerBucket,
}

impl Horizon {
    pub fn new(shift: u8) -> Self {
        let edge = |bucket: usize| match bucket {
            0 => 0.0,
            _ => {
                exp2(FIRST_EDGE_LOG + OCTAVES_PER_BUCKET * (bucket - 1 + usize::from(shift)) as f32)
            }
        };
        let widths = std::array::from_fn(|bucket| edge(bucket + 1) - edge(bucket));
        Self { shift, starts: std::array::from_fn(edge), widths }
    }

    /// How far the buckets have moved outward, in octaves.
    #[inline]
    pub fn octaves(&self) -> f32 {
        f32::from(self.shift) * OCTAVES_PER_BUCKET
    }

    /// The neighbouring horizon, if it suits a cache that holds objects to about this age better.
    pub fn refit(&self, age: f32) -> Option<Self> {
        let last_start = self.starts[BUCKETS - 1];
        if age * 4.0 > last_start && self.shift < MAX_SHIFT {
            Some(Self::new(self.shift + 1))
        } else {
            (age * 64.0 < last_start && self.shift > 0).then(|| Self::new(self.shift - 1))
        }
    }

    /// An age in buckets, with a fraction.
    #[inline]
    pub fn position(&self, age: u32) -> f32 {
        let first = age as f32 / self.widths[0];
        at_most(first, 1.0) + log2(at_least(first, 1.0)) * (1.0 / OCTAVES_PER_BUCKET)
    }

    /// The inverse of [`Self::position`].
    #[inline]
    pub fn age_at(&self, position: f32) -> f32 {
        self.widths[0]
            * at_most(position, 1.0)
            * exp2(at_least(position - 1.0, 0.0) * OCTAVES_PER_BUCKET)
    }

    /// The share of each bucket that lies below `age`.
    #[inline(always)]
    pub fn exposure(&self, age: f32) -> PerBucket {
        let mut shares = [0.0; BUCKETS];
        for ((share, start), width) in shares.iter_mut().zip(self.starts).zip(self.widths) {
            *share = at_most(at_least((age - start) / width, 0.0), 1.0);
        }
        shares
    }

    /// The bucket that holds `age`, or one past the last.
    #[inline(always)]
    pub fn bucket(&self, age: f32) -> usize {
        self.starts.iter().zip(self.widths).filter(|&(start, width)| start + width < age).count()
    }

    /// The best hits per unit of time held, from the start of each bucket, over all times to give up.
    ///
    /// `rates` are the returns expected in each bucket, were the object to wait through all of it.
    #[inline(always)]
    pub fn curve(&self, rates: &PerBucket) -> Curve {
        // Padded, so that each can be read from any bucket on.
        let [mut survives, mut returns, mut held] = [[0.0; 2 * BUCKETS]; 3];
        for (bucket, &rate) in rates.iter().enumerate() {
            // The series for e^rate keeps the chance of a return exact where it is tiny.
            let series = 1.0 + rate * (0.5 + rate * (1.0 / 6.0 + rate * (1.0 / 24.0)));
            survives[bucket] = 1.0 / (1.0 + rate * series);
            returns[bucket] = rate * series * survives[bucket];
            held[bucket] = self.widths[bucket] * series * survives[bucket];
        }
        // The plans from all starts grow side by side, a bucket at a time.
        let ([mut hits, mut time, mut worths], mut waiting) = ([[0.0; BUCKETS]; 3], [1.0; BUCKETS]);
        for further in (0..BUCKETS).step_by(2) {
            for start in 0..BUCKETS {
                let (first, second) = (start + further, start + further + 1);
                let shorter_hits = hits[start] + waiting[start] * returns[first];
                let shorter_time = time[start] + waiting[start] * held[first];
                let still_waiting = waiting[start] * survives[first];
                hits[start] = shorter_hits + still_waiting * returns[second];
                time[start] = shorter_time + still_waiting * held[second];
                // The floor keeps it out of the subnormal range, where arithmetic is slow.
                waiting[start] = at_least(still_waiting * survives[second], 1e-20);
                // Division is the slow part, so only the better plan of the two is divided.
                let is_longer_better = hits[start] * shorter_time > shorter_hits * time[start];
                let best_hits = if is_longer_better { hits[start] } else { shorter_hits };
                let best_time = if is_longer_better { time[start] } else { shorter_time };
                worths[start] = at_least(best_hits / best_time, worths[start]);
            }
        }
        for worth in &mut worths {
            *worth = log2(*worth);
        }
        Curve::new(&worths)
    }

    /// The hits to expect from `age` on, less the cost of the time at the rate 2^`price`.
    pub fn surplus(&self, curve: &Curve, age: u32, price: f32) -> f32 {
        let (passed, price) = (self.exposure(age as f32), exp2(price));
        let (mut waiting, mut surplus) = (1.0, 0.0);
        for (bucket, passed) in passed.into_iter().enumerate().filter(|(_, passed)| *passed < 1.0) {
            let rate = exp2(curve.at(bucket as f32 + 0.5));
            if rate <= price {
                break;
            }
            let stays = exp2(-LOG2_E * rate * self.widths[bucket] * (1.0 - passed));
            surplus += waiting * (1.0 - stays) * (1.0 - price / rate);
            waiting *= stays;
        }
        surplus
    }

    /// The chance of a return between `age` and the end of the last bucket.
    pub fn return_chance(&self, rates: &PerBucket, age: u32) -> f32 {
        let passed = self.exposure(age as f32);
        let expected: f32 =
            rates.iter().zip(passed).map(|(rate, passed)| rate * (1.0 - passed)).sum();
        1.0 - libm::expf(-expected)
    }
}

/// Log worth at the start of each bucket.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Curve {
    /// In [`PEAK_STEP`]s.
    peak: i16,
    drops: [u8; BUCKETS],
}

impl Curve {
    #[inline(always)]
    fn new(worths: &PerBucket) -> Self {
        let mut peaks = *worths;
        for half in [8, 4, 2, 1] {
            for at in 0..half {
                peaks[at] = at_least(peaks[at], peaks[at + half]);
            }
        }
        let mut drops = [0; BUCKETS];
        for (drop, worth) in drops.iter_mut().zip(worths) {
            *drop = round(at_most((peaks[0] - worth) * STEPS_PER_OCTAVE, 255.0)).1 as u8;
        }
        Self::from_parts(peaks[0], drops)
    }

    #[inline(always)]
    pub fn from_parts(peak: f32, drops: [u8; BUCKETS]) -> Self {
        Self { peak: round(at_least(peak, -127.0) / PEAK_STEP).1 as i16, drops }
    }

    #[inline(always)]
    fn peak(&self) -> f32 {
        f32::from(self.peak) * PEAK_STEP
    }

    /// Past the last bucket, worth is taken to fall as 1/age.
    #[inline(always)]
    fn drop(&self, bucket: usize) -> f32 {
        let beyond = f32::from(bucket >= BUCKETS) * OCTAVES_PER_BUCKET * STEPS_PER_OCTAVE;
        f32::from(self.drops[bucket.min(BUCKETS - 1)]) + beyond
    }

    /// A bucket's worth is placed at its middle, since its rate is the mean over all of it.
    ///
    /// The slope is the harmonic mean of those to its neighbours, and flat at a peak. A straight line
    /// down from a peak would give up the objects of a loop just before they return.
    #[inline]
    pub fn at(&self, position: f32) -> f32 {
        let bucket = (round(position - 0.499).1 as usize).min(BUCKETS - 1);
        let here = self.drop(bucket);
        let (before, after) =
            (here - self.drop(bucket.saturating_sub(1)), self.drop(bucket + 1) - here);
        let slope = 2.0 * at_least(before * after, 0.0) / (before + after + 1e-3);
        let past_middle = position - bucket as f32 - 0.5;
        let beyond = at_least(position - BUCKETS as f32, 0.0) * OCTAVES_PER_BUCKET;
        self.peak() - (here + slope * at_most(past_middle, 0.5)) * (1.0 / STEPS_PER_OCTAVE) - beyond
    }

    /// About the first position after `from` where the worth is down to `price`.
    #[inline]
    pub fn falls_to(&self, price: f32, from: f32) -> f32 {
        let limit = (self.peak() - price) * STEPS_PER_OCTAVE;
        let first = (round(from).1 as usize).min(BUCKETS);
        let steps = round(at_most(at_least(limit - 0.5, 0.0), 255.0)).1 as u8;
        let below = greater_bytes(self.drops, steps);
        let bucket = first + (below >> first).trailing_zeros() as usize;
        if bucket >= BUCKETS {
            return f32::INFINITY;
        }
        let (before, here) = (self.drop(bucket.saturating_sub(1)), self.drop(bucket));
        let share = (limit - before) / at_least(here - before, 0.01);
        bucket as f32 - 0.5 + at_most(at_least(share, 0.0), 1.0)
    }
}
