//! Named caches: who owns what, what they may use, and what survives a restart.

mod account;
mod adapter;
mod alarm;
mod clock;
mod container;
mod definition;
mod error;
mod fleet;
mod fleet_stats;
mod fleets;
mod handle;
mod handover;
mod hottest;
mod managed;
mod orders;
mod quota;
mod recovery;
mod relay;
mod status;
mod store;
mod upkeep;
mod writers;

use std::{collections::BTreeMap, ops::Bound, path::Path, sync::Arc};

use parking_lot::{Mutex, RwLock};

use crate::{cache::Cache, policy::classifier::Model};
use account::Account;
use fleets::Fleets;
use managed::Stored;
use recovery::Recovered;
use store::Store;

pub use account::Reservation;
pub use adapter::{Adapter, AdapterAlarms, Presence};
pub use alarm::Alarm;
pub use definition::{CacheId, Definition, FleetId, check_name};
pub use error::{Error, StoreError};
pub use fleet_stats::{FleetStats, MemberStats, Side, is_steered};
pub use handle::Handle;
pub use hottest::Hottest;
pub use managed::{Explained, Managed, Target, check_addressable};
pub use orders::{Order, Receipt};
pub use quota::Quotas;
pub use recovery::Notice;
pub use relay::CheckIn;
pub use status::{Estimates, Status};
pub use store::is_state_file;
pub use upkeep::{Idle, Reclaimer, Sweeper};
pub use writers::{Reply, Sender};

const CLOSING_THREADS: usize = 16;

struct Tenant {
    account: Arc<Account>,
    caches: BTreeMap<String, Arc<Handle>>,
}

pub struct Usage {
    pub tenant: String,
    pub memory_bytes: u64,
    pub refusals: u64,
}

pub struct Tenants {
    tenants: RwLock<BTreeMap<String, Tenant>>,
    /// Held while a cache is created or deleted, so that the map's lock never waits for a disk.
    membership: Mutex<()>,
    fleets: Fleets,
    quotas: Quotas,
    total: Arc<Account>,
    store: Option<Store>,
}

impl Tenants {
    pub fn in_memory(quotas: Quotas) -> Self {
        let total = Account::total(quotas.max_memory_bytes);
        Self {
            tenants: RwLock::default(),
            membership: Mutex::default(),
            fleets: Fleets::default(),
            quotas,
            total,
            store: None,
        }
    }

    /// Takes a data directory for this process alone, and loads what it holds.
    pub fn open(directory: &Path, quotas: Quotas) -> Result<(Self, Vec<Notice>), StoreError> {
        let tenants = Self { store: Some(Store::open(directory)?), ..Self::in_memory(quotas) };
        let store = tenants.store()?;
        let was_clean = || store.take_clean_mark();
        let notices = tenants.load(&store.tenants()?, was_clean)?;
        Ok((tenants, notices))
    }

    pub fn has_store(&self) -> bool {
        self.store.is_some()
    }

    fn store(&self) -> Result<&Store, StoreError> {
        self.store.as_ref().ok_or(StoreError::Absent)
    }

    /// Reads tenants from the data directory, as far as the memory quota has room for them.
    fn load(
        &self,
        tenants: &[String],
        was_clean: impl FnOnce() -> Result<bool, StoreError>,
    ) -> Result<Vec<Notice>, StoreError> {
        // A running server may pass its quota by a quarter.
        let quota = self.quotas.max_memory_bytes;
        let room_bytes = quota.saturating_add(quota / 4).saturating_sub(self.memory_bytes());
        let Recovered { caches, fleets, notices } =
            recovery::recover(self.store()?, tenants, room_bytes, was_clean)?;
        let add = |(id, managed): (CacheId, Managed)| {
            let account = self.account(&id.tenant);
            self.add(Handle::new(id, managed, account))
        };
        let handles: Vec<_> = caches.into_iter().map(add).collect();
        for (id, demand) in fleets {
            let account = self.account(&id.tenant);
            self.fleets.get_or_add(id, &account, || demand);
        }
        for handle in handles {
            if let Err(error) = self.enroll(&handle) {
                tracing::error!(cache = %handle.id(), "cannot rejoin its fleet: {error}");
            }
        }
        Ok(notices)
    }

