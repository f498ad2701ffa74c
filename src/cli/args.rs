//! Arguments that several commands share.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use serde::Deserialize;

use super::{
    groups::Group,
    units::{Size, percent},
};
use crate::{
    api::configs::definition_from_proto,
    cache::Eviction,
    client::Client,
    policy::{Choice, Objective},
    proto::{self, CacheConfig},
    tenants::Definition,
};

pub fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The service's URL; https turns TLS on
    #[arg(
        long,
        env = "EVICTD_SERVER",
        default_value = "http://127.0.0.1:7070",
        value_name = "URL",
        global = true
    )]
    pub server: String,
    /// A bearer token; prefer the variable or --token-file, which other users cannot see
    #[arg(long, env = "EVICTD_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    /// A file that holds the bearer token. It and the certificates are read again when they change
    #[arg(long, env = "EVICTD_TOKEN_FILE", value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
    /// The authority to trust, in PEM [default: the system's]
    #[arg(long, env = "EVICTD_CA_CERT", value_name = "FILE", global = true)]
    ca_cert: Option<PathBuf>,
    /// A certificate for mutual TLS, in PEM
    #[arg(
        long,
        env = "EVICTD_CLIENT_CERT",
        value_name = "FILE",
        requires = "client_key",
        global = true
    )]
    client_cert: Option<PathBuf>,
    /// Its key, in PEM
    #[arg(
        long,
        env = "EVICTD_CLIENT_KEY",
        value_name = "FILE",
        requires = "client_cert",
        global = true
    )]
    client_key: Option<PathBuf>,
}

impl Connection {
    pub fn client(&self) -> anyhow::Result<Client> {
        let mut builder = Client::builder(&self.server);
        if let Some(path) = &self.token_file {
            builder = builder.token_file(path);
        } else if let Some(token) = &self.token {
            builder = builder.token(token);
        }
        if let Some(path) = &self.ca_cert {
            builder = builder.ca_certificate_file(path);
        }
        if let (Some(certificate), Some(key)) = (&self.client_cert, &self.client_key) {
            builder = builder.identity_files(certificate, key);
        }
        Ok(builder.build()?)
    }
}

#[derive(Clone, clap::Args)]
pub struct Names {
    /// The cache's owner
    #[arg(long, env = "EVICTD_TENANT", default_value = "default")]
    pub tenant: String,
    /// The cache's name
    #[arg(long, env = "EVICTD_CACHE", default_value = "default")]
    pub cache: String,
}

/// One cache, or all of a fleet's.
#[derive(Clone, clap::Args)]
pub struct CacheOrFleet {
    #[command(flatten)]
    pub names: Names,
    /// All members of this fleet, in place of --cache
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub fleet: Option<String>,
}

/// A cache's settings beside its capacity, as flags or as a `[[caches]]` table.
#[derive(Default, clap::Args, Deserialize)]
#[command(next_help_heading = "Cache settings")]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// A policy with any parameters, such as gdsf:cost=packets [default: learned]
    #[arg(long, env = "EVICTD_POLICY")]
    policy: Option<Choice>,
    /// What to optimize: hits, bytes, balanced or latency [default: balanced for learned, else hits]
    #[arg(long, env = "EVICTD_OBJECTIVE")]
    objective: Option<Objective>,
    /// Learn together with the tenant's other caches of this fleet; an empty name is none
    #[arg(long, env = "EVICTD_FLEET", value_name = "NAME")]
    fleet: Option<String>,
    /// For balanced: what one origin request costs [default: no prices, and no more bytes than the proxy alone takes]
    #[arg(long, value_name = "PRICE")]
    request_cost: Option<f64>,
    /// For balanced: what a gigabyte from the origin costs, in the same currency
    #[arg(long, value_name = "PRICE")]
    gigabyte_cost: Option<f64>,
    /// Never keep a larger object; 0 is no limit
    #[arg(long, value_name = "SIZE")]
    max_object_size: Option<Size>,
    /// A group, such as shop:host=*.shop.example,min=1GiB,max=5GiB; repeat it, to replace all groups
    #[arg(long = "group", value_name = "GROUP")]
    groups: Option<Vec<Group>>,
    /// Remove all groups
    #[arg(long, conflicts_with = "groups")]
    #[serde(skip)]
    no_groups: bool,
    /// When to evict: inline or on-request [default: inline]
    #[arg(long)]
    eviction: Option<Eviction>,
    /// Start evicting above this share of the capacity [default: 100%]
    #[arg(long, value_parser = percent, value_name = "PERCENT")]
    high_watermark: Option<f64>,
    /// Go on evicting down to this share [default: the high watermark]
    #[arg(long, value_parser = percent, value_name = "PERCENT")]
    low_watermark: Option<f64>,
    /// The most objects to hold; 0 is no limit
    #[arg(long, value_name = "COUNT")]
    max_objects: Option<u64>,
    /// Round each object's space up to a multiple of this
    #[arg(long, value_name = "SIZE")]
    block_size: Option<Size>,
    /// Add this to each object's size
    #[arg(long, value_name = "SIZE")]
    object_overhead: Option<Size>,
    /// Whether to run shadow caches [default: true]
    #[arg(long, value_name = "BOOL")]
    shadows: Option<bool>,
    /// The policies to compare with [default: lru,gdsf,lfuda,learned,learned:objective=balanced]
    #[arg(long, value_name = "LIST")]
    shadow_policies: Option<String>,
    /// The memory for shadow caches [default: 24MiB]
    #[arg(long, value_name = "SIZE")]
    shadow_memory: Option<Size>,
    /// The requests that shadow caches may simulate each second [default: 2000]
    #[arg(long, value_name = "COUNT")]
    shadow_rate: Option<u32>,
    /// Seeds the policies that sample or learn [default: 0]
    #[arg(long)]
    seed: Option<u64>,
}

