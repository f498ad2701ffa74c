//! A cache's traffic in one stretch of time.

use serde::{Deserialize, Serialize};

use super::heaviest::Heaviest;
use crate::cache::{Cause, ratio};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Fetches {
    pub count: u64,
    pub bytes: u64,
}

/// Requests, and what those that reached the origin took from it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Tally {
    pub requests: u64,
    pub sent_bytes: u64,
    pub hit_bytes: u64,
    /// Revalidations are among them, though they count as hits.
    by_cause: Vec<(Cause, Fetches)>,
}

/// Times are in seconds of the cache's clock.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Period {
    pub start_s: u64,
    pub end_s: u64,
    pub tally: Tally,
    pub paths: Heaviest,
    pub hosts: Heaviest,
}

impl Fetches {
    #[inline]
    fn plus(self, other: Self) -> Self {
        Self { count: self.count + other.count, bytes: self.bytes.saturating_add(other.bytes) }
    }
}

impl Tally {
    #[inline]
    pub fn count_request(&mut self, is_hit: bool, sent_bytes: u64) {
        self.requests += 1;
        self.sent_bytes = self.sent_bytes.saturating_add(sent_bytes);
        self.hit_bytes = self.hit_bytes.saturating_add(sent_bytes * u64::from(is_hit));
    }

    #[inline]
    pub fn count_fetches(&mut self, cause: Cause, fetches: Fetches) {
        match self.by_cause.iter_mut().find(|(own, _)| *own == cause) {
            Some((_, sum)) => *sum = sum.plus(fetches),
            None => self.by_cause.push((cause, fetches)),
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.sent_bytes = self.sent_bytes.saturating_add(other.sent_bytes);
        self.hit_bytes = self.hit_bytes.saturating_add(other.hit_bytes);
        for &(cause, fetches) in &other.by_cause {
            self.count_fetches(cause, fetches);
        }
    }

    pub fn of(&self, cause: Cause) -> Fetches {
        self.by_cause.iter().find(|(own, _)| *own == cause).map(|own| own.1).unwrap_or_default()
    }

    /// The causes of the misses, with the most fetches first.
    pub fn causes(&self) -> Vec<(Cause, Fetches)> {
        let mut causes = self.by_cause.clone();
        causes.retain(|(cause, _)| *cause != Cause::Revalidated);
        causes.sort_by_key(|&(cause, fetches)| (std::cmp::Reverse(fetches.count), cause));
        causes
    }

    pub fn misses(&self) -> Fetches {
        let missed = self.by_cause.iter().filter(|(cause, _)| *cause != Cause::Revalidated);
        missed.fold(Fetches::default(), |sum, (_, fetches)| sum.plus(*fetches))
    }

    /// The share of the requests that reached the origin for this reason.
    pub fn share_of(&self, cause: Cause) -> f64 {
        ratio(self.of(cause).count as f64, self.requests as f64)
    }

    pub fn hit_ratio(&self) -> f64 {
        ratio(self.requests.saturating_sub(self.misses().count) as f64, self.requests as f64)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes as f64, self.sent_bytes as f64)
    }
}

impl Period {
    /// The one of this length that a time is in.
    pub fn around(time_s: u64, length_s: u64) -> Self {
        let start_s = time_s - time_s % length_s;
        Self { start_s, end_s: start_s + length_s, ..Self::default() }
    }

    pub fn absorb(&mut self, other: Self) {
        self.tally.add(&other.tally);
        self.paths.append(other.paths);
        self.hosts.append(other.hosts);
    }

    pub fn prune_above(&mut self, entries: usize) {
        self.paths.prune_above(entries);
        self.hosts.prune_above(entries);
    }

    pub fn memory_bytes(&self) -> u64 {
        let own =
            size_of::<Self>() + self.tally.by_cause.capacity() * size_of::<(Cause, Fetches)>();
        own as u64 + self.paths.memory_bytes() + self.hosts.memory_bytes()
    }
}
