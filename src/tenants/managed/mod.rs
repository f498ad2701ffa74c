//! A cache as the service runs it: with shadows, an epoch, and safe retries.

mod evictions;
mod explain;
mod memory;
mod traffic;

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use evictions::Target;
pub use explain::Explained;
pub use memory::check_addressable;

use super::{
    Adapter, Definition, Error, Presence, clock::Clock, fleet::Fleet, orders::Orders,
    writers::Writers,
};
use crate::{
    base::since,
    cache::{Cache, Eviction},
    misses::{Misses, Timeline},
    policy::classifier::Model,
    shadows::{Gain, Shadows},
    trace::ProxyKind,
};

/// A number that no other cache, process or replica will pick. It fits a JSON number exactly.
fn unique() -> u64 {
    (RandomState::new().hash_one(0) >> 11).max(1)
}

/// The part of a cache that is written to disk before a change to it is acknowledged.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stored {
    pub definition: Definition,
    /// Tells this cache's snapshot from that of a deleted one with the same name.
    pub incarnation: u64,
    /// A model file from `PutModel`.
    pub model: Option<ByteBuf>,
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub adapter: Option<Arc<Adapter>>,
    #[serde(deserialize_with = "since::<3, _, _>")]
    pub orders: Arc<Orders>,
}

impl Stored {
    /// A new definition, which keeps the model if it keeps the policy.
    pub(super) fn redefined(&self, definition: Definition) -> Self {
        let keeps_policy = definition.config.policy == self.definition.config.policy;
        let model = if keeps_policy { self.model.clone() } else { None };
        Self { definition, model, ..self.clone() }
    }

    /// Whether it differs from `old` in more than the headroom, which follows the traffic and which
    /// the adapter sets again after a restart.
    pub(super) fn needs_saving_over(&self, old: &Self) -> bool {
        let mut new = self.clone();
        new.definition.config.headroom_bytes = old.definition.config.headroom_bytes;
        new != *old
    }

    pub(super) fn adapter_id(&self) -> Option<&str> {
        self.adapter.as_ref().map(|adapter| adapter.writer_id.as_str())
    }

    fn is_steered(&self) -> bool {
        self.adapter.as_ref().is_some_and(|adapter| adapter.is_steering)
    }
}

/// Its fields, in this order, are the body of a snapshot.
#[derive(Serialize, Deserialize)]
pub struct Managed {
    stored: Stored,
    epoch: u64,
    cache: Cache,
    /// Absent if they are turned off, or were shed to keep within a quota.
    shadows: Option<Shadows>,
    recorders: Writers,
    evictors: Writers,
    #[serde(deserialize_with = "since::<2, _, _>")]
    clock: Clock,
    /// The latest batch came from a client that takes evictions among its victims, and not as orders.
    #[serde(deserialize_with = "since::<2, _, _>")]
    has_direct_evictor: bool,
    /// When the adapter last sent a batch.
    #[serde(deserialize_with = "since::<3, _, _>")]
    heard_ms: u64,
    #[serde(deserialize_with = "since::<5, _, _>")]
    misses: Misses,
    #[serde(skip)]
    is_at_quota: bool,
    #[serde(skip)]
    fleet: Option<Arc<Fleet>>,
}

impl Managed {
    pub(super) fn new(definition: Definition) -> Self {
        let (model, adapter, orders) = Default::default();
        Self::empty(Stored { definition, incarnation: unique(), model, adapter, orders })
    }

    pub(super) fn empty(stored: Stored) -> Self {
        let cache = Cache::new(stored.definition.config.clone());
        let (recorders, evictors) = Default::default();
        let mut managed = Self {
            stored: stored.clone(),
            epoch: unique(),
            cache,
            shadows: None,
            recorders,
            evictors,
            clock: Clock::default(),
            has_direct_evictor: false,
            heard_ms: 0,
            is_at_quota: false,
            misses: Misses::default(),
            fleet: None,
        };
        managed.apply(stored);
        managed.restore_shadows();
        managed
    }

