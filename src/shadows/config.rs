//! Which shadows a cache runs, and what they may spend.

use serde::{Deserialize, Deserializer, Serialize};

use crate::{
    base::since,
    cache::Invalid,
    policy::{Choice, Family},
};

const DEFAULT_POLICIES: &str = "lru,gdsf,lfuda,learned,learned:objective=balanced";
const DEFAULT_RATE: u32 = 2000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ShadowConfig {
    pub enabled: bool,
    pub policies: Vec<Choice>,
    pub max_memory_bytes: u64,
    /// Simulated in each second of the cache's clock, on average.
    #[serde(deserialize_with = "rate")]
    pub max_requests_per_second: u32,
    /// The proxy's own policy, which the gain is measured against. `None` is LRU.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub baseline: Option<Choice>,
}

pub(super) fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    since::<2, D, u32>(deserializer).map(|rate| if rate == 0 { DEFAULT_RATE } else { rate })
}

impl Default for ShadowConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            policies: Choice::parse_list(DEFAULT_POLICIES).unwrap_or_default(),
            max_memory_bytes: 24 << 20,
            max_requests_per_second: DEFAULT_RATE,
            baseline: None,
        }
    }
}

impl ShadowConfig {
    pub const MAX_POLICIES: usize = 8;

    pub fn baseline_policy(&self) -> Choice {
        self.baseline.clone().or("lru".parse().ok()).unwrap_or_default()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let (field, rule) = if self.policies.len() > Self::MAX_POLICIES {
            ("policies", "must name at most 8 policies")
        } else if self.policies.iter().any(|policy| policy.spec().family == Family::Yardstick) {
            ("policies", "cannot name a yardstick, which runs only in the simulator")
        } else if self
            .baseline
            .as_ref()
            .is_some_and(|policy| policy.spec().family == Family::Yardstick)
        {
            ("baseline_policy", "cannot name a yardstick, which runs only in the simulator")
        } else if self.max_memory_bytes < 1 << 20 {
            ("max_memory_bytes", "must be at least 1 MiB")
        } else {
            return Ok(());
        };
        Err(Invalid { field: format!("config.shadows.{field}"), rule })
    }
}
