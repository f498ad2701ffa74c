//! The loop that keeps a proxy and the service in step: read, report, purge.
//!
//! The steps take turns on one thread, and each is brief. A scan and a `Sync` advance a slice in each
//! turn, so neither holds up the others, and nothing that they find can race with a newer store.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;

use super::{
    Budget, Feed, Id, Metrics, Mode, Opened, Proxy, Purged,
    alarms::{Alarm, Alarms, Totals},
    audit::{AUDIT_EVERY, Audit},
    ledger::State,
    link::Link,
    metrics::Values,
};
use crate::{base::now_ms, client::Session};

const SCAN_SLICE: Duration = Duration::from_millis(20);
/// The pause between slices, which leaves the disk to the proxy.
const SCAN_PAUSE: Duration = Duration::from_millis(5);
const PURGES_PER_TURN: usize = 512;

pub struct Driver {
    proxy: Box<dyn Proxy>,
    mode: Mode,
    link: Link,
    feed: Feed,
    budget: Budget,
    /// The units of each victim that is still to be purged.
    victims: VecDeque<Vec<Id>>,
    /// The time spent on the scan under way, if one is.
    scanning: Option<Duration>,
    audit: Audit,
    audited: (Instant, Totals),
    alarms: Alarms,
    values: Values,
}

impl Driver {
    /// `proxy` must be open. Call this within a tokio runtime.
    pub fn new(
        (proxy, opened): (Box<dyn Proxy>, Opened),
        mode: Mode,
        budget: Budget,
        mut session: Session,
        stopping: CancellationToken,
    ) -> Self {
        if mode == Mode::Steer {
            session.take_evictions();
        }
        let mut alarms = Alarms::default();
        for finding in &opened.settings {
            if let Some(problem) = finding.problem() {
                tracing::warn!(check = finding.check, "{problem}");
                alarms.raised[Alarm::Setting as usize] = true;
            }
        }
        Self {
            proxy,
            mode,
            link: Link::new(session, stopping),
            feed: Feed::new(opened.block_bytes),
            budget,
            victims: VecDeque::new(),
            scanning: Some(Duration::ZERO),
            audit: Audit::new(),
            audited: (Instant::now(), Totals::default()),
            alarms,
            values: Values::default(),
        }
    }

    /// Blocks until it is told to stop. Only an error that retrying cannot mend ends it sooner.
    pub fn run(mut self, metrics: &Arc<Metrics>) -> anyhow::Result<()> {
        // An empty batch, so that a warm proxy is adopted even if it has no traffic.
        let (mut is_due, mut began) = (true, Instant::now());
        while !self.link.stopping.is_cancelled() {
            let stored_before = self.feed.counts.stored_bytes;
            let has_more = self.proxy.poll(&mut self.feed)?;
            self.feed.end_waits();
            if self.audited.0.elapsed() >= AUDIT_EVERY {
                self.audit();
                // It also finds out about a restarted service, and about evictions by hand.
                is_due = true;
            }
            let stored_bytes = self.feed.counts.stored_bytes.wrapping_sub(stored_before);
            let took = std::mem::replace(&mut began, Instant::now()).elapsed();
            let is_idle = self.feed.events.is_empty();
            let pause = self.budget.turn(took, stored_bytes, self.feed.events.len());
            is_due = self.report(is_due)?;
            self.purge();
            self.scan();
            self.link.sync(&mut self.feed);
            self.publish(metrics, has_more);
            if !has_more && !is_due && self.victims.is_empty() {
                let is_busy = self.scanning.is_some() || self.link.is_syncing();
                self.proxy
                    .wait(if is_busy { pause.min(SCAN_PAUSE) } else { pause }, is_idle && !is_busy);
            }
        }
        Ok(())
    }

    /// Sends all that is pending. Returns whether more victims are waiting.
    fn report(&mut self, mut is_due: bool) -> anyhow::Result<bool> {
        self.link.queue(&mut self.feed);
        let mut has_more_victims = false;
        while std::mem::take(&mut is_due) || self.link.pending() > 0 {
            let Some(answer) = self.link.send()? else { return Ok(false) };
            has_more_victims = answer.more_victims;
            for victim in answer.victims.iter().filter(|_| self.mode == Mode::Steer) {
                // Only what the ledger lists is ever purged, whatever the service says.
                self.victims.push_back(self.feed.doom(&victim.key));
                if self.link.pending() > 0 {
                    // A store of it may still be on its way to the service.
                    self.feed.changed(&victim.key);
                }
            }
        }
        Ok(has_more_victims)
    }

