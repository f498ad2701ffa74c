//! The demand that each fleet shares: which caches use it, its memory, and how long it is kept.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use super::{FleetId, StoreError, account::Account, fleet::Fleet, store::Store};
use crate::policy::Demand;

/// A fleet with no members is kept this long, since its proxies may all be replaced at once.
const KEPT_EMPTY_MS: u64 = 86_400_000;
const MAX_EMPTY_PER_TENANT: usize = 16;

struct Listed {
    /// Each member holds a clone, and so does a snapshot that is under way.
    pub(super) fleet: Arc<Fleet>,
    empty_since_ms: Option<u64>,
}

#[derive(Default)]
pub(super) struct Fleets(Mutex<BTreeMap<FleetId, Listed>>);

impl Fleet {
    pub(super) fn snapshot(&self, store: &Store) -> Result<(), StoreError> {
        let (mut saved, revision) = (self.saved.lock(), self.demand.revision());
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
        let mut all = self.0.lock();
        let listed = all.entry(id.clone()).or_insert_with(|| {
            let demand = Arc::new(demand());
            let (charged, saved) = (account.charge(0).into(), demand.revision().into());
            Listed {
                fleet: Arc::new(Fleet { id, demand, pool: Mutex::default(), charged, saved }),
                empty_since_ms: None,
            }
        });
        listed.empty_since_ms = None;
        *listed.fleet.charged.lock() = account.charge(listed.fleet.memory_bytes());
        listed.fleet.clone()
    }

    pub fn all(&self) -> Vec<Arc<Fleet>> {
        self.0.lock().values().map(|listed| listed.fleet.clone()).collect()
    }

    pub fn of_tenant(&self, tenant: &str) -> Vec<Arc<Fleet>> {
        let all = self.0.lock();
        let own = all.iter().filter(|(id, _)| id.tenant == tenant);
        own.map(|(_, listed)| listed.fleet.clone()).collect()
    }

    /// Unlists a tenant's fleets, which write no more files.
    pub fn abandon(&self, tenant: &str) {
        for fleet in self.of_tenant(tenant) {
            self.0.lock().remove(&fleet.id);
            *fleet.saved.lock() = fleet.demand.revision();
        }
    }

    pub fn snapshot(&self, store: &Store) -> Vec<StoreError> {
        self.all().iter().filter_map(|fleet| fleet.snapshot(store).err()).collect()
    }

    /// Removes and returns the fleets that have no members, if they are old, over a quota or too many.
    pub(super) fn take_unwanted(&self, now_ms: u64) -> Vec<Arc<Fleet>> {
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
                && !listed.fleet.charged.lock().is_past_a_quota();
            *others += usize::from(is_kept);
            !is_kept
        };
        self.0.lock().extract_if(.., is_unwanted).map(|(_, listed)| listed.fleet).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tenants::Tenants;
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
