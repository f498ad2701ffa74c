//! One turn of the state machine.

use std::time::Duration;

use super::{
    alarms::{Alarms, Totals},
    audit::Audit,
    budget::AutoBudget,
    fallback::{Fallback, used_bytes},
    feed::Feed,
    link::{LATE_AFTER, Link, LinkEvent, LinkState, Service, shorten},
    orders::Orders,
    pace::{BUSY_PAUSE, PollInterval},
    phase::Phase,
    plan::Plan,
    purges::Purges,
    recall::Recall,
    settings::Settings,
    time::Now,
};
use crate::{
    adapter::{Mode, Profile, Proxy},
    proto::{CheckInRequest, ClientInfo, RecordStreamResponse},
    tenants::Alarm,
};

const ANSWERS_PER_TURN: usize = 4;
/// How long a starting adapter waits for the service's first word, before it evicts by itself.
const FIRST_ANSWER_WITHIN: Duration = Duration::from_secs(2);
/// The longest pause while an answer, a retry or an order is outstanding.
const WAITING_PAUSE: Duration = Duration::from_millis(50);
/// While the service lags, the store may grow past its budget by this share of the capacity.
const OVERSHOOT_DIVISOR: u64 = 50;
/// A `Sync` is due when the service's total has been off by this share, for this long.
const DISAGREEMENT_DIVISOR: u64 = 20;
const MAX_DISAGREEMENT: Duration = Duration::from_secs(10);

/// The sleep that may follow a turn.
pub struct Pause {
    pub length: Duration,
    /// Whether the proxy's next store should end it early.
    pub is_idle: bool,
}

pub struct Controller {
    pub(super) plan: Plan,
    pub(super) profile: Profile,
    pub(super) phase: Phase,
    pub(super) feed: Feed,
    pub(super) link: Link,
    pub(super) settings: Settings,
    /// Absent if the operator has given the capacity.
    pub(super) auto_budget: Option<AutoBudget>,
    /// What the proxy last said that other things take of the capacity.
    pub(super) reserved_bytes: u64,
    pub(super) fallback: Fallback,
    pub(super) purges: Purges,
    orders: Orders,
    recall: Recall,
    pub(super) audit: Audit,
    pub(super) alarms: Alarms,
    pace: PollInterval,
    /// The time of the last turn, and whether it left some of the proxy's news unread.
    pub(super) now: Now,
    pub(super) is_behind: bool,
    /// When each was last done, and the totals at the last review.
    pub(super) reviewed: (Duration, Totals),
    pub(super) settings_checked_at: Option<Duration>,
    /// When the service was last sent all that there was, and the space of the live objects then.
    reported: (Duration, u64),
    /// When the service's total last matched the ledger's.
    agreed_at: Duration,
}

impl Controller {
    pub fn new(plan: Plan, profile: Profile) -> anyhow::Result<Self> {
        let mut feed = Feed::new(profile.block_bytes);
        feed.is_logged_apart = profile.is_logged_apart;
        Ok(Self {
            phase: Phase::Listing,
            feed,
            link: Link::new(&plan),
            settings: Settings::new(&plan, &profile)?,
            auto_budget: plan.capacity_bytes.is_none().then(AutoBudget::default),
            reserved_bytes: 0,
            fallback: Fallback::default(),
            purges: Purges::new(),
            orders: Orders::default(),
            recall: Recall::new(&plan, profile.name_of),
            audit: Audit::new(),
            alarms: Alarms::default(),
            pace: PollInterval::default(),
            now: Now::default(),
            is_behind: false,
            reviewed: Default::default(),
            settings_checked_at: None,
            reported: Default::default(),
            agreed_at: Duration::ZERO,
            plan,
            profile,
        })
    }

