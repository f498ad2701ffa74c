//! The fields of a cache's configuration by name, so that each can have its own owner.

use crate::proto::CacheConfig;

type Copier = fn(&mut CacheConfig, &CacheConfig);

macro_rules! settings {
    ($($field:ident),*; $($shadow:ident),*) => {
        &[
            $((stringify!($field), |to, from| to.$field.clone_from(&from.$field)),)*
            $((concat!("shadows.", stringify!($shadow)), |to, from| {
                let from = from.shadows.clone().unwrap_or_default();
                to.shadows.get_or_insert_default().$shadow = from.$shadow;
            }),)*
        ]
    };
}

const SETTINGS: &[(&str, Copier)] = settings!(
    capacity_bytes, policy, objective, eviction, high_watermark_percent, low_watermark_percent,
    max_objects, block_size_bytes, object_overhead_bytes, seed, max_object_size_bytes,
    request_cost, gigabyte_cost, groups, headroom_bytes, fleet;
    disabled, policies, max_memory_bytes, max_requests_per_second, baseline_policy
);

pub fn exists(name: &str) -> bool {
    SETTINGS.iter().any(|(own, _)| *own == name)
}

/// The fields that do not have their default.
pub fn set_in(config: &CacheConfig) -> Vec<String> {
    let unset = CacheConfig { shadows: Some(Default::default()), ..CacheConfig::default() };
    let is_set = |copy: Copier| {
        let mut alone = unset.clone();
        copy(&mut alone, config);
        alone != unset
    };
    SETTINGS.iter().filter(|(_, copy)| is_set(*copy)).map(|(name, _)| (*name).into()).collect()
}

/// Returns `base` with the named fields taken from `owner`. Fields that depend on those are adjusted to fit.
pub fn overlay(mut base: CacheConfig, owner: &CacheConfig, names: &[String]) -> CacheConfig {
    let is_owned = |name: &str| names.iter().any(|own| own == name);
    let had_one_watermark = base.low_watermark_percent == base.high_watermark_percent;
    for (_, copy) in SETTINGS.iter().filter(|(name, _)| is_owned(name)) {
        copy(&mut base, owner);
    }
    let (low, high) = (base.low_watermark_percent, base.high_watermark_percent);
    match (is_owned("low_watermark_percent"), is_owned("high_watermark_percent")) {
        (false, true) if had_one_watermark || low > high => base.low_watermark_percent = high,
        (true, false) if low > high && high > 0.0 => base.low_watermark_percent = high,
        _ => {}
    }
    base.headroom_bytes = base.headroom_bytes.min(base.capacity_bytes);
    base
}
