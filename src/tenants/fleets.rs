//! The demand that each fleet shares: which caches use it, its memory, and how long it is kept.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use super::{
    Error, FleetId, Handle, Reservation, StoreError, Tenants, account::Account, store::Store,
};
use crate::{base::lock, policy::Demand};

/// A fleet with no members is kept this long, since its proxies may all be replaced at once.
const KEPT_EMPTY_MS: u64 = 86_400_000;
const MAX_EMPTY_PER_TENANT: usize = 16;

pub struct Fleet {
    pub id: FleetId,
    pub demand: Arc<Demand>,
    charged: Mutex<Reservation>,
    /// The revision that its file has. Revision 0 needs no file.
    saved: Mutex<u32>,
}

struct Listed {
    /// Each member holds a clone, and so does a snapshot that is under way.
    fleet: Arc<Fleet>,
    empty_since_ms: Option<u64>,
}

#[derive(Default)]
pub(super) struct Fleets(Mutex<BTreeMap<FleetId, Listed>>);

impl Fleet {
    /// Charges the fleet's current memory to its tenant.
    pub(super) fn recharge(&self) {
        lock(&self.charged).set(self.demand.memory_bytes());
    }

    pub(super) fn snapshot(&self, store: &Store) -> Result<(), StoreError> {
        let (mut saved, revision) = (lock(&self.saved), self.demand.revision());
        if *saved != revision {
            store.write_fleet(&self.id, &self.demand)?;
            *saved = revision;
        }
        Ok(())
    }
}

impl Fleets {
    /// A tenant that lost its last cache has a new account, so the fleet is charged to `account` anew.
    pub fn get_or_add(
        &self,
        id: FleetId,
        account: &Arc<Account>,
        demand: impl FnOnce() -> Demand,
    ) -> Arc<Fleet> {
        let mut all = lock(&self.0);
        let listed = all.entry(id.clone()).or_insert_with(|| {
            let demand = Arc::new(demand());
            let (charged, saved) = (account.charge(0).into(), demand.revision().into());
            Listed { fleet: Arc::new(Fleet { id, demand, charged, saved }), empty_since_ms: None }
        });
        listed.empty_since_ms = None;
        *lock(&listed.fleet.charged) = account.charge(listed.fleet.demand.memory_bytes());
        listed.fleet.clone()
    }

    pub fn all(&self) -> Vec<Arc<Fleet>> {
        lock(&self.0).values().map(|listed| listed.fleet.clone()).collect()
    }

    pub fn of_tenant(&self, tenant: &str) -> Vec<Arc<Fleet>> {
        let all = lock(&self.0);
        let own = all.iter().filter(|(id, _)| id.tenant == tenant);
        own.map(|(_, listed)| listed.fleet.clone()).collect()
    }

    /// Unlists a tenant's fleets, which write no more files.
    pub fn abandon(&self, tenant: &str) {
        for fleet in self.of_tenant(tenant) {
            lock(&self.0).remove(&fleet.id);
            *lock(&fleet.saved) = fleet.demand.revision();
        }
    }

    pub fn snapshot(&self, store: &Store) -> Vec<StoreError> {
        self.all().iter().filter_map(|fleet| fleet.snapshot(store).err()).collect()
    }

    /// Removes and returns the fleets that have no members, if they are old, over a quota or too many.
    fn take_unwanted(&self, now_ms: u64) -> Vec<Arc<Fleet>> {
        let mut kept: BTreeMap<String, usize> = BTreeMap::new();
        let is_unwanted = |id: &FleetId, listed: &mut Listed| {
            if Arc::strong_count(&listed.fleet) > 1 {
                return false;
            }
            let empty_ms = now_ms.saturating_sub(*listed.empty_since_ms.get_or_insert(now_ms));
            let others = kept.entry(id.tenant.clone()).or_default();
            let is_kept = empty_ms < KEPT_EMPTY_MS
                && *others < MAX_EMPTY_PER_TENANT
                && listed.fleet.demand.revision() != 0
                && !lock(&listed.fleet.charged).is_past_a_quota();
            *others += usize::from(is_kept);
            !is_kept
        };
        lock(&self.0).extract_if(.., is_unwanted).map(|(_, listed)| listed.fleet).collect()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cache::{Config, Event},
        tenants::{CacheId, Definition, Quotas, Sender},
    };

    #[test]
    fn a_fleet_outlives_its_members_by_a_day_and_then_frees_its_memory() {
        let tenants = Tenants::in_memory(Quotas::default());
        let definition = Definition {
            config: Config::new(100, Default::default()),
            shadows: Default::default(),
            fleet: Some("edge".into()),
        };
        let (member, _) = tenants.put(&CacheId::new("t", "a").unwrap(), definition).unwrap();
        let mut events = [Event::access(b"key", 1)];
        let mut locked = member.lock();
        locked
            .write(|own, account| own.record(&mut events, Sender::default(), 1, account))
            .unwrap();
        drop(locked);
        let forgotten = |now_ms| tenants.forget_empty_fleets(now_ms).len();
        assert_eq!([forgotten(0), forgotten(2 * KEPT_EMPTY_MS)], [0, 0]);

        tenants.delete(&member).unwrap();

        assert_eq!([forgotten(3 * KEPT_EMPTY_MS), forgotten(4 * KEPT_EMPTY_MS - 1)], [0, 0]);
        assert!(tenants.memory_bytes() > 0);
        assert_eq!((forgotten(4 * KEPT_EMPTY_MS), tenants.memory_bytes()), (1, 0));
    }
}
