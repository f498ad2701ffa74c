//! How a cache keeps within the memory quotas: it sheds its shadows, and then evicts by count.

use super::{Managed, Stored};
use crate::{
    cache::{Cache, Event, Eviction, Inventory, Kind},
    shadows::Shadows,
    tenants::{Error, account::Account},
};

/// What a cache with no traffic takes.
const IDLE_BYTES: u64 = 16 << 10;

/// A cache's indices are 32 bits wide, whatever the quotas allow.
pub fn check_addressable(memory_bytes: u64) -> Result<(), Error> {
    if memory_bytes < Cache::MAX_MEMORY_BYTES { Ok(()) } else { Err(Error::CacheFull) }
}

/// The most that the causes of a cache's misses may take, given the most that it may take in all.
pub(super) fn bytes_for_causes(allowance: u64) -> u64 {
    allowance / 8
}

impl Stored {
    fn memory_bytes(&self) -> u64 {
        self.model.as_ref().map_or(0, |model| 4 * model.len() as u64) + self.orders.memory_bytes()
    }
}

impl Managed {
    pub fn memory_bytes(&self) -> u64 {
        let writers = self.recorders.memory_bytes() + self.evictors.memory_bytes();
        let stored = self.stored.memory_bytes();
        let estimates = self.shadow_bytes() + self.misses.memory_bytes();
        IDLE_BYTES + self.cache.memory_bytes() + estimates + writers + stored
    }

    /// The memory that [`Self::apply`] would add.
    pub(in crate::tenants) fn memory_to_apply(&self, stored: &Stored) -> u64 {
        self.cache.memory_to_reconfigure(&stored.definition.config)
            + stored.memory_bytes().saturating_sub(self.stored.memory_bytes())
    }

    pub fn is_at_quota(&self) -> bool {
        self.is_at_quota
    }

    fn shadow_bytes(&self) -> u64 {
        self.shadows.as_ref().map_or(0, Shadows::memory_bytes)
    }

    /// The most memory that the cache may take in all. Call it before the cache has changed.
    pub(super) fn allowance(&self, account: &Account) -> u64 {
        let own = self.memory_bytes();
        own.saturating_add_signed(account.room(own))
    }

    /// The most memory that the residents may take once the shadows are dropped. It is at least a
    /// quarter of the cache's share, however large its models are.
    fn resident_allowance(&self, allowance: u64, more_requests: usize, account: &Account) -> u64 {
        let rest = self.memory_bytes() - self.shadow_bytes() - self.cache.memory_bytes();
        let fixed = rest + self.cache.fixed_bytes_after(more_requests as u64);
        allowance.saturating_sub(fixed).max(account.cache_share() / 4)
    }

    /// Sets the memory limit for a batch, or refuses a batch that no eviction could make room for.
    pub(super) fn limit_memory_for(
        &mut self,
        events: &[Event],
        allowance: u64,
        account: &Account,
    ) -> Result<(), Error> {
        let (resident, growth) =
            (self.cache.resident_memory_bytes(), self.cache.memory_to_record(events, false));
        if growth > 0 {
            check_addressable(resident)?;
        }
        let limit = self.resident_allowance(allowance, events.len(), account);
        let is_tight = resident + growth > limit;
        let grows_model =
            self.cache.fixed_bytes_after(events.len() as u64) > self.cache.fixed_bytes_after(0);
        // A cache that evicts on request cannot make room for what its proxy has stored, so it must refuse.
        let is_overrun = || {
            self.cache.config().eviction == Eviction::OnRequest && {
                let stored: Vec<Event> =
                    events.iter().filter(|event| event.kind == Kind::Stored).copied().collect();
                let growth = self.cache.memory_to_record(&stored, true);
                growth > 0 && resident + growth > limit + limit / 8
            }
        };
        if is_tight && is_overrun() || grows_model && account.is_far_over() {
            return Err(account.refuse());
        }
        self.cache.limit_memory(is_tight.then_some(limit));
        Ok(())
    }

    /// Drops the shadows if the cache is now over its allowance, and notes whether it is at its quota.
    pub(super) fn settle_memory(&mut self, allowance: u64, account: &Account) {
        if self.memory_bytes() > allowance && self.shadow_bytes() > 0 {
            self.shadows = None;
        }
        let limit = self.resident_allowance(allowance, 0, account);
        // The two margins differ so that the state does not flicker.
        let margin = limit / if self.is_at_quota { 8 } else { 32 };
        self.is_at_quota = self.cache.resident_memory_bytes() + margin > limit;
    }

    /// Forgets residents until an idle cache is within its allowance. Returns how many it forgot.
    pub fn give_back_memory(&mut self, account: &Account) -> usize {
        let (allowance, before) = (self.allowance(account), self.cache.objects());
        self.cache.forget_down_to(self.resident_allowance(allowance, 0, account));
        // The proxy still has them, so they say nothing about its misses.
        *self.cache.departures() = Vec::new();
        self.settle_memory(allowance, account);
        if self.cache.objects() < before {
            self.change_epoch();
        }
        before - self.cache.objects()
    }

    /// Checks that an inventory fits. It may be an eighth too large, since the next batch evicts the excess.
    pub(super) fn admit_inventory(
        &self,
        inventory: &Inventory,
        allowance: u64,
        account: &Account,
    ) -> Result<(), Error> {
        let (after, limit) = (
            self.cache.memory_after_sync(inventory),
            self.resident_allowance(allowance, 0, account),
        );
        check_addressable(after)?;
        let fits = after <= self.cache.resident_memory_bytes().max(limit + limit / 8);
        if fits { Ok(()) } else { Err(account.refuse()) }
    }
}
