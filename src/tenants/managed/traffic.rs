//! The calls by which a client reports its residents. Each applies whole or not at all.

use std::sync::Arc;

use super::{Managed, memory::bytes_for_causes};
use crate::{
    base::fingerprint,
    cache::{Cause, Decision, Event, Invalid, Inventory, MAX_KEY_BYTES, Victims},
    tenants::{Error, Reply, Sender, account::Account, clock::TimeFault},
};

/// gRPC's default limit, less the victim that may overshoot it and the other fields.
pub(super) const RESPONSE_BYTES: usize = (4 << 20) - MAX_KEY_BYTES - 1024;

impl Managed {
    /// Whether a batch is better run on a thread of its own.
    pub fn may_take_long(&self, events: &[Event]) -> bool {
        let bytes = events.iter().fold(0u64, |sum, event| sum.saturating_add(event.size_bytes));
        self.cache.may_take_long(events.len(), bytes)
            || self.shadows.as_ref().is_some_and(|shadows| shadows.may_take_long(events.len()))
    }

    /// Applies a batch of checked events.
    pub fn record(
        &mut self,
        events: &mut [Event],
        sender: Sender,
        wall_ms: u64,
        account: &Account,
    ) -> Result<Arc<Reply>, Error> {
        self.check(sender)?;
        if let Some(reply) = self.recorders.repeat(sender)? {
            return Ok(reply);
        }
        let allowance = self.allowance(account);
        self.limit_memory_for(events, allowance, account)?;
        let is_adapter = self.stored.adapter_id() == Some(sender.writer_id);
        self.has_direct_evictor = sender.takes_evictions && !is_adapter;
        self.heard_ms = if is_adapter { wall_ms } else { self.heard_ms };
        let confirmed = self.delivered_orders();
        // A cache that has just been loaded has no stand-in yet.
        self.heed_shadows();
        let time_warning = self.clock.convert(events, self.cache.now_ms(), wall_ms);
        // A full cache evicts about as much as it stores.
        let mut victims =
            Victims::within(RESPONSE_BYTES.saturating_sub(events.len())).expecting(events.len());
        self.misses.begin_batch(events, &mut self.cache, wall_ms, bytes_for_causes(allowance));
        let decisions = self.serve(events, &mut victims, wall_ms, allowance);
        if self.has_direct_evictor {
            self.cache.evict_overdue(&mut victims);
        }
        // Until an adapter has synced, the residents here may be out of date, so none is evicted.
        if !is_adapter || sender.takes_evictions {
            self.cache.settle(&mut victims);
        }
        self.misses.end_batch(&mut self.cache);
        self.settle_memory(allowance, account);
        self.heed_shadows();
        let time_warning = time_warning.map(TimeFault::message);
        let reply = Arc::new(Reply {
            decisions,
            time_warning,
            confirmed,
            is_for_direct_evictor: self.has_direct_evictor,
            ..self.reply(victims, 0)
        });
        self.recorders.remember(sender, &reply);
        Ok(reply)
    }

    /// Gives each event to the cache, and then to all that follow it.
    fn serve(
        &mut self,
        events: &[Event],
        victims: &mut Victims,
        wall_ms: u64,
        allowance: u64,
    ) -> Vec<Decision> {
        let member = self.stored.incarnation;
        let pool = self.fleet.as_ref().filter(|_| !events.is_empty()).map(|fleet| {
            let max_bytes = bytes_for_causes(allowance);
            (&fleet.pool, fleet.pool.lock().hear(member, &self.cache, wall_ms, max_bytes))
        });
        let mut decisions = Vec::with_capacity(events.len());
        let mut pooled = Vec::new();
        self.cache.record_all(events, victims, |event, served, cache| {
            decisions.push(served.decision);
            if let Some(shadows) = &mut self.shadows {
                shadows.observe(event, served, cache.now_ms());
            }
            let mut cause = self.misses.diagnose(event, served, cache);
            if let Some((pool, scale)) = pool {
                if cause == Some(Cause::FirstRequest) {
                    cause = Some(pool.lock().first_request(member, event.key));
                }
                let charge = cache.config().charge(served.size_bytes);
                if event.kind.is_request() && scale.weight(fingerprint(event.key), charge).is_some()
                {
                    pooled.push(Event { size_bytes: served.size_bytes, cause, ..*event });
                }
            }
            self.misses.count(event, served, cause);
        });
        if let Some((pool, _)) = pool {
            pool.lock().simulate(&pooled);
        }
        decisions
    }

    /// `epoch` is that under which the inventory was gathered.
    pub fn sync(
        &mut self,
        inventory: Inventory,
        epoch: u64,
        wall_ms: u64,
        account: &Account,
    ) -> Result<(), Error> {
        self.check(Sender { expected_epoch: epoch, ..Sender::default() })?;
        let allowance = self.allowance(account);
        self.admit_inventory(&inventory, allowance, account)?;
        self.misses.begin_batch(&[], &mut self.cache, wall_ms, bytes_for_causes(allowance));
        self.cache.sync(inventory, self.clock.wall(wall_ms));
        self.misses.end_batch(&mut self.cache);
        self.condemn_ordered(|_| true);
        self.settle_memory(allowance, account);
        Ok(())
    }

    pub(super) fn check(&self, sender: Sender) -> Result<(), Error> {
        if sender.writer_id.len() > 128 {
            return Err(
                Invalid { field: "writer_id".into(), rule: "must be at most 128 bytes" }.into()
            );
        }
        let is_expected = sender.expected_epoch == 0 || sender.expected_epoch == self.epoch;
        if is_expected { Ok(()) } else { Err(Error::EpochChanged) }
    }

    pub(super) fn reply(&self, victims: Victims, freed_bytes: u64) -> Reply {
        let (used_bytes, epoch, is_at_quota) =
            (self.cache.used_bytes(), self.epoch, self.is_at_quota);
        Reply {
            decisions: Vec::new(),
            victims,
            used_bytes,
            freed_bytes,
            epoch,
            order_id: 0,
            is_for_direct_evictor: false,
            confirmed: Vec::new(),
            time_warning: None,
            is_at_quota,
        }
    }
}
