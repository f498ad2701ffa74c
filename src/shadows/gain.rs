//! What steering gains at the origin: the misses with the cache's policy against those with the proxy's own.
//!
//! One side is counted and the other is simulated. While the cache is steered, a shadow stands in for
//! the proxy's own policy. While it is only observed, a shadow stands in for steering. Counting starts
//! once both shadows have filled, since a full LRU is the same however it began, and starts again when
//! the mode changes. A forecast covers only the later requests, since a policy that learns is at its
//! worst at first.

use serde::{Deserialize, Serialize};

use super::{
    backlog::Sampled,
    parts::{self, PARTS, Share},
    trial::Trial,
};
use crate::{
    base::{show_change, show_count, since},
    cache::{Cache, Config, Costs, Event, Kind, Outcome, Scale, Victims, ratio},
    model::Store,
    policy::{ByteScore, Choice},
};

/// Student's t for 95%, with one degree of freedom fewer than there are parts.
const CONFIDENCE_FACTOR: f64 = 2.13;
const MIN_SAMPLED_REQUESTS: u64 = 10_000;
/// An observed proxy is its own baseline only while it holds about the capacity.
const COMPARABLE_FILL: std::ops::RangeInclusive<f64> = 0.8..=1.25;
const MONTH_MS: f64 = 30.0 * 86_400_000.0;

/// Requests and bytes.
type Volume = [f64; 2];

/// The misses of the sampled keys, each weighted by the keys that it stands for.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Misses {
    pub(super) real: Volume,
    steered: Volume,
    pub(super) baseline: Volume,
}

