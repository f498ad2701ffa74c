//! What becomes of caches that nobody writes to.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{CacheId, Error, FleetId, Handle, Status, StoreError, Tenants, fleet::Fleet};
use crate::{cache::Eviction, policy::Demand};

/// A cache that is over its share of the memory has this long to shrink by evicting, before
/// residents are forgotten.
const REPAYMENT_TIME: Duration = Duration::from_secs(5);

/// Takes memory back from caches that are over their share and do not shrink.
#[derive(Default)]
pub struct Reclaimer(IdleWatch);

/// Deletes caches that have been idle for too long.
pub struct Sweeper {
    kind: Idle,
    limit: Duration,
    /// These are never deleted.
    declared: Vec<CacheId>,
    watch: IdleWatch,
}

#[derive(Clone, Copy)]
pub enum Idle {
    /// Any cache that has no pending evictions.
    Caches,
    /// A fleet's member whose adapter is silent. Its pending evictions go with it, since a replaced pod
    /// would never confirm them.
    SilentMembers,
}

/// Each cache's epoch and revision, and when they were first seen.
#[derive(Default)]
struct IdleWatch(BTreeMap<CacheId, ((u64, u64), Instant)>);

impl IdleWatch {
    /// Returns the caches that have been passed in, unchanged, on every call for `limit`.
    fn idle_for(
        &mut self,
        limit: Duration,
        mut caches: Vec<Arc<Handle>>,
        revision: fn(&Status) -> u64,
    ) -> Vec<Arc<Handle>> {
        let before = std::mem::take(&mut self.0);
        caches.retain(|handle| {
            let (id, status) = (handle.id(), handle.status());
            let version = (status.epoch, revision(&status));
            let unchanged = before.get(id).filter(|seen| seen.0 == version);
            let since = unchanged.map_or_else(Instant::now, |seen| seen.1);
            self.0.insert(id.clone(), (version, since));
            since.elapsed() >= limit
        });
        caches
    }
}

impl Reclaimer {
    pub fn run(&mut self, tenants: &Tenants) {
        let mut debtors = tenants.all();
        debtors.retain(|handle| handle.account().room(handle.status().memory_bytes) < 0);
        // A cache that evicts on request repays nothing, however busy it is.
        let repayments = |status: &Status| match status.stored.definition.config.eviction {
            Eviction::Inline => status.revision,
            Eviction::OnRequest => 0,
        };
        for handle in self.0.idle_for(REPAYMENT_TIME, debtors, repayments) {
            let lost =
                handle.lock().write(|managed, account| Ok(managed.give_back_memory(account)));
            if let Ok(objects @ 1..) = lost {
                tracing::warn!(
                    cache = %handle.id(),
                    objects,
                    "an idle cache forgot residents to give back memory; its client will sync"
                );
            }
        }
    }
}

impl Sweeper {
    pub fn new(kind: Idle, limit: Duration, declared: Vec<CacheId>) -> Self {
        Self { kind, limit, declared, watch: IdleWatch::default() }
    }

    fn may_go(&self, handle: &Handle, now_ms: u64) -> bool {
        let stored = &handle.status().stored;
        let is_of_kind = match self.kind {
            Idle::Caches => stored.orders.pending().is_empty(),
            Idle::SilentMembers => {
                stored.definition.fleet.is_some()
                    && handle.presence().is_some_and(|adapter| adapter.is_silent(now_ms))
            }
        };
        is_of_kind && !self.declared.contains(handle.id())
    }

    pub fn run(&mut self, tenants: &Tenants, now_ms: u64) {
        let mut caches = tenants.all();
        caches.retain(|handle| self.may_go(handle, now_ms));
        for handle in self.watch.idle_for(self.limit, caches, |status| status.revision) {
            if handle.presence().is_some_and(|adapter| !adapter.is_silent(now_ms)) {
                continue;
            }
            let cache = handle.id();
            match tenants.delete(&handle) {
                Ok(()) => tracing::info!(%cache, "idle cache dropped"),
                Err(error) => tracing::warn!(%cache, "cannot drop an idle cache: {error}"),
            }
        }
    }
}

impl Tenants {
    /// Links a cache to the fleet that its definition names.
    pub(super) fn enroll(&self, handle: &Handle) -> Result<(), Error> {
        if handle.status().stored.definition.fleet.is_none() {
            return Ok(());
        }
        handle.lock().write(|managed, _| {
            let definition = &managed.stored().definition;
            let linked = managed.fleet().map(|fleet| &fleet.id.fleet);
            if let Some(name) = definition.fleet.as_ref().filter(|&name| Some(name) != linked) {
                let (id, config) = (FleetId::new(&handle.id().tenant, name)?, &definition.config);
                let new = || Demand::new(config.objective(), config.seed);
                let fleet = self.fleets.get_or_add(id, handle.account(), new);
                managed.join(fleet, &handle.id().cache);
            }
            Ok(())
        })
    }

    /// The fleet's caches in order of name. It is an error if there are none.
    pub fn members(&self, id: &FleetId) -> Result<Vec<Arc<Handle>>, Error> {
        let mut members = self.list(Some(&id.tenant), None, usize::MAX);
        members
            .retain(|handle| handle.status().stored.definition.fleet.as_ref() == Some(&id.fleet));
        if members.is_empty() { Err(Error::EmptyFleet(id.clone())) } else { Ok(members) }
    }

    pub fn fleets(&self) -> Vec<Arc<Fleet>> {
        self.fleets.all()
    }

    /// Returns the fleets that were forgotten, each with whether its file could be removed.
    pub fn forget_empty_fleets(&self, now_ms: u64) -> Vec<(FleetId, Result<(), StoreError>)> {
        let forget = |fleet: Arc<Fleet>| {
            (
                fleet.id.clone(),
                self.store.as_ref().map_or(Ok(()), |store| store.remove_fleet(&fleet.id)),
            )
        };
        self.fleets.take_unwanted(now_ms).into_iter().map(forget).collect()
    }
}
