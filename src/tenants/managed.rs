//! A cache as the service runs it: with shadows, an epoch, and safe retries.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Definition, Error, Reply, quota::Account, writers::Writers};
use crate::{
    cache::{Cache, Event, Invalid, Inventory, MAX_KEY_BYTES, Victims},
    planner::Shadows,
    policy::classifier::Model,
};

/// gRPC's default limit, less the victim that may overshoot it and the other fields.
const RESPONSE_BYTES: usize = (4 << 20) - MAX_KEY_BYTES - 1024;
/// What a cache with no traffic takes.
const IDLE_BYTES: u64 = 16 << 10;

/// A number that no other cache, process or replica will pick. It fits a JSON number exactly.
fn unique() -> u64 {
    (RandomState::new().hash_one(0) >> 11).max(1)
}

/// Who sent a request.
#[derive(Debug, Clone, Copy, Default)]
pub struct Sender<'a> {
    pub writer_id: &'a str,
    pub sequence: u64,
    /// Zero accepts any.
    pub expected_epoch: u64,
}

/// All of a cache that is on disk before a change is acknowledged.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Stored {
    pub definition: Definition,
    /// Tells this cache's snapshot from that of a deleted one with the same name.
    pub incarnation: u64,
    /// A model file from `PutModel`.
    pub model: Option<ByteBuf>,
}

impl Stored {
    /// A new definition, which keeps the model if it keeps the policy.
    pub(super) fn redefined(&self, definition: Definition) -> Self {
        let keeps_policy = definition.config.policy == self.definition.config.policy;
        Self {
            definition,
            incarnation: self.incarnation,
            model: self.model.clone().filter(|_| keeps_policy),
        }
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
}

impl Managed {
    pub(super) fn new(definition: Definition) -> Self {
        Self::empty(Stored { definition, incarnation: unique(), model: None })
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
        };
        managed.apply(stored);
        managed
    }

    /// Brings the cache in line with what is stored.
    pub(super) fn apply(&mut self, stored: Stored) {
        let Definition { config, shadows } = &stored.definition;
        if stored.definition != self.stored.definition || self.shadows.is_none() {
            self.shadows = shadows.enabled.then(|| Shadows::new(config, shadows));
        }
        if config != self.cache.config() {
            self.cache.reconfigure(config.clone());
        }
        if let Some(Ok(model)) = stored.model.as_ref().map(|bytes| Model::from_bytes(bytes)) {
            // It was checked against this policy before it was stored.
            let _ = self.cache.put_model(model);
        }
        self.stored = stored;
    }

    /// Tells clients that the residents may be out of date.
    pub(super) fn change_epoch(&mut self) {
        self.epoch = unique();
        (self.recorders, self.evictors) = Default::default();
    }