    pub fn get(&self, tenant: &str, cache: &str) -> Result<Arc<Handle>, Error> {
        let found = self.read(|tenants| tenants.get(tenant)?.caches.get(cache).cloned());
        found.ok_or_else(|| CacheId::new(tenant, cache).map_or_else(Error::from, Error::NotFound))
    }

    /// Creates or changes a cache, on disk first. Also says whether it is new.
    pub fn put(&self, id: &CacheId, definition: Definition) -> Result<(Arc<Handle>, bool), Error> {
        self.put_with(id, |_| Ok(definition.clone()))
    }

    /// Like [`Self::put`], with a definition that is made from the cache's own, if it exists.
    pub fn put_with<E: From<Error>>(
        &self,
        id: &CacheId,
        define: impl Fn(Option<&Definition>) -> Result<Definition, E>,
    ) -> Result<(Arc<Handle>, bool), E> {
        let checked = |old: Option<&Definition>| {
            let definition = define(old)?;
            definition.check_as_change_of(old).map_err(Error::from)?;
            Ok::<_, E>(definition)
        };
        loop {
            let (handle, is_new) = self.get_or_create(id, || checked(None))?;
            if is_new {
                return Ok((handle, true));
            }
            let changed: Result<(), E> = handle.update_stored(self.store.as_ref(), |managed| {
                let old = managed.stored();
                Ok((old.redefined(checked(Some(&old.definition))?), ()))
            });
            // If it was deleted meanwhile, it is created afresh.
            if changed.is_ok() || !handle.is_deleted() {
                changed?;
                self.enroll(&handle)?;
                handle.lock().write(|managed, _| {
                    managed.restore_shadows();
                    Ok(())
                })?;
                return Ok((handle, false));
            }
        }
    }

    pub fn put_model(&self, handle: &Handle, bytes: &[u8]) -> Result<(), Error> {
        let model = Model::from_bytes(bytes)?;
        handle.update_stored(self.store.as_ref(), |managed| {
            Cache::new(managed.cache().config().clone()).put_model(model)?;
            Ok((Stored { model: Some(bytes.to_vec().into()), ..managed.stored().clone() }, ()))
        })
    }

    pub fn delete(&self, handle: &Handle) -> Result<(), Error> {
        handle.retire(self.store.as_ref(), || {
            let _membership = self.membership.lock();
            let mut tenants = self.tenants.write();
            let CacheId { tenant: name, cache } = handle.id();
            if let Some(tenant) = tenants.get_mut(name) {
                tenant.caches.remove(cache);
                tenant.account.count_members(tenant.caches.len());
                if tenant.caches.is_empty() {
                    tenants.remove(name);
                }
            }
            self.total.count_members(tenants.len());
        })
    }

    /// Up to `limit` caches in order of tenant and name, starting after `after`.
    pub fn list(
        &self,
        tenant: Option<&str>,
        after: Option<&CacheId>,
        limit: usize,
    ) -> Vec<Arc<Handle>> {
        let first = tenant.max(after.map(|id| id.tenant.as_str())).unwrap_or("");
        self.read(|tenants| {
            let from_first = tenants.range::<str, _>((Bound::Included(first), Bound::Unbounded));
            let wanted = from_first.take_while(|(name, _)| tenant.is_none_or(|t| t == *name));
            let handles = wanted.flat_map(|(_, tenant)| tenant.caches.values());
            handles.filter(|handle| Some(handle.id()) > after).take(limit).cloned().collect()
        })
    }

    pub fn all(&self) -> Vec<Arc<Handle>> {
        self.list(None, None, usize::MAX)
    }

    pub fn quotas(&self) -> &Quotas {
        &self.quotas
    }

    pub fn memory_bytes(&self) -> u64 {
        self.total.used_bytes()
    }

    pub fn usage(&self) -> Vec<Usage> {
        let usage = |(name, Tenant { account, .. }): (&String, &Tenant)| Usage {
            tenant: name.clone(),
            memory_bytes: account.used_bytes(),
            refusals: account.refusals(),
        };
        self.read(|tenants| tenants.iter().map(usage).collect())
    }

    /// Snapshots each cache and fleet that has changed, one at a time, and returns the failures.
    pub fn snapshot(&self) -> Vec<StoreError> {
        let mut failures = self.snapshot_each(&self.all());
        failures.extend(self.store.iter().flat_map(|store| self.fleets.snapshot(store)));
        failures
    }