/// A configuration as the service would take it for a new cache.
pub fn definition(config: &CacheConfig) -> anyhow::Result<Definition> {
    let definition =
        definition_from_proto(config).map_err(|status| anyhow!("{}", status.message()))?;
    definition.check_as_change_of(None)?;
    Ok(definition)
}

impl Settings {
    /// The flags that were given, each with the field of `CacheConfig` that it sets.
    pub fn given(&self) -> Vec<(&'static str, &'static str)> {
        let all = [
            ("--policy", "policy", self.policy.is_some()),
            ("--objective", "objective", self.objective.is_some()),
            ("--fleet", "fleet", self.fleet.is_some()),
            ("--request-cost", "request_cost", self.request_cost.is_some()),
            ("--gigabyte-cost", "gigabyte_cost", self.gigabyte_cost.is_some()),
            ("--max-object-size", "max_object_size_bytes", self.max_object_size.is_some()),
            ("--group", "groups", self.groups.is_some()),
            ("--no-groups", "groups", self.no_groups),
            ("--eviction", "eviction", self.eviction.is_some()),
            ("--high-watermark", "high_watermark_percent", self.high_watermark.is_some()),
            ("--low-watermark", "low_watermark_percent", self.low_watermark.is_some()),
            ("--max-objects", "max_objects", self.max_objects.is_some()),
            ("--block-size", "block_size_bytes", self.block_size.is_some()),
            ("--object-overhead", "object_overhead_bytes", self.object_overhead.is_some()),
            ("--shadows", "shadows.disabled", self.shadows.is_some()),
            ("--shadow-policies", "shadows.policies", self.shadow_policies.is_some()),
            ("--shadow-memory", "shadows.max_memory_bytes", self.shadow_memory.is_some()),
            ("--shadow-rate", "shadows.max_requests_per_second", self.shadow_rate.is_some()),
            ("--seed", "seed", self.seed.is_some()),
        ];
        all.into_iter()
            .filter_map(|(flag, field, is_given)| is_given.then_some((flag, field)))
            .collect()
    }

    /// Changes the fields that were given, and leaves the rest.
    pub fn apply(&self, config: &mut CacheConfig) -> anyhow::Result<()> {
        fn set<T>(field: &mut T, value: Option<T>) {
            value.into_iter().for_each(|value| *field = value);
        }
        let bytes = |size: Option<Size>| size.map(|Size(bytes)| bytes);
        set(&mut config.policy, self.policy.as_ref().map(Choice::to_string));
        set(&mut config.objective, self.objective.map(|o| proto::Objective::from(o).into()));
        set(&mut config.eviction, self.eviction.map(|e| proto::Eviction::from(e).into()));
        set(&mut config.high_watermark_percent, self.high_watermark);
        set(&mut config.low_watermark_percent, self.low_watermark);
        set(&mut config.max_objects, self.max_objects);
        set(&mut config.block_size_bytes, bytes(self.block_size));
        set(&mut config.object_overhead_bytes, bytes(self.object_overhead));
        set(&mut config.seed, self.seed);
        set(&mut config.fleet, self.fleet.clone());
        set(&mut config.request_cost, self.request_cost);
        set(&mut config.gigabyte_cost, self.gigabyte_cost);
        set(&mut config.max_object_size_bytes, bytes(self.max_object_size));
        set(
            &mut config.groups,
            self.groups.as_ref().map(|groups| groups.iter().map(Into::into).collect()),
        );
        set(&mut config.groups, self.no_groups.then(Vec::new));
        let shadows = config.shadows.get_or_insert_default();
        set(&mut shadows.disabled, self.shadows.map(|enabled| !enabled));
        set(&mut shadows.max_memory_bytes, bytes(self.shadow_memory));
        set(&mut shadows.max_requests_per_second, self.shadow_rate);
        if let Some(list) = &self.shadow_policies {
            shadows.policies = Choice::parse_list(list)?.iter().map(Choice::to_string).collect();
        }
        Ok(())
    }
}
