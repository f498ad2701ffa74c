//! What the controller does each second: the audit, the budget and the alarms.

use std::time::Duration;

use super::{
    Controller, Phase,
    alarms::{MAX_UNEVICTABLE_SHARE, Totals},
    budget::Reading,
    feed::Counts,
};
use crate::{
    adapter::{Proxy, Purged, ledger::State},
    tenants::Alarm,
};

const REVIEW_EVERY: Duration = Duration::from_secs(1);
/// How often the proxy's settings are looked at: while all is well, and while one is in the way.
const CHECK_SETTINGS_EVERY: Duration = Duration::from_secs(60);
const RECHECK_SETTINGS_EVERY: Duration = Duration::from_secs(10);

/// The controller's state, for its metrics.
#[derive(Clone, Copy, Default)]
pub struct Status {
    pub phase: Phase,
    pub counts: Counts,
    pub dropped_events: u64,
    pub scans: u64,
    /// Counts by [`Purged`].
    pub purges: [u64; 5],
    pub fallback_evictions: u64,
    pub bytes: u64,
    pub unevictable_bytes: u64,
    /// Unknown with `auto` until the store has been listed.
    pub budget_bytes: Option<u64>,
    pub objects: usize,
    pub pending_events: usize,
    pub is_connected: bool,
    pub lag_ms: u64,
    pub drift: Option<i64>,
    pub alarms: [bool; Alarm::ALL.len()],
}

impl Controller {
    pub fn status(&self) -> Status {
        let Self { feed, link, settings, .. } = self;
        Status {
            phase: self.phase,
            counts: feed.counts,
            dropped_events: feed.outbox.dropped_events + link.dropped_events,
            scans: self.audit.scans,
            purges: self.purges.results,
            fallback_evictions: self.fallback.evictions,
            bytes: feed.ledger.bytes(),
            unevictable_bytes: feed.ledger.unevictable_bytes(),
            budget_bytes: settings.has_capacity().then(|| settings.config().high_bytes()),
            objects: feed.ledger.objects(),
            pending_events: feed.outbox.len() + link.unanswered_events(),
            is_connected: link.is_connected(self.now),
            lag_ms: match self.is_behind {
                true => self.now.unix_ms.saturating_sub(feed.outbox.time_ms),
                false => 0,
            },
            drift: self.audit.drift,
            alarms: Alarm::ALL.map(|alarm| self.alarms.is_raised(alarm)),
        }
    }

    pub(super) fn scan(&mut self, proxy: &mut dyn Proxy) {
        if self.audit.is_scanning() {
            self.audit.scan(proxy, &mut self.feed, self.now);
            // What a scan finds was taking space already, so the limit has to rise along with it.
            self.review_budget(proxy, 0, 0);
        }
    }

    pub(super) fn review(&mut self, proxy: &mut dyn Proxy) {
        self.check_settings(proxy);
        let purges = self.purges.results;
        let totals = Totals {
            counts: self.feed.counts,
            purges: purges.iter().sum(),
            removed: purges[Purged::Removed as usize],
            refused: purges[Purged::Refused as usize] + self.feed.counts.refused_purges,
        };
        if self.now.since(self.reviewed.0) >= REVIEW_EVERY {
            let (_, before) = std::mem::replace(&mut self.reviewed, (self.now.uptime, totals));
            if self.audit.run(proxy, &mut self.feed, self.now) {
                self.purges.retry_now();
            }
            let proxy_evictions =
                totals.counts.unwanted_evictions - before.counts.unwanted_evictions;
            self.reserved_bytes = proxy.reserved_bytes(&self.feed.ledger);
            self.review_budget(proxy, proxy_evictions, totals.purges - before.purges);
            self.review_alarms(totals);
        }
    }

    fn check_settings(&mut self, proxy: &mut dyn Proxy) {
        let pause = match self.alarms.is_raised(Alarm::Setting) {
            true => RECHECK_SETTINGS_EVERY,
            false => CHECK_SETTINGS_EVERY,
        };
        if self.settings_checked_at.is_none_or(|at| self.now.since(at) >= pause) {
            self.settings_checked_at = Some(self.now.uptime);
            self.alarms.review_settings(&proxy.settings(self.plan.capacity_bytes));
        }
    }

    fn review_budget(&mut self, proxy: &mut dyn Proxy, proxy_evictions: u64, purges: u64) {
        let heeds_evictions = self.steers() && self.profile.evicts_only_when_full;
        let Some(budget) = &mut self.auto_budget else {
            return self.settings.reserve(self.reserved_bytes);
        };
        // A limit may depend on what is held, and a ledger that lacks a part of that would shrink it.
        let is_whole = self.feed.is_listed && !self.audit.is_scanning() && !self.feed.has_gap;
        let held_bytes = self.feed.ledger.bytes();
        let limit = self.feed.is_listed.then(|| proxy.limit_bytes(&self.feed.ledger));
        let Some(Ok(mut limit_bytes)) = limit else { return budget.skip_review() };
        if !is_whole {
            limit_bytes = limit_bytes.max(budget.limit_bytes());
        }
        self.settings.resize(budget.review(&Reading {
            limit_bytes,
            held_bytes,
            unevictable_bytes: self.feed.ledger.bytes_in(State::Lost) + self.reserved_bytes,
            proxy_evictions: if heeds_evictions { proxy_evictions } else { 0 },
            purges,
        }));
    }

    fn review_alarms(&mut self, totals: Totals) {
        let (steers, share) = (self.steers(), self.unevictable_share());
        self.alarms.review(totals, share, steers, self.profile.shows_stores);
        self.alarms.set(Alarm::ProxyDown, self.audit.proxy_was_down || self.audit.has_no_listener);
        let floors_fit =
            !self.settings.has_capacity() || self.settings.config().check_floors().is_ok();
        self.alarms.set(Alarm::FloorsExceedCapacity, !floors_fit);
        if let Some(reason) = &self.feed.unreadable
            && !self.alarms.is_raised(Alarm::UnreadableFiles)
        {
            tracing::warn!("{reason}");
        }
        self.alarms.set(Alarm::UnreadableFiles, self.feed.unreadable.is_some());
    }

    /// Raises the alarm at once, and not at the next review.
    pub(super) fn warn_of_unevictable(&mut self) {
        if self.unevictable_share() > MAX_UNEVICTABLE_SHARE {
            self.alarms.set(Alarm::PurgesFreeNothing, true);
        }
    }

    fn unevictable_share(&self) -> f64 {
        // Unlisted bytes count for a tenth, since a proxy frees an object only when its last reader is done.
        let unlisted = if self.steers() { self.audit.unlisted_bytes() / 10 } else { 0 };
        let bytes = self.feed.ledger.unevictable_bytes().saturating_add(unlisted);
        bytes as f64 / self.settings.config().capacity_bytes as f64
    }
}