    fn snapshot_each(&self, handles: &[Arc<Handle>]) -> Vec<StoreError> {
        let Some(store) = &self.store else { return Vec::new() };
        handles.iter().filter_map(|handle| handle.snapshot(store).err()).collect()
    }

    /// Refuses all further work and snapshots. If that succeeds, the next start keeps the epochs.
    pub fn close(&self) -> Vec<StoreError> {
        let (handles, failures) = (self.all(), Mutex::new(Vec::new()));
        handles.iter().for_each(|handle| handle.close());
        // Thousands of small caches would otherwise wait for the disk one after another.
        std::thread::scope(|scope| {
            for share in handles.chunks(handles.len().div_ceil(CLOSING_THREADS).max(1)) {
                scope.spawn(|| {
                    let failed = self.snapshot_each(share);
                    failures.lock().extend(failed);
                });
            }
        });
        let mut failures = std::mem::take(&mut *failures.lock());
        failures.extend(self.store.iter().flat_map(|store| self.fleets.snapshot(store)));
        match &self.store {
            Some(store) if failures.is_empty() => store.mark_clean().err().into_iter().collect(),
            _ => failures,
        }
    }

    /// Returns the cache, and whether it was created.
    fn get_or_create<E: From<Error>>(
        &self,
        id: &CacheId,
        define: impl FnOnce() -> Result<Definition, E>,
    ) -> Result<(Arc<Handle>, bool), E> {
        let existing = || self.get(&id.tenant, &id.cache).map(|handle| (handle, false));
        existing().or_else(|_| {
            let _membership = self.membership.lock();
            existing().or_else(|_| Ok((self.create(id, define()?)?, true)))
        })
    }

    fn create(&self, id: &CacheId, definition: Definition) -> Result<Arc<Handle>, Error> {
        self.read(|tenants| {
            self.quotas.admit_cache(tenants.len(), tenants.get(&id.tenant).map(|t| t.caches.len()))
        })?;
        let (account, managed) = (self.account(&id.tenant), Managed::new(definition));
        // A new tenant is guaranteed its share of the memory from the start.
        self.total.count_members(
            self.read(|tenants| tenants.len() + usize::from(!tenants.contains_key(&id.tenant))),
        );
        let admitted = account.admit(managed.memory_bytes());
        self.total.count_members(self.read(BTreeMap::len));
        admitted?;
        if let Some(store) = &self.store {
            store.write_definition(id, managed.stored())?;
        }
        let handle = Handle::new(id.clone(), managed, account);
        self.enroll(&handle)?;
        Ok(self.add(handle))
    }

    fn account(&self, tenant: &str) -> Arc<Account> {
        let existing = self.read(|tenants| Some(tenants.get(tenant)?.account.clone()));
        existing.unwrap_or_else(|| self.total.tenant(self.quotas.max_tenant_memory_bytes))
    }

    fn add(&self, handle: Handle) -> Arc<Handle> {
        let (handle, mut tenants) = (Arc::new(handle), self.tenants.write());
        let tenant = tenants.entry(handle.id().tenant.clone());
        let tenant = tenant.or_insert_with(|| Tenant {
            account: handle.account().clone(),
            caches: BTreeMap::new(),
        });
        tenant.caches.insert(handle.id().cache.clone(), handle.clone());
        tenant.account.count_members(tenant.caches.len());
        self.total.count_members(tenants.len());
        handle
    }

    fn read<T>(&self, read: impl FnOnce(&BTreeMap<String, Tenant>) -> T) -> T {
        read(&self.tenants.read())
    }
}

/// Decodes a snapshot's body, for fuzzing past the checksum. Says whether it was accepted.
#[cfg(feature = "unstable-internals")]
pub fn decode_snapshot(body: &[u8]) -> bool {
    container::SNAPSHOT.read::<Managed>(std::io::Cursor::new(body)).is_ok()
        || crate::base::stored::decode::<crate::policy::Demand>(body, 3).is_ok()
        || [1, 2, 3, 4]
            .into_iter()
            .any(|version| crate::base::stored::decode::<Managed>(body, version).is_ok())
}
