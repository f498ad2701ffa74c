//! Limits on caches and on the memory that they track.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::Error;

#[derive(Debug, Clone, Copy)]
pub struct Quotas {
    pub max_tenants: u64,
    pub max_caches_per_tenant: u64,
    pub max_tenant_memory_bytes: u64,
    pub max_memory_bytes: u64,
}

impl Default for Quotas {
    fn default() -> Self {
        let (max_tenant_memory_bytes, max_memory_bytes) = (u64::MAX, 4 << 30);
        Self {
            max_tenants: 10_000,
            max_caches_per_tenant: 10_000,
            max_tenant_memory_bytes,
            max_memory_bytes,
        }
    }
}

impl Quotas {
    /// `caches` is the number that the owner has, or `None` for a new tenant.
    pub(super) fn admit_cache(&self, tenants: usize, caches: Option<usize>) -> Result<(), Error> {
        let (what, limit, flag) = if caches.is_none() && tenants as u64 >= self.max_tenants {
            ("tenants", self.max_tenants, "max-tenants")
        } else if caches.unwrap_or(0) as u64 >= self.max_caches_per_tenant {
            ("caches per tenant", self.max_caches_per_tenant, "max-caches-per-tenant")
        } else {
            return Ok(());
        };
        Err(Error::Quota { what, limit, remedy: "delete a cache", flag })
    }
}

/// The tracked memory of one tenant, or of all. What a tenant uses counts toward the total too.
#[derive(Debug)]
pub struct Account {
    used: AtomicU64,
    limit: u64,
    total: Option<Arc<Account>>,
}

/// Memory set aside for work under way, and given back when this is dropped.
#[derive(Debug)]
pub struct Reservation {
    account: Arc<Account>,
    bytes: u64,
}

impl Account {
    pub(super) fn total(limit: u64) -> Arc<Self> {
        Arc::new(Self { used: AtomicU64::new(0), limit, total: None })
    }

    pub(super) fn tenant(self: &Arc<Self>, limit: u64) -> Arc<Self> {
        Arc::new(Self { used: AtomicU64::new(0), limit, total: Some(self.clone()) })
    }

    pub fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation, Error> {
        let mut reservation = self.charge(0);
        reservation.grow_to(bytes).map(|()| reservation)
    }

    /// Counts memory that is already in use, whatever the limit.
    pub(super) fn charge(self: &Arc<Self>, bytes: u64) -> Reservation {
        let mut reservation = Reservation { account: self.clone(), bytes: 0 };
        reservation.set(bytes);
        reservation
    }

    /// Fails if the account would be over its limit even with `spared` bytes less.
    pub(super) fn check(&self, spared: u64) -> Result<(), Error> {
        if self.used_bytes().saturating_sub(spared) <= self.limit {
            return self.total.as_ref().map_or(Ok(()), |total| total.check(spared));
        }
        let (what, flag) = match self.total {
            Some(_) => ("bytes of tracked memory per tenant", "max-tenant-memory"),
            None => ("bytes of tracked memory", "max-memory"),
        };
        let remedy = "hold fewer objects with max_objects or a lower capacity";
        Err(Error::Quota { what, limit: self.limit, remedy, flag })
    }
}

impl Reservation {
    /// Raises the reservation if the limits allow it. Lowering it always succeeds.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), Error> {
        let before = self.bytes;
        self.set(bytes);
        if bytes > before {
            self.account.check(0).inspect_err(|_| self.set(before))
        } else {
            Ok(())
        }
    }

    pub(super) fn set(&mut self, bytes: u64) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        for account in [Some(&self.account), self.account.total.as_ref()].into_iter().flatten() {
            account.used.fetch_add(change, Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}
