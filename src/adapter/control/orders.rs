//! Evictions that someone has asked the service for, such as that of a whole site.
//!
//! The service stores each order until it has the receipt, so nothing here has to survive a restart.
//! An order is matched against the ledger, which knows more than the service does.

use std::time::Duration;

use super::{
    Feed, Now,
    purges::{Purges, awaits_purge, by_key},
    time::Backoff,
};
use crate::{
    adapter::{Banned, Id, Proxy, ledger::State},
    cache::Selector,
    proto::{EvictionOrder, EvictionProgress},
    server::selector_from_proto,
};

const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(10);

enum Stage {
    Received(Selector),
    Purging { units: Vec<Id>, unnameable: u64, ends_after: Duration },
    Done,
}

struct Order {
    progress: EvictionProgress,
    stage: Stage,
}

pub struct Orders {
    orders: Vec<Order>,
    bans: Backoff,
}

impl Orders {
    pub fn new() -> Self {
        Self { orders: Vec::new(), bans: Backoff::new(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE) }
    }

    /// Takes in the answer to a check-in that has reported `reported`.
    pub fn update(&mut self, reported: &[EvictionProgress], new: Vec<EvictionOrder>) {
        let is_receipted = |id| reported.iter().any(|progress| progress.id == id && progress.done);
        self.orders.retain(|order| !is_receipted(order.progress.id));
        self.orders.extend(new.into_iter().map(|order| Order {
            progress: EvictionProgress { id: order.id, ..EvictionProgress::default() },
            stage: Stage::Received(selector_from_proto(&order)),
        }));
    }

    pub fn progress(&self) -> Vec<EvictionProgress> {
        self.orders.iter().map(|order| order.progress.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.orders.is_empty()
    }

    pub fn has_receipts(&self) -> bool {
        self.orders.iter().any(|order| order.progress.done)
    }

    /// Starts on one order. The ledger must have all that the proxy held when that arrived.
    pub fn start_next(
        &mut self,
        proxy: &mut dyn Proxy,
        feed: &mut Feed,
        purges: &mut Purges,
        now: Now,
    ) {
        let next = self.orders.iter_mut().find(|order| matches!(order.stage, Stage::Received(_)));
        if let Some(order) = next
            && self.bans.is_over(now)
        {
            match order.start(proxy, feed, purges, now) {
                Ok(()) => self.bans.reset(),
                Err(error) => {
                    tracing::warn!("an eviction has to wait: {error:#}");
                    self.bans.start(now);
                }
            }
        }
    }

    /// Ends the orders whose units have all gone.
    pub fn finish(&mut self, feed: &Feed, now: Now) {
        self.orders.iter_mut().for_each(|order| order.finish(feed, now));
    }
}

impl Order {
    fn start(
        &mut self,
        proxy: &mut dyn Proxy,
        feed: &mut Feed,
        purges: &mut Purges,
        now: Now,
    ) -> anyhow::Result<()> {
        let Stage::Received(selector) = &self.stage else { return Ok(()) };
        let matches = selector.matcher();
        let objects = by_key(feed.ledger.entries().filter(|entry| matches(&entry.key)));
        let (units, mut ends_after) = (objects.concat(), now.uptime);
        match proxy.ban(selector, &units, &feed.ledger)? {
            Banned::Wholly => {}
            Banned::After(delay) => ends_after += delay,
            Banned::Partly(reason) => self.progress.problem = reason,
        }
        if let Some(reason) = &feed.unreadable {
            self.progress.problem = format!("a part of the store was passed over: {reason}");
        }
        for ids in objects {
            self.mark_evicted(&ids, feed);
            purges.add(ids);
        }
        self.stage = Stage::Purging { units, unnameable: 0, ends_after };
        Ok(())
    }

    /// Counts the units of one key, and marks them for purging whatever was tried on them before.
    fn mark_evicted(&mut self, ids: &[Id], feed: &mut Feed) {
        let entries = || ids.iter().filter_map(|&id| feed.ledger.get(id));
        let Some(key) = entries().next().map(|entry| entry.key.clone()) else { return };
        // Units that were evicted before the order are not counted as its work.
        let counted = || entries().filter(|entry| entry.state != State::Evicted);
        self.progress.objects += u64::from(counted().next().is_some());
        let spaces = counted().map(|entry| feed.ledger.space(entry.size_bytes));
        self.progress.freed_bytes = spaces.fold(self.progress.freed_bytes, u64::saturating_add);
        ids.iter().for_each(|&id| feed.ledger.set_state(id, State::Evicted));
        feed.changed(key);
    }

    fn finish(&mut self, feed: &Feed, now: Now) {
        let Stage::Purging { units, unnameable, ends_after } = &mut self.stage else { return };
        while let Some(id) = units.pop_if(|id| !awaits_purge(&feed.ledger, *id)) {
            if let Some(lost) = feed.ledger.get(id).filter(|entry| entry.state == State::Lost) {
                let space = feed.ledger.space(lost.size_bytes);
                self.progress.freed_bytes = self.progress.freed_bytes.saturating_sub(space);
                *unnameable += 1;
            }
        }
        if !units.is_empty() || now.uptime < *ends_after {
            return;
        }
        if *unnameable > 0 {
            self.progress.problem = format!(
                "no purge can name {unnameable} of the stored replies, so the proxy still has them; run the adapter with --check to find out why"
            );
        }
        super::shorten(&mut self.progress.problem);
        let EvictionProgress { objects, freed_bytes, .. } = self.progress;
        tracing::info!(objects, freed_bytes, "evicted on request");
        (self.progress.done, self.stage) = (true, Stage::Done);
    }
}
