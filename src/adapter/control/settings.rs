//! The cache's configuration: the fields that the adapter owns, over whatever the service last had.

use anyhow::anyhow;

use super::{
    Plan,
    budget::{HEADROOM_STEP, Space},
};
use crate::{
    adapter::{Mode, Profile},
    api::{configs::definition_from_proto, settings::overlay},
    cache::Config,
    proto::{CacheConfig, Eviction},
};

/// These follow from the proxy and the mode, so no flag has to name them.
const ALWAYS_OWNED: [&str; 4] =
    ["eviction", "block_size_bytes", "headroom_bytes", "shadows.baseline_policy"];
const CAPACITY: &str = "capacity_bytes";

pub struct Settings {
    /// The adapter's own settings. Only the fields named in `owned` count.
    own: CacheConfig,
    owned: Vec<String>,
    /// The whole configuration, for the service and for the adapter's own use.
    message: CacheConfig,
    config: Config,
    /// Counts the changes to the owned fields.
    revision: u64,
}

impl Settings {
    pub fn new(plan: &Plan, profile: &Profile) -> anyhow::Result<Self> {
        let mut own = plan.config.clone();
        // With `auto`, a new cache has this capacity until the store has been listed.
        own.capacity_bytes = plan.capacity_bytes.unwrap_or(1).max(1);
        if own.block_size_bytes == 0 {
            own.block_size_bytes = profile.block_bytes;
        }
        own.shadows.get_or_insert_default().baseline_policy = profile.own_policy.clone();
        // An observed cache is never asked for victims, so its residents mirror the proxy's.
        own.set_eviction(match plan.mode {
            Mode::Observe => Eviction::OnRequest,
            Mode::Steer => Eviction::Inline,
        });
        let mut owned: Vec<_> = plan.given.iter().chain(&ALWAYS_OWNED).map(|&s| s.into()).collect();
        owned.extend(plan.capacity_bytes.is_some().then(|| String::from(CAPACITY)));
        owned.sort_unstable();
        owned.dedup();
        let definition = definition_from_proto(&own).map_err(|s| anyhow!("{}", s.message()))?;
        Ok(Self { message: own.clone(), own, owned, config: definition.config, revision: 1 })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// What the cache is made from, if the service does not have it.
    pub fn message(&self) -> &CacheConfig {
        &self.message
    }

    pub fn owned(&self) -> &[String] {
        &self.owned
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn has_capacity(&self) -> bool {
        self.owned.iter().any(|name| name == CAPACITY)
    }

    pub fn resize(&mut self, Space { capacity_bytes, headroom_bytes }: Space) {
        if !self.has_capacity() {
            self.owned.push(CAPACITY.into());
        } else if (self.own.capacity_bytes, self.own.headroom_bytes)
            == (capacity_bytes, headroom_bytes)
        {
            return;
        }
        (self.own.capacity_bytes, self.own.headroom_bytes) = (capacity_bytes, headroom_bytes);
        self.revision += 1;
        self.learn(self.message.clone());
    }

    /// Keeps a part of a fixed capacity free, up to half of it.
    pub fn reserve(&mut self, bytes: u64) {
        let capacity_bytes = self.own.capacity_bytes;
        let step_bytes = ((capacity_bytes as f64 * HEADROOM_STEP) as u64).max(1);
        let headroom_bytes = bytes.min(capacity_bytes / 2) / step_bytes * step_bytes;
        self.resize(Space { capacity_bytes, headroom_bytes });
    }

    /// Takes the fields that others own from the service's configuration.
    pub fn learn(&mut self, of_service: CacheConfig) {
        self.message = overlay(of_service, &self.own, &self.owned);
        // A newer service may have a policy that this release does not know. Only the limits matter here.
        let limits = CacheConfig {
            policy: String::new(),
            objective: 0,
            shadows: None,
            ..self.message.clone()
        };
        if let Ok(definition) = definition_from_proto(&limits) {
            self.config = definition.config;
        }
    }
}