    /// Reads, reports and evicts. An error is one that trying again cannot mend.
    pub fn turn(
        &mut self,
        proxy: &mut dyn Proxy,
        service: &mut dyn Service,
        now: Now,
    ) -> anyhow::Result<Pause> {
        let (took, before) = (now.since(self.now.uptime), self.feed.counts);
        self.now = now;
        if self.feed.outbox.is_empty() {
            self.reported.0 = now.uptime;
        }
        self.feed.advance(now);
        // While the service is merely slow, the backlog is better kept in the proxy's logs.
        let is_held_up = self.phase == Phase::Steering
            && self.feed.outbox.is_full()
            && self.link.is_flowing(now);
        self.is_behind = is_held_up || proxy.poll(&mut self.feed)?;
        self.feed.read_doubted(proxy);
        let stored_bytes = self.feed.counts.stored_bytes.wrapping_sub(before.stored_bytes);
        let events = self.feed.counts.events - before.events;
        self.auto_budget.iter_mut().for_each(|budget| budget.count_turn(stored_bytes));
        if !(self.is_behind || self.feed.has_gap || self.audit.is_scanning()) {
            self.orders.advance(proxy, &mut self.feed, &mut self.purges, now);
        }
        let awaits_recall = self.recall.awaits_first_page() && now.uptime < FIRST_ANSWER_WITHIN;
        if !awaits_recall {
            self.scan(proxy);
        }
        self.review(proxy);
        let has_more_answers = self.exchange(service)?;
        if self.steers() {
            self.evict(proxy);
        }
        let pause =
            self.pace.turn(took, stored_bytes, events, self.settings.config().capacity_bytes);
        // Steering waits for the first listing, so that of a store of files takes no rest.
        let lists_files = !self.feed.is_listed && !awaits_recall && self.profile.name_of.is_some();
        let has_work = has_more_answers
            || lists_files
            || (self.is_behind && !is_held_up)
            || !self.purges.is_empty()
            || self.orders.has_receipts() && self.is_check_in_due();
        let is_busy = is_held_up || self.audit.is_scanning() || self.phase == Phase::Syncing;
        let length = match () {
            () if has_work => Duration::ZERO,
            () if is_busy => pause.min(BUSY_PAUSE),
            () if self.link.is_waiting() || !self.orders.is_empty() || self.purges.has_young() => {
                pause.min(WAITING_PAUSE)
            }
            () => pause,
        };
        Ok(Pause { length, is_idle: events == 0 && !is_busy })
    }

    pub(super) fn steers(&self) -> bool {
        self.plan.mode == Mode::Steer
    }

    fn used_bytes(&self) -> u64 {
        used_bytes(&self.feed.ledger, self.settings.config())
    }

    /// Makes the calls that are due, and takes in their answers. Returns whether it had to stop short.
    fn exchange(&mut self, service: &mut dyn Service) -> anyhow::Result<bool> {
        let (now, steers) = (self.now, self.steers());
        for _ in 0..ANSWERS_PER_TURN {
            while let Some(phase) = self.next_phase() {
                self.enter(phase);
            }
            self.recall.ask(service, &self.feed);
            self.link.continue_sync(service, &self.feed, now);
            let is_sent =
                self.link.record(service, &mut self.feed, (steers, self.settings.revision()), now);
            if is_sent && self.feed.outbox.is_empty() {
                self.reported = (now.uptime, self.used_bytes());
            }
            if self.is_check_in_due() {
                self.link.check_in(service, self.check_in(), self.settings.revision(), now);
            }
            match self.link.receive(service, now)? {
                None => return Ok(false),
                Some(LinkEvent::None) => {}
                Some(LinkEvent::CheckedIn { config, has_stepped_back, reported, orders }) => {
                    self.alarms.set(Alarm::SteeringLoses, has_stepped_back);
                    self.settings.learn(config);
                    self.orders.update(&reported, if steers { orders } else { Vec::new() }, now);
                }
                Some(LinkEvent::Recorded(response)) => self.recorded(response),
                Some(LinkEvent::Synced) => self.enter(Phase::Steering),
                Some(LinkEvent::Recalled(page)) => {
                    self.recall.take_in(page, service, &mut self.feed)
                }
                Some(LinkEvent::OutOfStep) if self.phase == Phase::Listing => {
                    self.recall.ask_again()
                }
                Some(LinkEvent::OutOfStep) => {
                    self.fallback.tolerate(0);
                    self.enter(Phase::Alone);
                }
            }
        }
        Ok(true)
    }

    /// The changes of phase that no answer brings about.
    fn next_phase(&self) -> Option<Phase> {
        let (now, config) = (self.now, self.settings.config());
        match self.phase {
            Phase::Listing => {
                let is_own = match self.link.state() {
                    LinkState::Unknown => now.uptime >= FIRST_ANSWER_WITHIN,
                    LinkState::Refused { .. } => false,
                    LinkState::Holding { .. } | LinkState::Disconnected => true,
                };
                (is_own && self.feed.is_listed && self.settings.has_capacity())
                    .then_some(Phase::Alone)
            }
            // Stores would otherwise wait behind the requests of the outage.
            Phase::Alone if self.feed.outbox.has_backlog() => None,
            Phase::Alone => {
                self.link.may_sync(self.settings.revision(), now).then_some(Phase::Syncing)
            }
            Phase::Syncing => None,
            Phase::Steering => {
                let allowed = config.high_bytes().max(self.reported.1)
                    + config.capacity_bytes / OVERSHOOT_DIVISOR;
                let is_overgrown = self.steers() && self.used_bytes() > allowed;
                let is_lagging = self.link.is_late(now) || now.since(self.reported.0) > LATE_AFTER;
                let is_stalled = (is_lagging && is_overgrown)
                    || (self.feed.outbox.is_full() && !self.link.is_flowing(now));
                (is_stalled || now.since(self.agreed_at) > MAX_DISAGREEMENT).then_some(Phase::Alone)
            }
        }
    }

