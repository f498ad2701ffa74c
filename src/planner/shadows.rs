//! Shadow caches: the real policies, run in miniature on a hash sample of a live cache's keys.
//!
//! The sample starts as every key and halves when the shadows outgrow their memory, or when they have
//! seen enough to make do with less. Each shadow's misses are then estimated against the real cache's:
//! what the shadow missed in the sample, over what the real cache missed in the same sample, times
//! what it missed in all. Hot keys hit in both and so drop out, as does most of the luck of the draw.

use serde::{Deserialize, Serialize};

use super::{
    backlog::{Backlog, Sampled},
    distinct::Distinct,
};
use crate::{
    base::fingerprint,
    cache::{
        Cache, Checkpoints, Config, Decision, Event, Eviction, Invalid, Kind, Outcome, Scale,
        Served, Victims,
    },
    policy::{Choice, Family},
};

/// The capacities simulated, in eighths of the real one.
pub(super) const EIGHTHS: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];
pub(super) const SAME_SIZE: usize = 3;

/// Memory is checked after this many sampled requests, and after any key longer than this.
const CHECK_EVERY: u64 = 256;
const LONG_KEY_BYTES: usize = 512;
/// After this many sampled requests the rate halves, to spare the processor...
const ENOUGH_REQUESTS: u64 = 50_000;
/// ...provided that the full-size shadow has this many residents.
const ENOUGH_RESIDENTS: usize = 1500;
const CEILING_KEYS: usize = 14_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShadowConfig {
    pub enabled: bool,
    pub policies: Vec<Choice>,
    pub max_memory_bytes: u64,
}

impl Default for ShadowConfig {
    fn default() -> Self {
        let policies = Choice::parse_list("lru,gdsf,lfuda,learned").unwrap_or_default();
        Self { enabled: true, policies, max_memory_bytes: 24 << 20 }
    }
}

impl ShadowConfig {
    pub const MOST_POLICIES: usize = 8;

    pub fn check(&self) -> Result<(), Invalid> {
        let (field, rule) = if self.policies.len() > Self::MOST_POLICIES {
            ("policies", "must name at most 8 policies")
        } else if self.policies.iter().any(|policy| policy.spec().family == Family::Yardstick) {
            ("policies", "cannot name a yardstick, which runs only in the simulator")
        } else if self.max_memory_bytes < 1 << 20 {
            ("max_memory_bytes", "must be at least 1 MiB")
        } else {
            return Ok(());
        };
        Err(Invalid { field: format!("config.shadows.{field}"), rule })
    }
}

/// Requests, bytes and fetch time.
pub(super) type Amount = [f64; 3];

#[inline]
fn amount(size_bytes: u64, fetch_ms: u32) -> Amount {
    [1.0, size_bytes as f64, f64::from(fetch_ms)]
}

#[inline]
fn add(total: &mut Amount, amount: Amount, weight: f64) {
    total.iter_mut().zip(amount).for_each(|(total, amount)| *total += amount * weight);
}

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
    max_memory_bytes: u64,
    /// Empty until the first request.
    pub(super) caches: Vec<Cache>,
    pub(super) scale: Scale,
    pub(super) distinct: Distinct,
    pub(super) tallies: Tallies,
    pub(super) checkpoints: Checkpoints<Tallies>,
    backlog: Backlog,
    sampled_at_halving: u64,
}

impl Shadows {
    pub fn new(real: &Config, config: &ShadowConfig) -> Self {
        let mut rivals: Vec<Choice> = Vec::new();
        for policy in &config.policies {
            if *policy != real.policy && !rivals.contains(policy) {
                rivals.push(policy.clone());
            }
        }
        let shadows = vec![Amount::default(); EIGHTHS.len() + rivals.len()];
        Self {
            real: real.clone(),
            rivals,
            max_memory_bytes: config.max_memory_bytes,
            caches: Vec::new(),
            scale: Scale::default(),
            distinct: Distinct::new(CEILING_KEYS),
            tallies: Tallies { shadows, ..Tallies::default() },
            checkpoints: Checkpoints::default(),
            backlog: Backlog::default(),
            sampled_at_halving: 0,
        }
    }

