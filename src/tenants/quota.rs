//! The limits on tenants, caches and tracked memory.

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
