//! Evictions that someone has asked the service for, such as that of a whole site.
//!
//! One rule ends an order well: the proxy has said that it holds no match beyond the ledger, and every
//! match that the ledger has listed since then has gone. Whatever else happens is given as its problem.
//!
//! The service stores each order until it has the receipt, so nothing here has to survive a restart.

use std::time::Duration;

use super::{
    Feed, Now,
    link::shorten,
    purges::{Purges, awaits_purge, by_key},
    time::Backoff,
};
use crate::{
    adapter::{Ban, Id, Proxy, Unlisted, ledger::State},
    api::calls::selector_from_proto,
    cache::{Cause, Selector},
    proto::{EvictionOrder, EvictionProgress},
};

/// Bounds on the pause before the proxy is asked again.
const MIN_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Received,
    /// The ledger's matches are being purged, while the proxy is asked what else it has.
    Asking,
    /// The proxy has nothing else. What it stored until then is in the ledger by the next turn.
    Answered,
    Purging,
    Done,
}

struct Order {
    progress: EvictionProgress,
    selector: Selector,
    since_ms: u64,
    stage: Stage,
    pauses: Backoff,
    /// The matches that have not been seen to go.
    units: Vec<Id>,
    has_matched: bool,
    unnameable: u64,
    /// Why some copies will stay.
    problems: Vec<String>,
}

#[derive(Default)]
pub struct Orders(Vec<Order>);

impl Orders {
    /// Takes in the answer to a check-in that has reported `reported`.
    pub fn update(&mut self, reported: &[EvictionProgress], new: Vec<EvictionOrder>, now: Now) {
        let is_receipted = |id| reported.iter().any(|progress| progress.id == id && progress.done);
        self.0.retain(|order| !is_receipted(order.progress.id));
        self.0.extend(new.iter().map(|order| Order::new(order, now)));
    }

    pub fn progress(&self) -> Vec<EvictionProgress> {
        self.0.iter().map(|order| order.progress.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has_receipts(&self) -> bool {
        self.0.iter().any(|order| order.progress.done)
    }

    /// Takes one order a step further. The ledger must have all that the proxy has reported.
    pub fn advance(
        &mut self,
        proxy: &mut dyn Proxy,
        feed: &mut Feed,
        purges: &mut Purges,
        now: Now,
    ) {
        let is_due = |order: &&mut Order| {
            !matches!(order.stage, Stage::Purging | Stage::Done) && order.pauses.is_over(now)
        };
        let Some(order) = self.0.iter_mut().find(is_due) else { return };
        if order.stage == Stage::Asking {
            return order.ask(proxy, feed, now);
        }
        order.purge_matches(feed, purges);
        // An order for some bytes names its victims, and is about space alone.
        let is_ban = order.selector.fingerprints.is_none();
        order.stage =
            if order.stage == Stage::Received && is_ban { Stage::Asking } else { Stage::Purging };
    }

    /// Ends the orders whose units have all gone.
    pub fn finish(&mut self, feed: &Feed) {
        for order in self.0.iter_mut().filter(|order| order.stage == Stage::Purging) {
            order.finish(feed);
        }
    }
}

impl Order {
    fn new(order: &EvictionOrder, now: Now) -> Self {
        Self {
            progress: EvictionProgress { id: order.id, ..EvictionProgress::default() },
            selector: selector_from_proto(order),
            since_ms: now.unix_ms,
            stage: Stage::Received,
            pauses: Backoff::new(MIN_PAUSE, MAX_PAUSE),
            units: Vec::new(),
            has_matched: false,
            unnameable: 0,
            problems: Vec::new(),
        }
    }

    fn ask(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed, now: Now) {
        let ban = Ban {
            selector: &self.selector,
            since_ms: self.since_ms,
            has_matched: self.has_matched,
        };
        match proxy.ban_unlisted(&ban, feed) {
            Unlisted::Nothing => {}
            Unlisted::OutOfReach(reason) => self.problems.push(reason),
            Unlisted::Pending(reason) => {
                self.set_problem(reason);
                return self.pauses.start(now);
            }
        }
        self.stage = Stage::Answered;
    }

    /// The first time this takes every match, whatever was tried on it before. Later it takes the new ones.
    fn purge_matches(&mut self, feed: &mut Feed, purges: &mut Purges) {
        let matches = self.selector.matcher();
        let entries = feed.ledger.entries();
        let untried =
            entries.filter(|entry| self.stage == Stage::Received || entry.state == State::Live);
        for ids in by_key(untried.filter(|entry| matches(&entry.key()))) {
            self.has_matched = true;
            self.mark_evicted(&ids, feed);
            self.units.extend(&ids);
            purges.add(ids);
        }
    }

    /// Counts the units of one key, and marks them for purging.
    fn mark_evicted(&mut self, ids: &[Id], feed: &mut Feed) {
        let entries = || ids.iter().filter_map(|&id| feed.ledger.get(id));
        let Some(key) = entries().next().map(|entry| entry.key().into()) else { return };
        // Units that were evicted before the order are not counted as its work.
        let counted = || entries().filter(|entry| entry.state != State::Evicted);
        self.progress.objects += u64::from(counted().next().is_some());
        let spaces = counted().map(|entry| feed.ledger.space(entry.size_bytes));
        self.progress.freed_bytes = spaces.fold(self.progress.freed_bytes, u64::saturating_add);
        ids.iter().for_each(|&id| feed.ledger.set_state(id, State::Evicted));
        let is_for_space = self.selector.fingerprints.is_some();
        feed.removed(key, if is_for_space { Cause::Evicted } else { Cause::Purged });
    }

    fn finish(&mut self, feed: &Feed) {
        while let Some(id) = self.units.pop_if(|id| !awaits_purge(&feed.ledger, *id)) {
            if let Some(lost) = feed.ledger.get(id).filter(|entry| entry.state == State::Lost) {
                let space = feed.ledger.space(lost.size_bytes);
                self.progress.freed_bytes = self.progress.freed_bytes.saturating_sub(space);
                self.unnameable += 1;
            }
        }
        if let Some(&id) = self.units.last() {
            let is_stuck = feed.ledger.get(id).is_some_and(|entry| entry.state == State::Stuck);
            let reason =
                if is_stuck { "the proxy refuses its purges, or does not answer" } else { "" };
            return self.set_problem(reason.into());
        }
        if self.unnameable > 0 {
            self.problems.push(format!(
                "no purge can name {} of the stored replies, so the proxy still has them; run the adapter with --check to find out why",
                self.unnameable
            ));
        }
        if let Some(reason) = &feed.unreadable {
            self.problems.push(format!("a part of the store was passed over: {reason}"));
        }
        self.set_problem(self.problems.join(". Also, "));
        let EvictionProgress { objects, freed_bytes, problem, .. } = &self.progress;
        match problem.is_empty() {
            true => tracing::info!(objects, freed_bytes, "evicted on request"),
            false => tracing::warn!(objects, freed_bytes, "evicted on request, but {problem}"),
        }
        self.progress.done = true;
        self.stage = Stage::Done;
    }

    fn set_problem(&mut self, problem: String) {
        self.progress.problem = problem;
        shorten(&mut self.progress.problem);
    }
}
