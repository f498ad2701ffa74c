//! Books each of a cache's requests to its period, and each miss to its cause.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    diagnosis::Diagnosis,
    fate::Fate,
    heaviest::Weight,
    period::{Fetches, Period},
    timeline::Timeline,
};
use crate::{
    cache::{Cache, Cause, Decision, Event, Kind, Served},
    policy::{Url, parts::Random},
};

/// Up to this many misses a second have their paths looked at, and this many at once.
const PATHS_PER_SECOND: f64 = 200.0;
const BURST: f64 = 4000.0;
/// Beyond that, a sample of at least this share has.
const MIN_RATE: f64 = 1.0 / 128.0;

#[derive(Default, Serialize, Deserialize)]
pub struct Misses {
    diagnosis: Diagnosis,
    /// It has a lock of its own, so that it can be read while the cache is busy.
    timeline: Arc<Mutex<Timeline>>,
    #[serde(skip)]
    batch: Batch,
    #[serde(skip)]
    sampler: Sampler,
}

#[derive(Default)]
struct Batch {
    /// The time of its last event.
    end_s: u64,
    earlier: Vec<Period>,
    current: Period,
    max_bytes: u64,
}

/// Picks misses in proportion to their bytes, so that neither fetches nor bytes are estimated badly.
struct Sampler {
    random: Random,
    spent: f64,
    at_ms: u64,
    rate: f64,
    mean_bytes: f64,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { random: Random::new(0), spent: 0.0, at_ms: 0, rate: 1.0, mean_bytes: 1.0 }
    }
}

impl Sampler {
    fn begin_batch(&mut self, events: usize, wall_ms: u64, so_far: Fetches) {
        let elapsed_s = wall_ms.saturating_sub(self.at_ms) as f64 / 1000.0;
        self.at_ms = wall_ms;
        self.spent = (self.spent.min(BURST) - elapsed_s * PATHS_PER_SECOND).max(0.0);
        self.rate = ((BURST - self.spent) / events.max(1) as f64).clamp(MIN_RATE, 1.0);
        self.mean_bytes = (so_far.bytes as f64 / so_far.count.max(1) as f64).max(1.0);
    }

    /// What a miss stands for, if it is picked.
    #[inline]
    fn pick(&mut self, bytes: u64) -> Option<Weight> {
        let chance = (self.rate * (bytes as f64 / self.mean_bytes).max(1.0)).min(1.0);
        if f64::from(self.random.unit()) >= chance {
            return None;
        }
        self.spent += 1.0;
        Some(Weight { fetches: 1.0 / chance, bytes: bytes as f64 / chance })
    }
}

impl Misses {
    pub fn timeline(&self) -> &Arc<Mutex<Timeline>> {
        &self.timeline
    }

    pub fn fate_of(&self, key: &[u8]) -> Option<Fate> {
        self.diagnosis.fate_of(key)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.diagnosis.memory_bytes() + self.timeline.lock().memory_bytes()
    }

    /// Call this before anything that may remove residents, and [`Self::end_batch`] after it.
    pub fn begin_batch(
        &mut self,
        events: &[Event],
        cache: &mut Cache,
        wall_ms: u64,
        max_bytes: u64,
    ) {
        self.diagnosis.set_limits(cache.objects(), max_bytes / 2);
        self.diagnosis.take_departures(cache, Cause::Purged);
        self.diagnosis.expect(events);
        self.sampler.begin_batch(events.len(), wall_ms, self.timeline.lock().lifetime().misses());
        self.batch.end_s = events.last().map_or(0, |last| last.time_ms / 1000);
        self.batch.max_bytes = max_bytes / 2;
    }

    /// Follows an event that the cache has just applied. Returns its cause, if it reached the origin.
    #[inline(always)]
    pub fn diagnose(&mut self, event: &Event, served: Served, cache: &mut Cache) -> Option<Cause> {
        self.diagnosis.observe(event, served, cache)
    }

    /// Counts an event, if the cache's statistics count it.
    #[inline(always)]
    pub fn count(&mut self, event: &Event, served: Served, cause: Option<Cause>) {
        if matches!(event.kind, Kind::Stored | Kind::Removed) || event.is_logged_apart {
            return;
        }
        if event.time_ms >= 1000 * self.batch.current.end_s {
            self.batch.open_period(event.time_ms / 1000);
        }
        let period = &mut self.batch.current;
        let is_hit = served.decision == Decision::Hit;
        period.tally.count_request(is_hit, event.sent_bytes.unwrap_or(served.size_bytes));
        let Some(cause) = cause else { return };
        let bytes = if is_hit { 0 } else { served.size_bytes };
        period.tally.count_fetches(cause, Fetches { count: 1, bytes });
        if let Some(weight) = self.sampler.pick(bytes) {
            let url = Url::new(if event.url.is_empty() { event.key } else { event.url });
            period.paths.add(cause, url.path, weight);
            period.hosts.add(cause, url.host, weight);
        }
    }

    pub fn end_batch(&mut self, cache: &mut Cache) {
        self.diagnosis.end_batch(cache);
        let Batch { end_s, earlier, current, max_bytes } = std::mem::take(&mut self.batch);
        let periods = earlier.into_iter().chain([current]).filter(|own| own.tally.requests > 0);
        self.timeline.lock().extend(periods, end_s, max_bytes);
    }
}

impl Batch {
    fn open_period(&mut self, time_s: u64) {
        let closed = std::mem::replace(&mut self.current, Timeline::period_at(time_s, self.end_s));
        if closed.tally.requests > 0 {
            self.earlier.push(closed);
        }
    }
}
