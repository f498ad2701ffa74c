//! What an operator can change.

use super::scope::Scope;
use crate::base::show_bytes;

#[derive(Debug, Clone, PartialEq)]
pub enum Setting {
    /// Parameters that come together.
    IgnoreParams(Vec<String>),
    /// The sets of names that were seen in several orders.
    SortParams(Vec<Vec<String>>),
    Lifetime {
        scope: Scope,
        seconds: u32,
    },
    MakeCacheable {
        scope: Scope,
        seconds: u32,
    },
    MinUses(u8),
    LowerSizeLimit(u64),
    RaiseSizeLimit {
        from: u64,
        to: u64,
    },
    /// Twice the present size, which may be only a guess.
    Capacity {
        bytes: u64,
        is_known: bool,
    },
    /// One of Squid's heap policies.
    ProxyPolicy(HeapPolicy),
    Steer,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum HeapPolicy {
    Gdsf,
    Lfuda,
}

impl HeapPolicy {
    pub fn name(self) -> &'static str {
        ["heap GDSF", "heap LFUDA"][self as usize]
    }

    pub fn simulated_as(self) -> &'static str {
        ["gdsf:cost=1,admit=always", "lfuda"][self as usize]
    }
}

pub fn show_seconds(seconds: u32) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let unit = units.into_iter().find(|&(length, _)| seconds > 0 && seconds.is_multiple_of(length));
    let (length, letter) = unit.unwrap_or((1, "s"));
    format!("{}{letter}", seconds / length)
}

impl Setting {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::IgnoreParams(_) => "ignore_param",
            Self::SortParams(_) => "sort_params",
            Self::Lifetime { .. } => "lifetime",
            Self::MakeCacheable { .. } => "uncacheable",
            Self::MinUses(_) => "min_uses",
            Self::LowerSizeLimit(_) | Self::RaiseSizeLimit { .. } => "max_object_size",
            Self::Capacity { .. } => "capacity",
            Self::ProxyPolicy(_) => "proxy_policy",
            Self::Steer => "steer",
        }
    }

    /// What it is about, or its new value.
    pub fn subject(&self) -> String {
        match self {
            Self::IgnoreParams(names) => names.join(","),
            Self::SortParams(sets) => sets.first().map(|names| names.join(",")).unwrap_or_default(),
            Self::Lifetime { scope, .. } | Self::MakeCacheable { scope, .. } => scope.to_string(),
            Self::MinUses(uses) => uses.to_string(),
            Self::LowerSizeLimit(bytes)
            | Self::RaiseSizeLimit { to: bytes, .. }
            | Self::Capacity { bytes, is_known: true } => bytes.to_string(),
            Self::Capacity { .. } => "2x".into(),
            Self::ProxyPolicy(policy) => policy.name().into(),
            Self::Steer => "learned".into(),
        }
    }

    pub fn title(&self) -> String {
        match self {
            Self::IgnoreParams(names) => format!("Leave {} out of the cache key", names.join(", ")),
            Self::SortParams(_) => "Sort query parameters in the cache key".into(),
            Self::Lifetime { scope, seconds } => {
                format!("Keep {scope} fresh for {}", show_seconds(*seconds))
            }
            Self::MakeCacheable { scope, seconds } => {
                format!("Cache {scope} for {}", show_seconds(*seconds))
            }
            Self::MinUses(uses) => format!("Store an object only after {uses} requests"),
            Self::LowerSizeLimit(bytes) => {
                format!("Store no object of {} bytes or more", crate::base::show_count(*bytes))
            }
            Self::RaiseSizeLimit { to, .. } => {
                format!("Store objects of up to {}", show_bytes(*to))
            }
            Self::Capacity { bytes, is_known: true } => {
                format!("Double the cache, to {}", show_bytes(*bytes))
            }
            Self::Capacity { .. } => "Double the cache".into(),
            Self::ProxyPolicy(policy) => format!("Use Squid's {}", policy.name()),
            Self::Steer => "Let evictd steer".into(),
        }
    }

    /// Whether it needs neither more disk nor another program.
    pub fn is_free(&self) -> bool {
        !matches!(self, Self::Capacity { .. } | Self::Steer)
    }

    /// These all decide which objects deserve the disk, so one of them is enough.
    pub fn picks_residents(&self) -> bool {
        matches!(
            self,
            Self::MinUses(_) | Self::LowerSizeLimit(_) | Self::ProxyPolicy(_) | Self::Steer
        )
    }
}
