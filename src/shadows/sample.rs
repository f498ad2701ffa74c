//! Shadow caches: the real policies, run in miniature on a hash sample of a live cache's keys.
//!
//! The sample starts as every key and halves when the shadows outgrow their memory, or when they have
//! seen enough to make do with less. Each shadow's misses are then estimated against the real cache's:
//! what the shadow missed in the sample, over what the real cache missed in the same sample, times
//! what it missed in all. Hot keys hit in both and so drop out, as does most of the luck of the draw.

use serde::{Deserialize, Serialize};

use super::{
    ShadowConfig,
    allowance::CpuAllowance,
    amount::{Amount, add, amount},
    backlog::{Backlog, Sampled},
    gain::GainMeter,
};
use crate::{
    base::{Memo, fingerprint, since, tag},
    cache::{
        Cache, Checkpoints, Config, Decision, Distinct, Event, Eviction, Kind, Outcome, Scale,
        Served,
    },
    policy::Choice,
};

/// The capacities simulated, in eighths of the real one.
pub(super) const EIGHTHS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];
pub(super) const SAME_SIZE: usize = 3;

const CEILING_KEYS: usize = 14_000;
/// A key that a proxy missed this often in a row, though it held a copy, would miss at any size.
const USELESS_AFTER: u32 = 2;
const USELESS_KEYS: usize = 16_384;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Tallies {
    pub all: Amount,
    pub uncacheable: Amount,
    /// The real cache's cacheable misses.
    pub missed: Amount,
    /// The same, as estimated from the sample.
    pub missed_in_sample: Amount,
    /// Each shadow's misses, as estimated from the sample.
    pub shadows: Vec<Amount>,
    /// First requests for a key, estimated from a sample of their own.
    pub first: Amount,
    pub sampled_requests: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Shadows {
    pub(super) real: Config,
    /// The other policies, which follow the sizes in `caches`.
    pub(super) rivals: Vec<Choice>,
    pub(super) max_memory_bytes: u64,
    /// Empty until the first request.
    pub(super) caches: Vec<Cache>,
    pub(super) scale: Scale,
    pub(super) distinct: Distinct,
    pub(super) tallies: Tallies,
    pub(super) checkpoints: Checkpoints<Tallies>,
    backlog: Backlog,
    pub(super) sampled_at_halving: u64,
    #[serde(deserialize_with = "super::config::rate")]
    max_requests_per_second: u32,
    #[serde(deserialize_with = "since::<2, _, _>")]
    pub(super) allowance: CpuAllowance,
    /// By key, the misses in a row that found a copy in the real cache.
    #[serde(deserialize_with = "since::<2, _, _>")]
    useless: Memo<u32>,
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub(super) baseline: Option<Choice>,
    /// Absent until the first request.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub(super) meter: Option<GainMeter>,
    /// Whether the real cache evicts only on request, as one does that is only observed.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub(super) is_on_request: bool,
    /// A fleet pays for each member's shadows, so those that the gain does not need stay small.
    #[serde(skip)]
    pub is_of_member: bool,
}

/// A configuration without the settings that change no decision of a shadow.
pub(super) fn shadow_config(real: &Config) -> Config {
    let has_limits = real.groups.iter().any(|group| group.has_limits());
    let groups = if has_limits { real.groups.clone() } else { Vec::new() };
    Config { groups, eviction: Eviction::Inline, ..real.clone() }
}

impl Shadows {
    pub fn new(real: &Config, config: &ShadowConfig) -> Self {
        let mut rivals: Vec<Choice> = Vec::new();
        for policy in &config.policies {
            if !rivals
                .iter()
                .chain([&real.policy])
                .any(|other| policy.acts_as(other, real.objective))
            {
                rivals.push(policy.clone());
            }
        }
        let shadows = vec![Amount::default(); EIGHTHS.len() + rivals.len()];
        Self {
            real: shadow_config(real),
            rivals,
            max_memory_bytes: config.max_memory_bytes,
            caches: Vec::new(),
            scale: Scale::default(),
            distinct: Distinct::new(CEILING_KEYS),
            tallies: Tallies { shadows, ..Tallies::default() },
            checkpoints: Checkpoints::default(),
            backlog: Backlog::default(),
            sampled_at_halving: 0,
            max_requests_per_second: config.max_requests_per_second,
            allowance: CpuAllowance::default(),
            useless: Memo::default(),
            baseline: config.baseline.clone(),
            meter: None,
            is_on_request: real.eviction == Eviction::OnRequest,
            is_of_member: false,
        }
    }

    pub(super) fn baseline_policy(&self) -> Choice {
        // Snapshots from before baselines were stored have none.
        self.baseline.clone().unwrap_or_else(|| ShadowConfig::default().baseline_policy())
    }

    #[cold]
    fn start_meter(&mut self) {
        self.meter = Some(GainMeter::new(&self.real, &self.baseline_policy(), self.scale));
    }

    /// Follows a change of the real cache. False if what has been counted no longer applies.
    pub fn follow(&mut self, real: &Config) -> bool {
        let Config { high_watermark_percent, low_watermark_percent, .. } = *real;
        let moved = |old: &Config| Config {
            high_watermark_percent,
            low_watermark_percent,
            headroom_bytes: real.scaled(old.capacity_bytes, real.capacity_bytes).headroom_bytes,
            ..shadow_config(old)
        };
        if moved(&self.real) != shadow_config(real) {
            return false;
        }
        self.real = moved(&self.real);
        let was_on_request =
            std::mem::replace(&mut self.is_on_request, real.eviction == Eviction::OnRequest);
        if was_on_request != self.is_on_request {
            self.meter.iter_mut().for_each(|meter| meter.set_mode(was_on_request));
        }
        self.caches.iter_mut().for_each(|cache| cache.reconfigure(moved(cache.config())));
        if let Some(meter) = &mut self.meter {
            meter.follow_limits(&self.real, self.scale);
        }
        true
    }

    /// Follows one event, which the real cache has served at `now_ms`.
    #[inline(always)]
    pub fn observe(&mut self, event: &Event, served: Served, now_ms: u64) {
        let Served { decision, size_bytes, fetch_ms, was_resident } = served;
        let amount = amount(size_bytes, fetch_ms);
        let access = |kind| Event {
            kind,
            size_bytes,
            fetch_ms,
            time_ms: now_ms,
            is_logged_apart: false,
            ..*event
        };
        if !event.kind.is_request() {
            // A proxy tells an object's lifetime only when it stores it.
            if event.kind == Kind::Stored
                && event.ttl_ms > 0
                && self.weight(fingerprint(event.key), size_bytes).is_some()
            {
                self.sample(Sampled { access: access(Kind::Stored), weight: 0.0, is_miss: false });
            }
            return;
        }
        if self.meter.is_none() {
            self.start_meter();
        }
        self.checkpoints.advance(now_ms, &self.tallies);
        add(&mut self.tallies.all, amount, 1.0);
        if event.kind == Kind::Reported(Outcome::Uncacheable)
            || size_bytes > self.real.largest_object_bytes()
        {
            let charge = self.real.charge(size_bytes);
            if let Some(meter) = &mut self.meter {
                meter.count_miss(size_bytes, false);
                if meter.has_min_uses()
                    && self.scale.weight(fingerprint(event.key), charge).is_some()
                {
                    meter.note_unstored(&access(event.kind));
                }
            }
            return add(&mut self.tallies.uncacheable, amount, 1.0);
        }
        let (key, is_miss) = (fingerprint(event.key), decision != Decision::Hit);
        let is_reported = matches!(event.kind, Kind::Reported(_));
        if let Some(meter) = &mut self.meter {
            meter.set_mode(!(self.is_on_request && is_reported));
            if is_miss {
                meter.count_miss(size_bytes, true);
            }
        }
        let kind = match event.kind {
            Kind::Reported(_) if self.must_miss(key, is_miss, was_resident) => Kind::Refetch,
            Kind::Reported(_) => Kind::Access,
            kind => kind,
        };
        add(&mut self.tallies.missed, amount, is_miss.into());
        let firsts = self.distinct.observe(key, size_bytes);
        if kind == Kind::Refetch {
            add(&mut self.tallies.first, amount, 1.0);
        } else if firsts > 0.0 && is_miss {
            // A first request that hit found what the cache held before the shadows began.
            add(&mut self.tallies.first, amount, firsts);
        }
        if let Some(weight) = self.weight(key, size_bytes)
            && let Some(counts) = self.allowance.take(now_ms, self.max_requests_per_second)
        {
            let weight = if counts { weight } else { 0.0 };
            self.sample(Sampled { access: access(kind), weight, is_miss });
        }
    }

    #[inline]
    fn weight(&self, key: u64, size_bytes: u64) -> Option<f64> {
        self.scale.weight(key, self.real.charge(size_bytes))
    }

    /// Whether a request that a proxy served would have missed whatever had been kept.
    fn must_miss(&mut self, key: u64, is_miss: bool, was_resident: bool) -> bool {
        let before = self.useless.take(tag(key)).unwrap_or(0);
        let in_a_row = if is_miss { before.saturating_add(was_resident.into()) } else { 0 };
        if in_a_row > 0 {
            self.useless.put(tag(key), in_a_row, USELESS_KEYS);
        }
        is_miss && (was_resident || in_a_row >= USELESS_AFTER)
    }

    /// While every key is simulated the answers are exact, and so nothing may wait.
    #[inline(never)]
    fn sample(&mut self, request: Sampled) {
        if self.scale.halvings == 0 {
            self.simulate(&[request]);
        } else if self.backlog.push(&request) {
            let backlog = std::mem::take(&mut self.backlog);
            self.simulate(&backlog.requests());
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        let caches: u64 = self.caches.iter().map(Cache::memory_bytes).sum();
        caches
            + self.meter.as_ref().map_or(0, GainMeter::memory_bytes)
            + self.distinct.memory_bytes()
            + self.backlog.memory_bytes()
    }

    /// Whether the next `events` could take more than a moment.
    pub fn may_take_long(&self, events: usize) -> bool {
        let is_dear =
            self.rivals.iter().chain([&self.real.policy]).any(|policy| policy.effort() > 1);
        is_dear || (events * self.tallies.shadows.len()) >> self.scale.halvings > 1024
    }
}
