//! What can be read of a cache without its lock.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Managed, clock::Clock, managed::Stored};
use crate::{
    cache::{Counters, Tally, time_at},
    misses::{Report, Timeline},
    policy::Health,
    shadows::{Comparison, Curve, Gain},
};

/// A cache as of its last change.
#[derive(Debug, Clone)]
pub struct Status {
    pub stored: Arc<Stored>,
    pub counters: Counters,
    pub recent: Counters,
    pub used_bytes: u64,
    pub objects: u64,
    pub memory_bytes: u64,
    pub epoch: u64,
    pub health: Option<Health>,
    pub groups: Vec<Tally>,
    pub is_at_quota: bool,
    pub has_shadows: bool,
    /// Whether steering has been losing, so that it evicts as the proxy would.
    pub has_stepped_back: bool,
    /// Whether its policy ranks by the whole fleet's requests.
    pub shares_demand: bool,
    /// Unlike the rest, this is always up to date.
    pub timeline: Arc<Mutex<Timeline>>,
    pub clock: Clock,
    cache_ms: u64,
    /// Rises with every change.
    pub revision: u64,
}

/// What a cache's shadows say.
#[derive(Clone)]
pub struct Estimates {
    pub gain: Gain,
    /// Absent while there is too little data.
    pub shadows: Option<(Curve, Comparison)>,
}

impl Status {
    pub(super) fn of(managed: &Managed, stored: Arc<Stored>, revision: u64) -> Self {
        let cache = managed.cache();
        Self {
            stored,
            counters: cache.stats().lifetime,
            recent: cache.stats().recent(),
            shares_demand: cache.shares_demand(),
            used_bytes: cache.used_bytes(),
            objects: cache.objects() as u64,
            memory_bytes: managed.memory_bytes(),
            epoch: managed.epoch(),
            health: cache.health(),
            groups: cache.group_tallies(),
            is_at_quota: managed.is_at_quota(),
            has_shadows: managed.shadows().is_ok(),
            has_stepped_back: cache.has_stepped_back(),
            timeline: managed.timeline().clone(),
            clock: managed.clock().clone(),
            cache_ms: cache.now_ms(),
            revision,
        }
    }

    /// The cache's own time in seconds, as its timeline counts it.
    pub fn now_s(&self, wall_ms: u64) -> u64 {
        time_at(self.cache_ms, self.clock.wall(wall_ms)) / 1000
    }

    /// Adds the cache's last `window_s` to a report.
    pub fn report_misses(&self, report: &mut Report, wall_ms: u64, window_s: u64) {
        report.add(&self.timeline.lock(), self.now_s(wall_ms), window_s);
    }
}
