//! What an operator can change.

use std::io;

use super::{facts::Facts, scope::Scope};
use crate::{
    base::show_bytes,
    cache::MAX_SIZE_BYTES,
    model::{Job, Lifetime, Model},
    policy::Choice,
    proxy::{KeyRules, squid::ReplacementPolicy},
};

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
    MinUses(u32),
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
    /// Another of Squid's own policies.
    ProxyPolicy(ReplacementPolicy),
    Steer,
}

pub fn show_seconds(seconds: u32) -> String {
    let units = [(86_400, "d"), (3600, "h"), (60, "m")];
    let unit = units.into_iter().find(|&(length, _)| seconds > 0 && seconds.is_multiple_of(length));
    let (length, letter) = unit.unwrap_or((1, "s"));
    format!("{}{letter}", seconds / length)
}

impl Setting {
    /// Makes the change in a model, or in the job that it is run with.
    pub fn apply(&self, model: &mut Model, job: &mut Job, facts: &Facts) -> io::Result<()> {
        let spool = model.spool;
        let lifetime = |seconds: u32| Lifetime::Ms(seconds.saturating_mul(1000));
        match self {
            Self::IgnoreParams(names) => {
                model.apply_key_rules(&KeyRules {
                    ignored_params: names.clone(),
                    ..KeyRules::default()
                })?;
            }
            Self::SortParams(_) => {
                model.apply_key_rules(&KeyRules { sorts_params: true, ..KeyRules::default() })?;
            }
            Self::Lifetime { scope, seconds } => {
                let entries = model.entries_mut();
                spool.for_each_key(|object, key| {
                    let is_longer = match entries[object].lifetime {
                        Lifetime::Ms(ms) => ms / 1000 >= *seconds,
                        Lifetime::Endless => facts.objects[object].expiries == 0,
                        Lifetime::NeverKept | Lifetime::NeverFresh => {
                            facts.objects[object].is_never_kept
                        }
                    };
                    if !is_longer && scope.contains(key) {
                        entries[object].lifetime = lifetime(*seconds);
                        entries[object].has_new_lifetime = true;
                    }
                })?;
            }
            Self::MakeCacheable { scope, seconds } => {
                let entries = model.entries_mut();
                spool.for_each_key(|object, key| {
                    if facts.objects[object].requests > 0
                        && facts.objects[object].is_never_kept
                        && scope.contains(key)
                    {
                        entries[object].lifetime = lifetime(*seconds);
                        entries[object].is_forced = true;
                    }
                })?;
            }
            Self::MinUses(uses) => model.setup.min_uses = *uses,
            Self::LowerSizeLimit(bytes) => {
                for rule in &mut model.setup.rules {
                    rule.max_object_bytes = rule.max_object_bytes.min(bytes - 1);
                }
            }
            Self::RaiseSizeLimit { from, to } => {
                model.setup.rules.iter_mut().for_each(|rule| rule.max_object_bytes = *to);
                for (entry, object) in model.entries_mut().iter_mut().zip(spool.objects()) {
                    if object.bytes > *from && entry.lifetime == Lifetime::NeverKept {
                        entry.lifetime = Lifetime::Endless;
                    }
                }
            }
            Self::Capacity { bytes, .. } => job.config.capacity_bytes = MAX_SIZE_BYTES.min(*bytes),
            Self::ProxyPolicy(policy) => job.config.policy = policy.choice(),
            Self::Steer => job.config.policy = Choice::default(),
        }
        Ok(())
    }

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
