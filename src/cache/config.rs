//! How one cache is set up.

use serde::{Deserialize, Serialize};

use super::{Invalid, MAX_SIZE_BYTES};
use crate::policy::{Choice, Objective};

/// When victims are chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Eviction {
    /// With each batch of events.
    #[default]
    Inline,
    /// Only when asked. Until then the cache runs over.
    OnRequest,
}

impl std::str::FromStr for Eviction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "inline" => Ok(Self::Inline),
            "on-request" => Ok(Self::OnRequest),
            _ => Err("expected inline or on-request"),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub capacity_bytes: u64,
    pub policy: Choice,
    pub objective: Objective,
    pub eviction: Eviction,
    /// Eviction starts above this share of the capacity.
    pub high_watermark_percent: f64,
    /// Eviction goes on down to this share.
    pub low_watermark_percent: f64,
    /// Zero means no limit.
    pub max_objects: u64,
    /// Space is rounded up to a multiple of this. Zero means no rounding.
    pub block_bytes: u64,
    /// Added to each object before rounding.
    pub overhead_bytes: u64,
    pub seed: u64,
}

impl Config {
    pub fn new(capacity_bytes: u64, policy: Choice) -> Self {
        Self {
            capacity_bytes,
            policy,
            objective: Objective::default(),
            eviction: Eviction::default(),
            high_watermark_percent: 100.0,
            low_watermark_percent: 100.0,
            max_objects: 0,
            block_bytes: 0,
            overhead_bytes: 0,
            seed: 0,
        }
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let require = |holds: bool, field: &str, rule: &'static str| match holds {
            true => Ok(()),
            false => Err(Invalid { field: format!("config.{field}"), rule }),
        };
        let (high, low) = (self.high_watermark_percent, self.low_watermark_percent);
        let capacities = 1..=MAX_SIZE_BYTES;
        require(capacities.contains(&self.capacity_bytes), "capacity_bytes", "must be 1 to 2^48")?;
        require(self.block_bytes <= MAX_SIZE_BYTES, "block_bytes", "must be at most 2^48")?;
        require(self.overhead_bytes <= MAX_SIZE_BYTES, "overhead_bytes", "must be at most 2^48")?;
        let rule = "must be above 0 and at most 100";
        require(high > 0.0 && high <= 100.0, "high_watermark_percent", rule)?;
        let rule = "must be above 0 and at most the high watermark";
        require(low > 0.0 && low <= high, "low_watermark_percent", rule)
    }

    /// The space that the proxy spends on an object.
    #[inline]
    pub fn charge(&self, size_bytes: u64) -> u64 {
        let bytes = size_bytes + self.overhead_bytes;
        if self.block_bytes > 1 { bytes.next_multiple_of(self.block_bytes) } else { bytes }
    }

    pub(super) fn share(&self, percent: f64) -> u64 {
        match percent {
            100.0 => self.capacity_bytes,
            _ => (self.capacity_bytes as f64 * percent / 100.0) as u64,
        }
    }
}
