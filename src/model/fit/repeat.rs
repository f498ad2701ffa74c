//! The evidence that a log gives on how its proxy keeps objects.

use super::scales::{self, EvictionBucket, LifetimeStep, NEVER_STORED};
use crate::trace::{CacheStatus, Seconds};

/// A request for a copy that was requested before.
#[derive(Clone, Copy)]
pub struct Repeat {
    pub line: u64,
    /// The leader of the objects that have its cache key.
    pub object: u32,
    /// Since the copy was fetched, or else first seen.
    pub age_ms: u32,
    /// The shortest lifetime that would have covered that.
    pub age: LifetimeStep,
    pub is_age_known: bool,
    /// Since the copy was last requested.
    pub idle_ms: u32,
    pub bucket: EvictionBucket,
    /// The step of the bytes that its member has stored since the copy was fetched.
    pub gap_since_fetch: u8,
    pub size: u8,
    /// `Hit`, `Miss`, or one of those that found an expired copy.
    pub status: CacheStatus,
    /// Hits are kept only for a sample of the objects, so odds must be counted on those alone.
    pub is_sampled: bool,
    /// The copy has had no hit since it was fetched.
    pub is_first_reuse: bool,
    pub follows_fetch_at_once: bool,
    pub follows_purge: bool,
}

/// What the log shows of an object, over all of its copies.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// The greatest age at which it was a hit.
    pub longest_hit_ms: Option<u32>,
    /// The line of its last hit.
    pub last_hit_line: u32,
    pub stated: Seconds,
    /// Its last `ETag`, or else its last size.
    pub fingerprint: u32,
    pub status: u16,
    pub version: u8,
    pub was_requested: bool,
    pub was_found_expired: bool,
    pub was_revalidated: bool,
    pub has_etag: bool,
    /// It was a hit beyond its stated lifetime.
    pub has_late_hit: bool,
}

impl Evidence {
    pub const NOTHING: Self = Self {
        longest_hit_ms: None,
        last_hit_line: 0,
        stated: Seconds::UNSTATED,
        fingerprint: 0,
        status: 0,
        version: 0,
        was_requested: false,
        was_found_expired: false,
        was_revalidated: false,
        has_etag: false,
        has_late_hit: false,
    };

    /// The shortest lifetime that its hits allow.
    pub fn at_least(&self) -> LifetimeStep {
        match self.longest_hit_ms {
            Some(age_ms) => scales::lifetime(age_ms.into()),
            None if self.was_found_expired => scales::ALWAYS_STALE,
            None => NEVER_STORED,
        }
    }

    pub fn was_stored(&self) -> bool {
        self.longest_hit_ms.is_some() || self.was_found_expired
    }
}