    fn purge(&mut self) {
        let is_doomed =
            |feed: &Feed, id| feed.ledger.get(id).is_some_and(|u| u.state == State::Doomed);
        let victims = self.victims.drain(..self.victims.len().min(PURGES_PER_TURN));
        let ids: Vec<Id> = victims.flatten().filter(|&id| is_doomed(&self.feed, id)).collect();
        if ids.is_empty() {
            return;
        }
        for (&id, result) in ids.iter().zip(self.proxy.purge(&ids, &mut self.feed)) {
            self.values.purges[result as usize] += 1;
            self.audit.proxy_was_down |= result == Purged::Unreachable;
            match result {
                _ if !is_doomed(&self.feed, id) => {}
                Purged::Removed | Purged::Absent => self.feed.released(id),
                Purged::Unnameable => self.feed.ledger.set_state(id, State::Lost),
                Purged::Refused | Purged::Unreachable => {
                    self.feed.ledger.set_state(id, State::Stuck)
                }
            }
        }
        self.review_stuck();
    }

    /// Warns of unevictable bytes at once, and not at the next audit.
    fn review_stuck(&mut self) {
        if self.stuck_share() > Alarms::MOST_STUCK {
            self.alarms.set(Alarm::PurgesFreeNothing, true);
        }
    }

    fn stuck_share(&self) -> f64 {
        // What is unlisted counts for less, since a proxy frees an object only when its last reader is done.
        let unlisted = if self.mode == Mode::Steer { self.audit.unlisted_bytes() / 10 } else { 0 };
        (self.feed.ledger.stuck_bytes() + unlisted) as f64 / self.budget.capacity_bytes as f64
    }

    fn scan(&mut self) {
        let (Some(busy), start) = (self.scanning, Instant::now()) else { return };
        let result = self.proxy.scan(&mut self.feed, start + SCAN_SLICE);
        self.scanning = Some(busy + start.elapsed());
        if let Err(error) = &result {
            tracing::error!("{error:#}; going on with what is known");
            self.feed.is_in_doubt = true;
        }
        if result.unwrap_or(true) {
            self.audit.scan_ended(self.scanning.take().unwrap_or_default());
            self.values.scans += 1;
            self.feed.is_listed = true;
        }
    }

    fn audit(&mut self) {
        let (purges, counts) = (self.values.purges, self.feed.counts);
        let now = Totals {
            counts,
            purges: purges.iter().sum(),
            removed: purges[Purged::Removed as usize],
        };
        let (_, then) = std::mem::replace(&mut self.audited, (Instant::now(), now));
        let steers = self.mode == Mode::Steer;
        self.alarms.review(now, self.stuck_share(), steers, self.proxy.shows_stores());
        if self.scanning.is_some() {
            return;
        }
        if self.audit.run(self.proxy.as_mut(), &mut self.feed) {
            (self.scanning, self.feed.is_in_doubt) = (Some(Duration::ZERO), false);
        }
        if self.budget.is_auto
            && let Ok(limit) = self.proxy.limit_bytes(self.feed.ledger.bytes())
        {
            let own = counts.proxy_evictions - then.counts.proxy_evictions;
            let own = if steers && self.proxy.evicts_only_when_full() { own } else { 0 };
            let stuck = self.feed.ledger.stuck_bytes();
            if let Some((capacity, percent)) =
                self.budget.review(limit, stuck, (own, now.purges - then.purges))
            {
                self.link.resize(capacity, percent);
            }
        }
    }

    fn publish(&mut self, metrics: &Metrics, has_more: bool) {
        let Self { feed, link, .. } = self;
        metrics.publish(Values {
            counts: feed.counts,
            dropped_events: link.dropped_events,
            bytes: feed.ledger.bytes(),
            stuck_bytes: feed.ledger.stuck_bytes(),
            budget_bytes: self.budget.bytes(),
            objects: feed.ledger.objects(),
            pending: link.pending(),
            is_connected: link.is_connected(),
            lag_ms: if has_more { now_ms().saturating_sub(feed.time_ms) } else { 0 },
            drift: self.audit.drift,
            alarms: self.alarms.raised,
            ..self.values
        });
    }
}