    /// Brings the cache in line with what is stored.
    pub(super) fn apply(&mut self, stored: Stored) {
        let Definition { config, shadows, fleet } = &stored.definition;
        if fleet.is_none() {
            self.fleet = None;
            self.cache.leave_fleet();
        }
        // Shadows that were shed stay so, until someone puts the cache.
        if *shadows != self.stored.definition.shadows
            || self.shadows.as_mut().is_some_and(|old| !old.follow(config))
        {
            self.shadows = shadows.enabled.then(|| Shadows::new(config, shadows));
        }
        if config != self.cache.config() {
            self.cache.reconfigure(config.clone());
        }
        if let Some(Ok(model)) = stored.model.as_ref().map(|bytes| Model::from_bytes(bytes)) {
            // It was checked against this policy before it was stored.
            let _ = self.cache.put_model(model);
        }
        let old = std::mem::replace(&mut self.stored, stored);
        if self.stored.adapter.is_some() && self.stored.adapter_id() != old.adapter_id() {
            // A new epoch refuses any batch that the previous adapter still has in flight.
            self.change_epoch();
            self.has_direct_evictor = false;
        }
        self.condemn_ordered(|id| old.adapter.is_some() || !old.orders.is_pending(id));
        if self.cache.set_partial(!self.ratios_caveat().is_empty()) {
            *self.misses.timeline().lock() = Timeline::default();
        }
        self.heed_shadows();
    }

    /// Brings back shadows that were shed to keep within a quota.
    pub(super) fn restore_shadows(&mut self) {
        let Definition { config, shadows, .. } = &self.stored.definition;
        if shadows.enabled {
            self.shadows.get_or_insert_with(|| Shadows::new(config, shadows));
        }
    }

    /// Why HR and BHR are not known. Empty if they are.
    pub fn ratios_caveat(&self) -> &str {
        self.stored.adapter.as_ref().map_or("", |adapter| &adapter.ratios_caveat)
    }

    /// Has the cache go by what its shadows show. Without them nothing says that it loses.
    fn heed_shadows(&mut self) {
        let proxy =
            self.stored.adapter.as_ref().and_then(|adapter| ProxyKind::named(&adapter.kind));
        match &mut self.shadows {
            Some(shadows) => {
                shadows.is_of_member = self.stored.definition.fleet.is_some();
                shadows.steer(&mut self.cache, proxy);
            }
            None => {
                self.cache.add_byte_score(None);
                self.cache.resume_steering();
            }
        }
    }

    pub(super) fn fleet(&self) -> Option<&Arc<Fleet>> {
        self.fleet.as_ref()
    }

    pub(super) fn join(&mut self, fleet: Arc<Fleet>, name: &str) {
        self.cache.join_fleet(fleet.demand.clone(), name);
        self.fleet = Some(fleet);
    }

    /// Tells clients that the residents may be out of date.
    pub(super) fn change_epoch(&mut self) {
        self.epoch = unique();
        (self.recorders, self.evictors) = Default::default();
    }

    pub(super) fn stored(&self) -> &Stored {
        &self.stored
    }

    pub(super) fn heard_ms(&self) -> u64 {
        self.heard_ms
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn shadows(&self) -> Result<&Shadows, Error> {
        self.shadows.as_ref().ok_or(Error::NoShadows(
            match self.stored.definition.shadows.enabled {
                true => {
                    "they were shed to keep within the memory quota; free some, and call PutCache"
                }
                false => "clear config.shadows.disabled with PutCache",
            },
        ))
    }

    /// What steering saves, with times on the client's clock.
    pub fn gain(&self, presence: Option<&Presence>) -> Gain {
        let mut gain =
            self.shadows.as_ref().map(|shadows| shadows.gain(&self.cache)).unwrap_or_else(|| {
                Gain {
                    is_steering: self.cache.config().eviction == Eviction::Inline,
                    baseline: self.stored.definition.shadows.baseline_policy(),
                    has_stepped_back: false,
                    saving: Err("shadows, which this cache does not run".into()),
                }
            });
        match (presence.map(|presence| &presence.troubles.obstacle), &mut gain.saving) {
            (Some(obstacle), _) if !obstacle.is_empty() => {
                gain.saving = Err(format!("a set-up that can be steered: {obstacle}"))
            }
            (_, Ok(saving)) => saving.since_ms = self.clock.to_client_time(saving.since_ms),
            (_, Err(_)) => {}
        }
        gain
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(super) fn timeline(&self) -> &Arc<Mutex<Timeline>> {
        self.misses.timeline()
    }
}
