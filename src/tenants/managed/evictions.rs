//! Evictions that a caller asks for: made here, previewed, or ordered from the cache's client.

use std::sync::Arc;

use super::{Managed, memory::bytes_for_causes, traffic::RESPONSE_BYTES, unique};
use crate::{
    cache::{Invalid, Selection, Victims},
    tenants::{Error, Order, Receipt, Reply, Sender, account::Account, orders::Orders},
};

/// What a caller wants evicted. Each part is absent if it is zero or empty.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub bytes: u64,
    pub prefix: &'a [u8],
    pub group: &'a str,
}

impl Managed {
    pub(in crate::tenants) fn evict(
        &mut self,
        target: Target,
        sender: Sender,
        wall_ms: u64,
        account: &Account,
    ) -> Result<Arc<Reply>, Error> {
        let selection = self.select(target)?;
        self.check(sender)?;
        if let Some(reply) = self.evictors.repeat(sender)? {
            return Ok(reply);
        }
        let allowance = self.allowance(account);
        self.limit_memory_for(&[], allowance, account)?;
        let mut victims = Victims::within(RESPONSE_BYTES);
        self.misses.begin_batch(&[], &mut self.cache, wall_ms, bytes_for_causes(allowance));
        let freed_bytes = self.cache.evict(selection, self.clock.wall(wall_ms), &mut victims);
        self.misses.end_batch(&mut self.cache);
        self.settle_memory(allowance, account);
        let reply = Arc::new(self.reply(victims, freed_bytes));
        self.remember_eviction(sender, &reply);
        Ok(reply)
    }

    pub fn preview(
        &self,
        target: Target,
        sender: Sender,
        wall_ms: u64,
    ) -> Result<Arc<Reply>, Error> {
        let selection = self.select(target)?;
        self.check(Sender { writer_id: "", ..sender })?;
        let (mut victims, now_ms) = (Victims::within(RESPONSE_BYTES), self.clock.wall(wall_ms));
        let freed_bytes = self.cache.preview(selection, now_ms, &mut victims);
        Ok(Arc::new(self.reply(victims, freed_bytes)))
    }

    /// Returns the orders with a new one added, and the reply to give once they are stored.
    ///
    /// An order is made even if no resident matches, since the client may hold more than it has reported.
    pub(in crate::tenants) fn order(
        &self,
        target: Target,
        sender: Sender,
        wall_ms: u64,
    ) -> Result<(Arc<Orders>, Arc<Reply>), Error> {
        let selection = self.select(target)?;
        self.check(sender)?;
        if let Some(reply) = self.evictors.repeat(sender)? {
            return Ok((self.stored.orders.clone(), reply));
        }
        let (mut victims, id) = (Victims::within(RESPONSE_BYTES), unique());
        let (selector, objects, freed_bytes) =
            self.cache.describe(selection, self.clock.wall(wall_ms), &mut victims);
        let expected = Receipt { id, objects, freed_bytes, problem: String::new() };
        let orders = self.stored.orders.with(Order { selector, expected })?;
        Ok((Arc::new(orders), Arc::new(Reply { order_id: id, ..self.reply(victims, freed_bytes) })))
    }

    pub(in crate::tenants) fn remember_eviction(&mut self, sender: Sender, reply: &Arc<Reply>) {
        self.evictors.remember(sender, reply);
    }

    pub(in crate::tenants) fn relays_evictions(&self) -> bool {
        self.stored.is_steered() || self.has_direct_evictor
    }

    /// Turns due orders into victims, for a client that never checks in to fetch orders.
    pub(super) fn condemn_ordered(&mut self, is_due: impl Fn(u64) -> bool) {
        if self.stored.adapter.is_none() {
            let due = self.stored.orders.pending().iter().filter(|order| is_due(order.expected.id));
            due.for_each(|order| self.cache.condemn(&order.selector));
        }
    }

    /// The orders that such a client has received in full: it has sent another batch, and no victim
    /// is waiting.
    pub(super) fn delivered_orders(&self) -> Vec<Receipt> {
        if !self.has_direct_evictor || self.stored.adapter.is_some() || self.cache.has_condemned() {
            return Vec::new();
        }
        self.stored.orders.pending().iter().map(|order| order.expected.clone()).collect()
    }

    fn select<'a>(
        &self,
        Target { bytes, prefix, group }: Target<'a>,
    ) -> Result<Selection<'a>, Invalid> {
        if prefix.is_empty() && group.is_empty() {
            return Ok(Selection::Bytes(bytes));
        }
        if bytes > 0 {
            let rule = "must be 0 with key_prefix or group, which evict all that match";
            return Err(Invalid { field: "bytes_to_free".into(), rule });
        }
        let group = (!group.is_empty()).then(|| self.cache.group_named(group)).transpose()?;
        Ok(Selection::Matching { prefix, group })
    }
}
