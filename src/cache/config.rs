//! How one cache is set up.

use serde::{Deserialize, Serialize};

use super::{Group, Invalid, MAX_SIZE_BYTES, groups::rules};
use crate::{
    base::{changed, since},
    policy::{Choice, Objective},
};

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
    /// `None` leaves it to the policy. See [`Self::objective`].
    #[serde(deserialize_with = "changed::<4, Objective, _, _>")]
    pub objective: Option<Objective>,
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
    /// A larger object is never kept. Zero means no limit.
    #[serde(deserialize_with = "since::<2, _, _>")]
    pub max_object_bytes: u64,
    /// For the balanced objective.
    #[serde(deserialize_with = "since::<2, _, _>")]
    pub costs: Costs,
    #[serde(deserialize_with = "since::<2, _, _>")]
    pub groups: Vec<Group>,
    /// The part of the capacity that stays free, whatever the watermarks allow.
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub headroom_bytes: u64,
}

/// What the origin costs, in any one currency. Two zeros mean that no prices are given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Costs {
    pub request: f64,
    /// Of 10^9 bytes.
    pub gigabyte: f64,
}

impl Costs {
    pub fn of(self, requests: f64, bytes: f64) -> f64 {
        requests * self.request + bytes / 1e9 * self.gigabyte
    }

    /// The size at which an object's bytes cost as much as the request for it.
    pub fn break_even_bytes(self) -> Option<f64> {
        (self.gigabyte > 0.0).then(|| (1e9 * self.request / self.gigabyte).clamp(1e-3, 1e18))
    }
}

impl Config {
    pub fn new(capacity_bytes: u64, policy: Choice) -> Self {
        Self {
            capacity_bytes,
            policy,
            objective: None,
            eviction: Eviction::default(),
            high_watermark_percent: 100.0,
            low_watermark_percent: 100.0,
            max_objects: 0,
            block_bytes: 0,
            overhead_bytes: 0,
            seed: 0,
            max_object_bytes: 0,
            costs: Costs::default(),
            groups: Vec::new(),
            headroom_bytes: 0,
        }
    }

    /// What the cache's policy optimizes.
    pub fn objective(&self) -> Objective {
        self.policy.objective(self.objective)
    }

    /// Whether the goal is the fewest fetches for no more bytes than the baseline takes.
    pub fn limits_bytes(&self) -> bool {
        self.objective() == Objective::Balanced && self.costs == Costs::default()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        self.check_without_floors().and_then(|()| self.check_floors())
    }

    /// Checks that the groups' floors fit. Only a new configuration must pass: if a disk shrinks,
    /// the floors shrink with it.
    pub fn check_floors(&self) -> Result<(), Invalid> {
        let floors: u128 = self.groups.iter().map(|group| u128::from(group.min_bytes)).sum();
        if floors <= self.capacity_bytes.into() {
            return Ok(());
        }
        let rule = "have floors (min_bytes) that add up to more than capacity_bytes";
        Err(Invalid { field: "config.groups".into(), rule })
    }

    pub fn check_without_floors(&self) -> Result<(), Invalid> {
        let require = |holds: bool, field: &str, rule: &'static str| match holds {
            true => Ok(()),
            false => Err(Invalid { field: format!("config.{field}"), rule }),
        };
        let (high, low) = (self.high_watermark_percent, self.low_watermark_percent);
        let capacities = 1..=MAX_SIZE_BYTES;
        require(capacities.contains(&self.capacity_bytes), "capacity_bytes", "must be 1 to 2^48")?;
        require(self.block_bytes <= MAX_SIZE_BYTES, "block_size_bytes", "must be at most 2^48")?;
        require(
            self.overhead_bytes <= MAX_SIZE_BYTES,
            "object_overhead_bytes",
            "must be at most 2^48",
        )?;
        if self.costs != Costs::default() {
            let is_price = |cost: f64| cost > 0.0 && cost.is_finite();
            let rule = "must be above 0 if either cost is given; for one alone, pick hits or bytes";
            require(is_price(self.costs.request), "request_cost", rule)?;
            require(is_price(self.costs.gigabyte), "gigabyte_cost", rule)?;
        }
        let rule = "must be at most capacity_bytes";
        require(self.headroom_bytes <= self.capacity_bytes, "headroom_bytes", rule)?;
        rules::check(&self.groups)?;
        let rule = "must be above 0 and at most 100";
        require(high > 0.0 && high <= 100.0, "high_watermark_percent", rule)?;
        let rule = "must be above 0 and at most the high watermark";
        require(low > 0.0 && low <= high, "low_watermark_percent", rule)
    }

    /// The same cache at another size, with every limit in proportion.
    pub fn scaled(&self, by: u64, over: u64) -> Self {
        let scale = |amount: u64| u128::from(amount) * u128::from(by);
        let floor = |amount| u64::try_from(scale(amount) / u128::from(over)).unwrap_or(u64::MAX);
        // Zero means no limit, so a limit must not shrink to it.
        let limit = |amount: u64| floor(amount).max(amount.min(1));
        let group = |group: &Group| Group {
            min_bytes: floor(group.min_bytes),
            max_bytes: limit(group.max_bytes),
            ..group.clone()
        };
        Self {
            capacity_bytes: limit(self.capacity_bytes),
            headroom_bytes: floor(self.headroom_bytes),
            max_objects: self.max_objects.saturating_mul(by).div_ceil(over),
            groups: self.groups.iter().map(group).collect(),
            ..self.clone()
        }
    }

    /// Whether anything but the capacity bounds what is held.
    pub fn has_further_limits(&self) -> bool {
        self.low_watermark_percent < 100.0
            || self.max_objects > 0
            || self.groups.iter().any(Group::has_limits)
    }

    /// Each group's name, ending with `_other`. Empty if there are no groups.
    pub fn group_names(&self) -> impl Iterator<Item = &str> {
        let other = (!self.groups.is_empty()).then_some(rules::OTHER);
        self.groups.iter().map(|group| group.name.as_str()).chain(other)
    }

    /// The size of the largest object that may be kept.
    #[inline]
    pub fn largest_object_bytes(&self) -> u64 {
        if self.max_object_bytes == 0 { u64::MAX } else { self.max_object_bytes }
    }

    /// The space that the proxy spends on an object.
    #[inline]
    pub fn charge(&self, size_bytes: u64) -> u64 {
        let bytes = size_bytes + self.overhead_bytes;
        if self.block_bytes > 1 { bytes.next_multiple_of(self.block_bytes) } else { bytes }
    }

    /// The space above which eviction starts.
    pub fn high_bytes(&self) -> u64 {
        self.share(self.high_watermark_percent)
    }

    /// The space down to which eviction goes on.
    pub fn low_bytes(&self) -> u64 {
        self.share(self.low_watermark_percent)
    }

    fn share(&self, percent: f64) -> u64 {
        let bytes = match percent {
            100.0 => self.capacity_bytes,
            _ => (self.capacity_bytes as f64 * percent / 100.0) as u64,
        };
        bytes.min(self.capacity_bytes.saturating_sub(self.headroom_bytes))
    }
}
