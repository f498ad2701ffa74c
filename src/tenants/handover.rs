//! Moves a tenant from one replica to another, as the files that a clean shutdown would leave.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::TempDir;

use super::{Handle, Notice, StoreError, Tenants};

impl Tenants {
    fn caches_of(&self, tenant: &str) -> Vec<Arc<Handle>> {
        self.list(Some(tenant), None, usize::MAX)
    }

    /// Whether the tenant has a cache or a fleet here.
    pub fn has(&self, tenant: &str) -> bool {
        self.read(|tenants| tenants.contains_key(tenant))
            || !self.fleets.of_tenant(tenant).is_empty()
    }

    /// The tenants that have a cache or a fleet here.
    pub fn names(&self) -> BTreeSet<String> {
        let mut names: BTreeSet<_> = self.read(|tenants| tenants.keys().cloned().collect());
        names.extend(self.fleets.all().iter().map(|fleet| fleet.id.tenant.clone()));
        names
    }

    /// Stops all work on a tenant's caches, and returns the files that hold its final state.
    ///
    /// Follow this with [`Self::forget`] or [`Self::resume`], even if it fails.
    pub fn suspend(&self, tenant: &str) -> Result<Vec<PathBuf>, StoreError> {
        let (store, caches) = (self.store()?, self.caches_of(tenant));
        caches.iter().for_each(|handle| handle.close());
        caches.iter().try_for_each(|handle| handle.snapshot(store))?;
        self.fleets.of_tenant(tenant).iter().try_for_each(|fleet| fleet.snapshot(store))?;
        store.files(tenant)
    }

    pub fn resume(&self, tenant: &str) {
        self.caches_of(tenant).iter().for_each(|handle| handle.reopen());
    }

    /// Drops a tenant from memory and from the data directory. With `keeps_copy`, returns where its files went.
    pub fn forget(&self, tenant: &str, keeps_copy: bool) -> Result<Option<PathBuf>, StoreError> {
        self.caches_of(tenant).iter().for_each(|handle| handle.abandon());
        self.fleets.abandon(tenant);
        let _membership = self.membership.lock();
        let mut tenants = self.tenants.write();
        tenants.remove(tenant);
        self.total.count_members(tenants.len());
        drop(tenants);
        self.store()?.remove_directory(tenant, keeps_copy)
    }

    /// Where to gather the files for [`Self::adopt`].
    pub fn scratch_directory(&self) -> Result<TempDir, StoreError> {
        self.store()?.scratch_directory()
    }

    /// Loads a tenant that is not here from the files in `directory`. Its caches keep their epochs.
    pub fn adopt(&self, tenant: &str, directory: &Path) -> Result<Vec<Notice>, StoreError> {
        let store = self.store()?;
        store.remove_directory(tenant, false)?;
        store.adopt_directory(tenant, directory)?;
        // If this fails, as it does on files from a newer release, the sender keeps the tenant.
        self.load(&[tenant.into()], || Ok(true))
            .inspect_err(|_| drop(store.remove_directory(tenant, false)))
    }

    /// When this replica got the tenant, as it was last stored.
    pub fn stored_arrival_ms(&self, tenant: &str) -> Option<u64> {
        self.store.as_ref()?.read_arrival(tenant)
    }

    pub fn store_arrival(&self, tenant: &str, unix_ms: u64) -> Result<(), StoreError> {
        self.store()?.write_arrival(tenant, unix_ms)
    }
}
