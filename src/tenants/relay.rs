//! The calls between an adapter and its cache: checking in, and evictions that are relayed to it.

use std::sync::Arc;

use super::{
    Adapter, AdapterAlarms, CacheId, Definition, Error, Handle, Presence, Receipt, Reply, Sender,
    Tenants,
    managed::{Stored, Target},
};

/// An adapter's call.
pub struct CheckIn {
    pub adapter: Adapter,
    pub troubles: AdapterAlarms,
    pub receipts: Vec<Receipt>,
    pub now_ms: u64,
}

impl Tenants {
    /// Gives the caller the cache, unless another adapter holds it, and says whether it did.
    ///
    /// `define` makes the cache's definition from the one that it has, if it exists.
    pub fn check_in<E: From<Error>>(
        &self,
        id: &CacheId,
        call: CheckIn,
        define: impl Fn(Option<&Definition>) -> Result<Definition, E>,
    ) -> Result<(Arc<Handle>, bool), E> {
        let CheckIn { adapter, troubles, receipts, now_ms } = call;
        let handle = self.get_or_create(id, || define(None))?.0;
        let (adapter, stored) = (Arc::new(adapter), handle.status().stored);
        let is_defined = define(Some(&stored.definition))? == stored.definition;
        if !handle.claim(Presence::heard(adapter.clone(), troubles, now_ms)) {
            return Ok((handle, false));
        }
        // Most calls change nothing, and need not wait for the cache.
        if is_defined
            && stored.adapter.as_ref() == Some(&adapter)
            && !receipts.iter().any(|receipt| stored.orders.is_pending(receipt.id))
        {
            return Ok((handle, true));
        }
        // An adapter is most needed when the disk is full, and it sends all of this again with each check-in.
        handle.update_stored_best_effort(self.store.as_ref(), |managed| {
            let old = managed.stored();
            Ok::<_, E>(Stored {
                adapter: Some(adapter.clone()),
                orders: Arc::new(old.orders.ended(&receipts)),
                ..old.redefined(define(Some(&old.definition))?)
            })
        })?;
        self.enroll(&handle)?;
        Ok((handle, true))
    }

    /// Evicts at once, or stores an order if the cache's client is the one to do it.
    pub fn evict(
        &self,
        handle: &Handle,
        target: Target,
        sender: Sender,
        wall_ms: u64,
    ) -> Result<Arc<Reply>, Error> {
        let mut locked = handle.lock();
        if !locked.peek().relays_evictions() {
            return locked
                .write(|managed, account| managed.evict(target, sender, wall_ms, account));
        }
        drop(locked);
        let reply = handle.update_stored(self.store.as_ref(), |managed| {
            let (orders, reply) = managed.order(target, sender, wall_ms)?;
            Ok::<_, Error>((Stored { orders, ..managed.stored().clone() }, reply))
        })?;
        handle.lock().write(|managed, _| {
            managed.remember_eviction(sender, &reply);
            Ok(reply)
        })
    }

    /// Stores what a batch has shown, when [`Handle::needs_follow_up`] says so.
    pub fn follow_up(&self, handle: &Handle, reply: &Reply, now_ms: u64) -> Result<(), Error> {
        let is_replaced = reply.is_for_direct_evictor && handle.forget_silent_adapter(now_ms);
        handle.update_stored_best_effort(self.store.as_ref(), |managed| {
            let mut stored = managed.stored().clone();
            stored.orders = Arc::new(stored.orders.ended(&reply.confirmed));
            if is_replaced {
                (stored.adapter, stored.definition.config.headroom_bytes) = (None, 0);
            }
            Ok(stored)
        })
    }
}