    /// Follows one event, which the real cache has served at `now_ms`.
    #[inline]
    pub fn observe(&mut self, event: &Event, served: Served, now_ms: u64) {
        let Served { decision, size_bytes, fetch_ms } = served;
        let amount = amount(size_bytes, fetch_ms);
        if matches!(event.kind, Kind::Stored | Kind::Removed) {
            return;
        }
        self.checkpoints.advance(now_ms, &self.tallies);
        add(&mut self.tallies.all, amount, 1.0);
        if event.kind == Kind::Reported(Outcome::Uncacheable) {
            return add(&mut self.tallies.uncacheable, amount, 1.0);
        }
        let (key, is_miss) = (fingerprint(event.key), decision != Decision::Hit);
        add(&mut self.tallies.missed, amount, is_miss.into());
        add(&mut self.tallies.first, amount, self.distinct.observe(key, size_bytes));
        if let Some(weight) = self.scale.weight(key, self.real.charge(size_bytes)) {
            let access =
                Event { kind: Kind::Access, size_bytes, fetch_ms, time_ms: now_ms, ..*event };
            self.sample(Sampled { access, weight, is_miss });
        }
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

    fn simulate(&mut self, requests: &[Sampled]) {
        if self.caches.is_empty() {
            self.caches = self.build();
        }
        let count = |missed: &mut Amount, Sampled { access, weight, .. }: &Sampled, is_miss| {
            add(missed, amount(access.size_bytes, access.fetch_ms), weight * f64::from(is_miss));
        };
        let victims = &mut Victims::discarded();
        for (cache, missed) in self.caches.iter_mut().zip(&mut self.tallies.shadows) {
            for request in requests {
                let served = cache.record(&request.access, victims);
                count(missed, request, served.decision != Decision::Hit);
            }
        }
        for request in requests {
            count(&mut self.tallies.missed_in_sample, request, request.is_miss);
        }
        self.tallies.sampled_requests += requests.len() as u64;
        let is_check_due = self.tallies.sampled_requests % CHECK_EVERY < requests.len() as u64
            || requests.iter().any(|request| request.access.key.len() > LONG_KEY_BYTES);
        if is_check_due && self.should_halve() {
            self.halve();
        }
    }

    fn should_halve(&self) -> bool {
        let has_seen_enough = self.tallies.sampled_requests - self.sampled_at_halving
            > ENOUGH_REQUESTS
            && self.caches[SAME_SIZE].objects() >= ENOUGH_RESIDENTS;
        has_seen_enough || self.resident_memory_bytes() > self.resident_budget_bytes()
    }

    fn build(&self) -> Vec<Cache> {
        let real = &self.real;
        let sized = EIGHTHS.iter().map(|&eighths| (&real.policy, eighths));
        let shadow = |(policy, eighths): (&Choice, u64)| {
            Cache::new(Config {
                capacity_bytes: (real.capacity_bytes * eighths / 8).max(1),
                max_objects: real.max_objects.saturating_mul(eighths).div_ceil(8),
                policy: policy.in_miniature(),
                eviction: Eviction::Inline,
                ..real.clone()
            })
        };
        sized.chain(self.rivals.iter().map(|policy| (policy, 8))).map(shadow).collect()
    }

    #[cold]
    fn halve(&mut self) {
        let largest = &self.caches[EIGHTHS.len() - 1];
        let mean_bytes = || {
            let totals = self.distinct.totals();
            self.real
                .charge(totals.bytes.checked_div(totals.objects).unwrap_or(largest.used_bytes()))
        };
        if let Some(scale) = self.scale.halved(mean_bytes) {
            (self.scale, self.sampled_at_halving) = (scale, self.tallies.sampled_requests);
            self.caches.iter_mut().for_each(|cache| cache.rescale(scale));
        }
    }

    /// The part of the memory that halving shrinks.
    fn resident_memory_bytes(&self) -> u64 {
        self.caches.iter().map(Cache::resident_memory_bytes).sum()
    }

    /// What is left once models and histories are paid for, but at least a quarter.
    fn resident_budget_bytes(&self) -> u64 {
        let fixed: u64 = self.caches.iter().map(|cache| cache.config().policy.fixed_bytes()).sum();
        self.max_memory_bytes.saturating_sub(fixed).max(self.max_memory_bytes / 4)
    }

    pub fn memory_bytes(&self) -> u64 {
        let caches: u64 = self.caches.iter().map(Cache::memory_bytes).sum();
        caches + self.distinct.memory_bytes() + self.backlog.memory_bytes()
    }

    /// Whether the next `events` could take more than a moment.
    pub fn may_take_long(&self, events: usize) -> bool {
        (events * self.tallies.shadows.len()) >> self.scale.halvings > 1024
    }
}