    fn enter(&mut self, phase: Phase) {
        let Feed { ledger, outbox, .. } = &mut self.feed;
        match (std::mem::replace(&mut self.phase, phase), phase) {
            // On a store that is over its budget, the service's policy is the one to say what goes.
            (Phase::Listing, _) if self.link.is_holding() => {
                self.fallback.tolerate(self.used_bytes())
            }
            (Phase::Steering, Phase::Alone) if self.link.is_holding() => {
                tracing::info!(
                    "the service has fallen behind, so the adapter is on its own until it has caught up"
                );
                outbox.withhold_changes();
            }
            (_, Phase::Listing | Phase::Alone) => outbox.withhold_changes(),
            (_, Phase::Syncing) => {
                tracing::info!(objects = ledger.objects(), bytes = ledger.bytes(), "syncing");
                outbox.note_changes();
                self.link.begin_sync(self.now);
            }
            (_, Phase::Steering) => {
                tracing::info!("synced");
                outbox.announce_changes(ledger);
                self.fallback.reset();
                self.agreed_at = self.now.uptime;
                self.reported = (self.now.uptime, self.used_bytes());
            }
        }
    }

    fn is_check_in_due(&self) -> bool {
        self.link.is_check_in_due(self.settings.revision(), self.orders.has_receipts(), self.now)
    }

    fn check_in(&self) -> CheckInRequest {
        let mut client = ClientInfo {
            kind: self.profile.kind.into(),
            mode: if self.steers() { "steering" } else { "observing" }.into(),
            alarms: self.alarms.raised().map(|alarm| alarm.name().into()).collect(),
            name: format!("{} {}", self.plan.host, self.profile.place),
            settings: self.settings.owned().to_vec(),
            obstacle: self.profile.obstacle.clone().unwrap_or_default(),
            baseline_caveat: self.profile.own_policy_caveat.unwrap_or_default().into(),
            ratios_caveat: self.profile.ratios_caveat.unwrap_or_default().into(),
            setting_problem: self.alarms.setting_problem.clone(),
            ..ClientInfo::default()
        };
        [&mut client.name, &mut client.obstacle, &mut client.setting_problem]
            .into_iter()
            .for_each(shorten);
        CheckInRequest {
            client: Some(client),
            config: Some(self.settings.message().clone()),
            evictions: self.orders.progress(),
            ..CheckInRequest::default()
        }
    }

    fn recorded(&mut self, response: RecordStreamResponse) {
        for victim in &response.victims {
            if self.steers() && self.phase == Phase::Steering {
                // Only what the ledger lists is ever purged, whatever the service says.
                self.purges.add(self.feed.mark_evicted(&victim.key));
            } else {
                // The service chose it from an old picture, and has to be told that it stays.
                self.feed.changed(victim.key[..].into());
            }
        }
        let (config, used_bytes) = (self.settings.config(), self.used_bytes());
        // Where the service pads objects otherwise than the proxy does, each may differ by a block.
        let is_exact = config.overhead_bytes == 0 && config.block_bytes == self.profile.block_bytes;
        let block_bytes =
            if is_exact { 0 } else { config.block_bytes.max(self.profile.block_bytes) };
        let rounding_bytes = block_bytes.saturating_mul(self.feed.ledger.objects() as u64);
        let tolerated_bytes = rounding_bytes.saturating_add(used_bytes / DISAGREEMENT_DIVISOR);
        if !self.feed.outbox.is_empty()
            || response.used_bytes.abs_diff(used_bytes) <= tolerated_bytes
        {
            self.agreed_at = self.now.uptime;
        }
    }

    pub(super) fn evict(&mut self, proxy: &mut dyn Proxy) {
        while matches!(self.phase, Phase::Alone | Phase::Syncing)
            && self.purges.has_room()
            && let Some(units) = self.fallback.evict(&mut self.feed, self.settings.config())
        {
            self.purges.add(units);
        }
        let was_full = !self.purges.has_room();
        self.audit.proxy_was_down |= !self.purges.run(proxy, &mut self.feed, self.now);
        self.is_behind |= was_full && self.phase != Phase::Steering;
        self.orders.finish(&self.feed);
        self.warn_of_unevictable();
    }
}
