//! Converts cache configurations between the API's messages and the engine's types.

use tonic::Status;

use super::convert::known;
use crate::{
    cache::{Config, Costs, Eviction, Group},
    policy::{Choice, Objective},
    proto,
    shadows::ShadowConfig,
    tenants::{Definition, Handle, Presence},
};

pub fn group_from_proto(group: &proto::Group) -> Group {
    let proto::Group { name, hosts, prefixes, min_bytes, max_bytes } = group.clone();
    Group { name, hosts, prefixes, min_bytes, max_bytes }
}

pub fn group_to_proto(group: &Group) -> proto::Group {
    let Group { name, hosts, prefixes, min_bytes, max_bytes } = group.clone();
    proto::Group { name, hosts, prefixes, min_bytes, max_bytes }
}

pub fn definition_from_proto(config: &proto::CacheConfig) -> Result<Definition, Status> {
    let choice = |field: &str, text: &str| {
        text.parse::<Choice>()
            .map_err(|error| Status::invalid_argument(format!("config.{field}: {error}")))
    };
    let or = |percent: f64, default: f64| if percent == 0.0 { default } else { percent };
    let high_watermark_percent = or(config.high_watermark_percent, 100.0);
    let (given, mut shadows) =
        (config.shadows.clone().unwrap_or_default(), ShadowConfig::default());
    shadows.enabled = !given.disabled;
    if !given.policies.is_empty() {
        // Parsing stops one past the limit, which is enough for the list to be refused as too long.
        let policies = given.policies.iter().take(ShadowConfig::MAX_POLICIES + 1);
        shadows.policies =
            policies.map(|text| choice("shadows.policies", text)).collect::<Result<_, _>>()?;
    }
    if !given.baseline_policy.is_empty() {
        shadows.baseline = Some(choice("shadows.baseline_policy", &given.baseline_policy)?);
    }
    if given.max_memory_bytes > 0 {
        shadows.max_memory_bytes = given.max_memory_bytes;
    }
    if given.max_requests_per_second > 0 {
        shadows.max_requests_per_second = given.max_requests_per_second;
    }
    let fleet = (!config.fleet.is_empty()).then(|| config.fleet.clone());
    let config = Config {
        capacity_bytes: config.capacity_bytes,
        policy: choice("policy", &config.policy)?,
        objective: match known("config.objective", config.objective)? {
            proto::Objective::Unspecified => None,
            proto::Objective::Hits => Some(Objective::Hits),
            proto::Objective::Bytes => Some(Objective::Bytes),
            proto::Objective::Latency => Some(Objective::Latency),
            proto::Objective::Balanced => Some(Objective::Balanced),
        },
        eviction: match known("config.eviction", config.eviction)? {
            proto::Eviction::Unspecified | proto::Eviction::Inline => Eviction::Inline,
            proto::Eviction::OnRequest => Eviction::OnRequest,
        },
        high_watermark_percent,
        low_watermark_percent: or(config.low_watermark_percent, high_watermark_percent),
        max_objects: config.max_objects,
        block_bytes: config.block_size_bytes,
        overhead_bytes: config.object_overhead_bytes,
        seed: config.seed,
        max_object_bytes: config.max_object_size_bytes,
        costs: Costs { request: config.request_cost, gigabyte: config.gigabyte_cost },
        groups: config.groups.iter().map(group_from_proto).collect(),
        headroom_bytes: config.headroom_bytes,
    };
    let definition = Definition { config, shadows, fleet };
    definition.check()?;
    Ok(definition)
}

impl From<Objective> for proto::Objective {
    fn from(objective: Objective) -> Self {
        match objective {
            Objective::Hits => Self::Hits,
            Objective::Bytes => Self::Bytes,
            Objective::Latency => Self::Latency,
            Objective::Balanced => Self::Balanced,
        }
    }
}

impl From<Eviction> for proto::Eviction {
    fn from(eviction: Eviction) -> Self {
        match eviction {
            Eviction::Inline => Self::Inline,
            Eviction::OnRequest => Self::OnRequest,
        }
    }
}

pub fn definition_to_proto(definition: &Definition) -> proto::CacheConfig {
    let Definition { config, shadows, fleet } = definition;
    proto::CacheConfig {
        capacity_bytes: config.capacity_bytes,
        policy: config.policy.to_string(),
        objective: config.objective.map(proto::Objective::from).unwrap_or_default().into(),
        eviction: proto::Eviction::from(config.eviction).into(),
        high_watermark_percent: config.high_watermark_percent,
        low_watermark_percent: config.low_watermark_percent,
        max_objects: config.max_objects,
        block_size_bytes: config.block_bytes,
        object_overhead_bytes: config.overhead_bytes,
        shadows: Some(proto::ShadowConfig {
            disabled: !shadows.enabled,
            policies: shadows.policies.iter().map(Choice::to_string).collect(),
            max_memory_bytes: shadows.max_memory_bytes,
            max_requests_per_second: shadows.max_requests_per_second,
            baseline_policy: shadows.baseline.as_ref().map(Choice::to_string).unwrap_or_default(),
        }),
        max_object_size_bytes: config.max_object_bytes,
        request_cost: config.costs.request,
        gigabyte_cost: config.costs.gigabyte,
        groups: config.groups.iter().map(group_to_proto).collect(),
        seed: config.seed,
        headroom_bytes: config.headroom_bytes,
        fleet: fleet.clone().unwrap_or_default(),
    }
}

pub fn client(handle: &Handle, now_ms: u64) -> Option<proto::ClientInfo> {
    let presence = handle.presence()?;
    let silent = presence.is_silent(now_ms);
    let Presence { adapter, heard_ms, troubles, .. } = presence;
    Some(proto::ClientInfo {
        kind: adapter.kind.clone(),
        mode: adapter.mode().into(),
        last_heard_unix_ms: heard_ms,
        alarms: handle.alarms().into_iter().collect(),
        name: adapter.name.clone(),
        silent,
        settings: adapter.settings.clone(),
        setting_problem: troubles.setting_problem,
        obstacle: troubles.obstacle,
        baseline_caveat: troubles.baseline_caveat,
        ratios_caveat: adapter.ratios_caveat.clone(),
    })
}

pub fn info(handle: &Handle, now_ms: u64) -> proto::CacheInfo {
    let status = handle.status();
    let definition = &status.stored.definition;
    let mut config = definition_to_proto(definition);
    config
        .set_objective(definition.config.objective.unwrap_or(definition.config.objective()).into());
    proto::CacheInfo {
        tenant: handle.id().tenant.clone(),
        cache: handle.id().cache.clone(),
        config: Some(config),
        used_bytes: status.used_bytes,
        objects: status.objects,
        epoch: status.epoch,
        tracked_memory_bytes: status.memory_bytes,
        at_memory_quota: status.is_at_quota,
        client: client(handle, now_ms),
        stepped_back: status.has_stepped_back,
        pending_evictions: status.stored.orders.pending().len() as u32,
    }
}
