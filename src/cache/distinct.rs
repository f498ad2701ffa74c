//! Counts distinct objects and their bytes: exactly while they fit, then from a hash sample.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Scale;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Seen {
    largest_bytes: u64,
    /// Unused, but part of the snapshot format.
    is_repeated: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Distinct {
    seen: HashMap<u64, Seen>,
    scale: Scale,
    limit: usize,
}

/// Estimated totals over the distinct objects, each at its largest size.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub objects: u64,
    pub bytes: u64,
}

impl Distinct {
    pub fn new(limit: usize) -> Self {
        Self { seen: HashMap::default(), scale: Scale::default(), limit }
    }

    /// Returns how many first requests this one stands for: 0 unless its key is sampled and new.
    #[inline]
    pub fn observe(&mut self, fingerprint: u64, size_bytes: u64) -> f64 {
        let Some(weight) = self.scale.weight(fingerprint, size_bytes) else { return 0.0 };
        if let Some(seen) = self.seen.get_mut(&fingerprint) {
            *seen = Seen { largest_bytes: seen.largest_bytes.max(size_bytes), is_repeated: true };
            return 0.0;
        }
        if self.seen.len() >= self.limit && !self.halve() {
            return weight;
        }
        self.seen.insert(fingerprint, Seen { largest_bytes: size_bytes, is_repeated: false });
        weight
    }

    /// Returns whether there is room afterwards.
    #[cold]
    fn halve(&mut self) -> bool {
        let mean_bytes =
            || self.seen.values().map(|s| s.largest_bytes / self.seen.len() as u64).sum();
        let Some(scale) = self.scale.halved(mean_bytes) else { return false };
        self.scale = scale;
        self.seen.retain(|&key, seen| scale.weight(key, seen.largest_bytes).is_some());
        self.seen.len() < self.limit
    }

    pub fn memory_bytes(&self) -> u64 {
        self.seen.capacity() as u64 * 29
    }

    pub fn totals(&self) -> Totals {
        // Fixed-point sums, so that the map's secret order cannot change the result.
        let mut sums = [0u128; 2];
        for (&key, seen) in &self.seen {
            let weight =
                (self.scale.weight(key, seen.largest_bytes).unwrap_or(0.0) * 1024.0) as u128;
            sums[0] += weight;
            sums[1] += weight * u128::from(seen.largest_bytes);
        }
        let [objects, bytes] = sums.map(|sum| u64::try_from(sum / 1024).unwrap_or(u64::MAX));
        Totals { objects, bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::fingerprint;

    #[test]
    fn a_sample_finds_the_totals_despite_a_few_huge_objects() {
        let size = |n: u32| if n.is_multiple_of(5000) { 1 << 30 } else { 1000 };
        let mut distinct = Distinct::new(8192);
        for n in 1..=200_000u32 {
            distinct.observe(fingerprint(&n.to_le_bytes()), size(n));
        }
        let (totals, bytes) = (distinct.totals(), (1..=200_000).map(size).sum::<u64>());
        assert!(distinct.scale.halvings > 0 && distinct.seen.len() <= 8192);
        assert!((totals.objects as f64 / 200_000.0 - 1.0).abs() < 0.05, "{totals:?}");
        assert!((totals.bytes as f64 / bytes as f64 - 1.0).abs() < 0.01, "{totals:?}");
    }
}