/// What has been counted over a span of time.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Count {
    since_ms: u64,
    until_ms: u64,
    /// Over all keys: the real misses that a policy could have avoided, and the rest.
    missed: Volume,
    uncacheable: Volume,
    parts: [Misses; PARTS],
    sampled_requests: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct GainMeter {
    /// The proxy left alone.
    pub(super) baseline: Store,
    pub(super) is_steering: bool,
    has_filled: bool,
    count: Option<Box<Count>>,
    /// For a forecast: the span before `count`, and the sampled requests of all spans before `count`.
    earlier: Option<Box<Count>>,
    earlier_requests: u64,
    /// The proxy's policy within the cache's own limits, if it has any. Stepping back would not lift them.
    #[serde(deserialize_with = "since::<4, _, _>")]
    limited_baseline: Option<Store>,
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub trial: Trial,
    /// The bytes that the real cache and its shadow have missed beside the baseline, until they are taken.
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub real_score: ByteScore,
    #[serde(deserialize_with = "since::<4, _, _>")]
    pub steered_score: ByteScore,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Saving {
    /// On the cache's clock.
    pub since_ms: u64,
    pub fetches: Share,
    pub bytes: Share,
    /// At the cache's prices and the traffic so far.
    pub money_per_month: Option<f64>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Gain {
    /// Whether the cache is steered. If not, the saving is a forecast.
    pub is_steering: bool,
    pub baseline: Choice,
    /// Whether steering has been losing, so that the cache evicts as the baseline would.
    pub has_stepped_back: bool,
    /// The saving, or what the meter is still waiting for.
    pub saving: Result<Saving, String>,
}

impl std::fmt::Display for Saving {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (fetches, bytes) = (show_change(self.fetches.value), show_change(self.bytes.value));
        write!(f, "{fetches} fetches, {bytes} bytes")
    }
}

fn add(total: &mut Volume, size_bytes: u64, weight: f64) {
    *total = [total[0] + weight, total[1] + weight * size_bytes as f64];
}

impl GainMeter {
    /// The proxy alone has no groups, watermarks or limits of evictd's.
    pub fn new(real: &Config, policy: &Choice, scale: Scale) -> Self {
        let &Config { capacity_bytes, block_bytes, overhead_bytes, .. } = real;
        let mut baseline = Cache::new(Config {
            block_bytes,
            overhead_bytes,
            ..Config::new(capacity_bytes, policy.in_miniature())
        });
        baseline.rescale(scale);
        let mut meter = Self {
            baseline: baseline.into(),
            is_steering: false,
            has_filled: false,
            count: None,
            earlier: None,
            earlier_requests: 0,
            limited_baseline: None,
            trial: Trial::default(),
            real_score: ByteScore::default(),
            steered_score: ByteScore::default(),
        };
        meter.follow_limits(real, scale);
        meter
    }

    pub fn follow_limits(&mut self, real: &Config, scale: Scale) {
        let policy = self.baseline.cache.config().policy.clone();
        let config = Config { policy, objective: None, ..real.clone() };
        match &mut self.limited_baseline {
            _ if !real.has_further_limits() => self.limited_baseline = None,
            Some(store) => store.cache.reconfigure(config),
            None => self.limited_baseline.insert(Cache::new(config).into()).cache.rescale(scale),
        }
    }

    pub(super) fn caches(&mut self) -> impl Iterator<Item = &mut Cache> {
        let stores = std::iter::once(&mut self.baseline).chain(&mut self.limited_baseline);
        stores.map(|store| &mut store.cache)
    }

    pub fn memory_bytes(&self) -> u64 {
        let limited = self.limited_baseline.as_ref().map_or(0, |store| store.cache.memory_bytes());
        self.baseline.cache.memory_bytes()
            + limited
            + 2 * size_of::<Count>() as u64
            + Trial::MEMORY_BYTES
    }

    pub fn rescale(&mut self, scale: Scale) {
        self.caches().for_each(|cache| cache.rescale(scale));
    }

    pub fn set_mode(&mut self, is_steering: bool) {
        if std::mem::replace(&mut self.is_steering, is_steering) != is_steering {
            (self.count, self.earlier, self.earlier_requests) = Default::default();
            self.trial = Trial::default();
        }
    }

    /// Counts a real miss, whether or not its key is sampled.
    #[inline]
    pub fn count_miss(&mut self, size_bytes: u64, is_cacheable: bool) {
        if let Some(count) = &mut self.count {
            add(
                if is_cacheable { &mut count.missed } else { &mut count.uncacheable },
                size_bytes,
                1.0,
            );
        }
    }

    /// Whether the proxy counts requests for an object before it stores it.
    pub fn has_min_uses(&self) -> bool {
        self.baseline.cache.config().policy.counts_uses()
    }

    /// Whether a cache needs this meter's score in bytes. The default policy follows LRU by itself, on every key.
    pub fn keeps_score_for(&self, cache: &Cache) -> bool {
        let is_lru = self.baseline.cache.config().policy.is_lru();
        cache.config().limits_bytes() && !(is_lru && cache.config().policy.is_default())
    }

    /// Shows the baseline a request that it may count toward a later store.
    pub fn note_unstored(&mut self, access: &Event) {
        let miss = Event { kind: Kind::Reported(Outcome::Miss), ..*access };
        for cache in self.caches() {
            cache.record(&miss, &mut Victims::discarded());
        }
    }

    /// `steered` is the shadow of the cache's own policy, and `steered_misses` are its misses of these.
    pub fn simulate(&mut self, requests: &[Sampled], steered: &Cache, steered_misses: &[bool]) {
        for (Sampled { access, weight, is_miss }, &is_steered_miss) in
            requests.iter().zip(steered_misses)
        {
            if access.kind == Kind::Stored {
                self.caches().for_each(|cache| cache.renew(access));
                continue;
            }
            let is_baseline_miss = self.baseline.misses(access);
            let is_rival_miss = self
                .limited_baseline
                .as_mut()
                .map_or(is_baseline_miss, |store| store.misses(access));
            let Some(count) = &mut self.count else { continue };
            let bytes = weight * access.size_bytes as f64;
            self.real_score.count(bytes, *is_miss, is_rival_miss);
            self.steered_score.count(bytes, is_steered_miss, is_rival_miss);
            if self.is_steering && *weight > 0.0 {
                let is_tried_miss =
                    if self.trial.has_stepped_back { is_steered_miss } else { *is_miss };
                self.trial.count(access, *weight, [is_rival_miss, is_tried_miss], steered.config());
            }
            let part = &mut count.parts[parts::of(access.key)];
            add(&mut part.real, access.size_bytes, weight * f64::from(*is_miss));
            add(&mut part.steered, access.size_bytes, weight * f64::from(is_steered_miss));
            add(&mut part.baseline, access.size_bytes, weight * f64::from(is_baseline_miss));
            count.sampled_requests += u64::from(*weight > 0.0);
            count.until_ms = access.time_ms;
        }
        self.has_filled |= self.baseline.cache.has_filled() && steered.has_filled();
        let span_requests = MIN_SAMPLED_REQUESTS.max(self.earlier_requests / 2);
        if !self.is_steering
            && let Some(ended) = self.count.take_if(|count| count.sampled_requests >= span_requests)
        {
            self.earlier_requests += ended.sampled_requests;
            self.earlier = Some(ended);
        }
        if self.has_filled && self.count.is_none() {
            let since_ms = self.baseline.cache.now_ms();
            self.count = Some(Box::new(Count { since_ms, until_ms: since_ms, ..Count::default() }));
        }
    }

    pub(super) fn saving(&self, real_fill: f64, costs: Costs) -> Result<Saving, String> {
        if !self.has_filled {
            let percent = (100.0 * self.baseline.cache.fill()).min(99.0);
            return Err(format!(
                "the traffic to fill a cache of this size once; it has filled {percent:.0}%"
            ));
        }
        let spans = [&self.earlier, &self.count].into_iter().flatten();
        let count =
            spans.map(|span| (**span).clone()).reduce(Count::followed_by).unwrap_or_default();
        if count.sampled_requests < MIN_SAMPLED_REQUESTS {
            let [needed, seen] = [MIN_SAMPLED_REQUESTS, count.sampled_requests].map(show_count);
            return Err(format!("{needed} simulated requests; there have been {seen}"));
        }
        if self.has_min_uses() && count.uncacheable == Volume::default() {
            return Err("the misses that are not stored; give the adapter an --access-log".into());
        }
        let sides: fn(&Misses) -> [Volume; 2] = match self.is_steering {
            true => |misses| [misses.baseline, misses.real],
            false if COMPARABLE_FILL.contains(&real_fill) => |misses| [misses.real, misses.steered],
            false => |misses| [misses.baseline, misses.steered],
        };
        let [(fetches, saved_fetches), (bytes, saved_bytes)] =
            [0, 1].map(|unit| count.compare(unit, sides));
        let money = costs.of(saved_fetches, saved_bytes);
        let span_ms = count.until_ms.saturating_sub(count.since_ms);
        let money_per_month =
            (costs != Costs::default() && span_ms > 0).then(|| money * MONTH_MS / span_ms as f64);
        Ok(Saving { since_ms: count.since_ms, fetches, bytes, money_per_month })
    }
}

impl Count {
    fn followed_by(self, later: Self) -> Self {
        let sum = |a: Volume, b: Volume| [a[0] + b[0], a[1] + b[1]];
        let part = |at: usize| {
            let (a, b) = (self.parts[at], later.parts[at]);
            let (real, steered) = (sum(a.real, b.real), sum(a.steered, b.steered));
            Misses { real, steered, baseline: sum(a.baseline, b.baseline) }
        };
        Self {
            since_ms: self.since_ms,
            until_ms: later.until_ms,
            missed: sum(self.missed, later.missed),
            uncacheable: sum(self.uncacheable, later.uncacheable),
            parts: std::array::from_fn(part),
            sampled_requests: self.sampled_requests + later.sampled_requests,
        }
    }

    /// The share and the amount that are saved of requests or of bytes, from before to after.
    fn compare(&self, unit: usize, sides: fn(&Misses) -> [Volume; 2]) -> (Share, f64) {
        let parts = self.parts.map(|part| sides(&part).map(|side| side[unit]));
        // The sample's misses are scaled to the real misses of all keys, which corrects for its luck.
        let in_sample: f64 = self.parts.iter().map(|part| part.real[unit]).sum();
        let scale = if in_sample > 0.0 { self.missed[unit] / in_sample } else { 1.0 };
        let difference = parts::compare(&parts);
        let whole = difference.before + ratio(self.uncacheable[unit], scale);
        (difference.as_share_of(whole, CONFIDENCE_FACTOR), scale * difference.saved)
    }
}