    pub(super) fn stored(&self) -> &Stored {
        &self.stored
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

    pub(super) fn memory_bytes(&self) -> u64 {
        let writers = self.recorders.memory_bytes() + self.evictors.memory_bytes();
        let model = self.stored.model.as_ref().map_or(0, |model| 4 * model.len() as u64);
        IDLE_BYTES + self.cache.memory_bytes() + self.shadow_bytes() + writers + model
    }

    fn shadow_bytes(&self) -> u64 {
        self.shadows.as_ref().map_or(0, Shadows::memory_bytes)
    }

    /// Whether a batch is better run on a thread of its own.
    pub fn may_take_long(&self, events: &[Event]) -> bool {
        let bytes = events.iter().fold(0u64, |sum, event| sum.saturating_add(event.size_bytes));
        self.cache.may_take_long(events.len(), bytes)
            || self.shadows.as_ref().is_some_and(|shadows| shadows.may_take_long(events.len()))
    }

    /// Applies a batch of checked events, or none of them.
    pub fn record(
        &mut self,
        events: &[Event],
        sender: Sender,
        account: &Arc<Account>,
    ) -> Result<Arc<Reply>, Error> {
        self.check(sender)?;
        if let Some(reply) = self.recorders.repeat(sender)? {
            return Ok(reply);
        }
        let growth = self.cache.memory_to_record(events, false);
        if growth > 0 {
            check_addressable(self.cache.memory_bytes())?;
        }
        let _reservation = match account.reserve(growth) {
            Ok(reservation) => reservation,
            Err(_) => {
                self.reserve_by_shedding(self.cache.memory_to_record(events, true), account)?
            }
        };
        // A full cache evicts about as much as it stores.
        let mut victims =
            Victims::within(RESPONSE_BYTES.saturating_sub(events.len())).expecting(events.len());
        let (mut decisions, shadow_bytes) = (Vec::with_capacity(events.len()), self.shadow_bytes());
        self.cache.record_all(events, &mut victims, |event, served, now_ms| {
            decisions.push(served.decision);
            if let Some(shadows) = &mut self.shadows {
                shadows.observe(event, served, now_ms);
            }
        });
        self.cache.settle(&mut victims);
        // What the shadows add is only known afterwards.
        if account.reserve(self.shadow_bytes().saturating_sub(shadow_bytes)).is_err() {
            self.shadows = None;
        }
        let reply = Arc::new(Reply { decisions, ..self.reply(victims, 0) });
        self.recorders.remember(sender, &reply);
        Ok(reply)
    }

    /// Shadows are a luxury, so they go if that makes room. Otherwise nothing changes.
    fn reserve_by_shedding(
        &mut self,
        bytes: u64,
        account: &Arc<Account>,
    ) -> Result<super::Reservation, Error> {
        let reservation = account.charge(bytes);
        if account.check(0).is_err() {
            if bytes > 0 {
                account.check(self.shadow_bytes())?;
            }
            self.shadows = None;
        }
        Ok(reservation)
    }

    pub fn evict(&mut self, bytes: u64, sender: Sender, now_ms: u64) -> Result<Arc<Reply>, Error> {
        self.check(sender)?;
        if let Some(reply) = self.evictors.repeat(sender)? {
            return Ok(reply);
        }
        let (mut victims, before) = (Victims::within(RESPONSE_BYTES), self.cache.used_bytes());
        self.cache.evict(bytes, now_ms, &mut victims);
        let reply = Arc::new(self.reply(victims, before - self.cache.used_bytes()));
        self.evictors.remember(sender, &reply);
        Ok(reply)
    }

    pub fn preview(&self, bytes: u64, now_ms: u64) -> Arc<Reply> {
        let mut victims = Victims::within(RESPONSE_BYTES);
        let freed_bytes = self.cache.preview(bytes, now_ms, &mut victims);
        Arc::new(self.reply(victims, freed_bytes))
    }

    pub fn sync(
        &mut self,
        inventory: &Inventory,
        now_ms: u64,
        account: &Arc<Account>,
    ) -> Result<(), Error> {
        let after = self.cache.memory_after_sync(inventory);
        check_addressable(after)?;
        let _reservation =
            account.reserve(after.saturating_sub(self.cache.resident_memory_bytes()))?;
        self.cache.sync(inventory, now_ms);
        Ok(())
    }

    fn check(&self, sender: Sender) -> Result<(), Error> {
        if sender.writer_id.len() > 128 {
            return Err(
                Invalid { field: "writer_id".into(), rule: "must be at most 128 bytes" }.into()
            );
        }
        let is_expected = sender.expected_epoch == 0 || sender.expected_epoch == self.epoch;
        if is_expected { Ok(()) } else { Err(Error::EpochChanged) }
    }

    fn reply(&self, victims: Victims, freed_bytes: u64) -> Reply {
        let (used_bytes, epoch) = (self.cache.used_bytes(), self.epoch);
        Reply { decisions: Vec::new(), victims, used_bytes, freed_bytes, epoch }
    }
}

/// A cache's indices are 32 bits wide, whatever the quotas allow.
pub fn check_addressable(memory_bytes: u64) -> Result<(), Error> {
    if memory_bytes < Cache::MOST_MEMORY_BYTES { Ok(()) } else { Err(Error::CacheFull) }
}
