//! Who uses how much of the tracked memory, and who may have more.
//!
//! Free memory goes to whoever asks. When none is free, each tenant is still owed an equal share of the
//! quota, and each cache an equal share of its tenant's. Those above their shares give the memory back
//! by evicting on their next batch, or by forgetting residents if they are idle. Until then the quota
//! may be passed by a quarter.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::Error;

/// A small quota must still have room for one model.
const MIN_MARGIN_BYTES: u64 = 8 << 20;

/// The tracked memory of one tenant, or of all. What a tenant uses counts toward the total too.
#[derive(Debug, Default)]
pub struct Account {
    /// Indexed by [`Use`].
    bytes: [AtomicU64; 2],
    /// A tenant's caches, or the total's tenants.
    members: AtomicU64,
    refusals: AtomicU64,
    limit: u64,
    total: Option<Arc<Account>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Use {
    Cache,
    /// The inventory of a `Sync` that is still arriving. Nothing is evicted to make room for it.
    Transit,
}

/// Memory that is counted until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    account: Arc<Account>,
    kind: Use,
    bytes: u64,
}

impl Account {
    pub(super) fn total(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.min(1 << 60), ..Self::default() })
    }

    pub(super) fn tenant(self: &Arc<Self>, limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit.min(1 << 60), total: Some(self.clone()), ..Self::default() })
    }

    pub fn used_bytes(&self) -> u64 {
        self.bytes[Use::Cache as usize].load(Relaxed)
    }

    /// Calls that were refused for want of memory.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    pub(super) fn count_members(&self, members: usize) {
        self.members.store(members as u64, Relaxed);
    }

    fn levels(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(self.total.as_deref())
    }

    fn share_each(&self, of: u64) -> u64 {
        of / self.members.load(Relaxed).max(1)
    }

    /// The memory that this tenant is guaranteed: an equal share of the total, within its own quota.
    fn share(&self) -> u64 {
        self.total
            .as_ref()
            .map_or(self.limit, |total| total.share_each(total.limit).min(self.limit))
    }

    /// The memory that each of this tenant's caches is guaranteed.
    pub(super) fn cache_share(&self) -> u64 {
        self.share_each(self.share())
    }

    fn left(&self, quarters: u64) -> i64 {
        let left = |level: &Self| {
            (level.limit + level.limit / 4 * quarters) as i64 - level.used_bytes() as i64
        };
        self.levels().map(left).min().unwrap_or(0)
    }

    /// How much more memory a cache that is charged `own_bytes` may take. Below zero, it must give some back.
    pub fn room(&self, own_bytes: u64) -> i64 {
        let to_tenant = self.share() as i64 - self.used_bytes() as i64;
        let owed = to_tenant.max(self.cache_share() as i64 - own_bytes as i64);
        self.left(0).max(owed.min(self.left(1).max(0)))
    }

    /// Fails unless there is room for memory that evicting cannot free, such as a model.
    pub(super) fn admit(&self, bytes: u64) -> Result<(), Error> {
        let owed = self.share() as i64 - self.used_bytes() as i64;
        let has_room = bytes as i64 <= self.left(0).max(owed.min(self.left(2)));
        if bytes == 0 || has_room { Ok(()) } else { Err(self.refuse()) }
    }

    /// Whether a quota is exceeded by more than half while this tenant is above its share.
    pub(super) fn is_far_over(&self) -> bool {
        self.left(2) < -(MIN_MARGIN_BYTES as i64) && self.used_bytes() > self.share()
    }

    /// Counts a refusal, and names the tighter quota.
    pub(super) fn refuse(&self) -> Error {
        self.refusals.fetch_add(1, Relaxed);
        let tightest =
            self.levels().min_by_key(|level| level.limit as i64 - level.used_bytes() as i64);
        let (tightest, remedy) = (
            tightest.unwrap_or(self),
            "hold fewer objects with Evict, max_objects or a lower capacity",
        );
        let (what, flag) = match tightest.total {
            Some(_) => ("bytes of tracked memory per tenant", "max-tenant-memory"),
            None => ("bytes of tracked memory", "max-memory"),
        };
        Error::Quota { what, limit: tightest.limit, remedy, flag }
    }

    /// Counts memory that is already in use, whatever the limit.
    pub(super) fn charge(self: &Arc<Self>, bytes: u64) -> Reservation {
        let mut reservation = Reservation { account: self.clone(), kind: Use::Cache, bytes: 0 };
        reservation.set(bytes);
        reservation
    }

    /// An empty reservation for the inventory of a `Sync`.
    pub fn transit(self: &Arc<Self>) -> Reservation {
        Reservation { account: self.clone(), kind: Use::Transit, bytes: 0 }
    }
}

impl Reservation {
    /// Resizes the reservation, and fails if inventories and caches together exceed a quota by half.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), Error> {
        self.set(bytes);
        let account = &self.account;
        let held =
            |level: &Account| level.bytes.iter().map(|bytes| bytes.load(Relaxed)).sum::<u64>();
        let fits =
            |quarters| account.levels().all(|level| held(level) <= level.limit / 4 * quarters);
        // A tenant within its share may exceed the quota by another quarter.
        if fits(if held(account) <= account.share() { 7 } else { 6 }) {
            Ok(())
        } else {
            Err(account.refuse())
        }
    }

    pub(super) fn is_past_a_quota(&self) -> bool {
        self.account.left(0) < 0
    }

    pub(super) fn set(&mut self, bytes: u64) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        for level in self.account.levels() {
            level.bytes[self.kind as usize].fetch_add(change, Relaxed);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}
