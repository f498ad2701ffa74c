//! The units that have been evicted, until the proxy has removed them.

use std::{
    cmp::Reverse,
    collections::{BinaryHeap, VecDeque},
    time::Duration,
};

use super::{Feed, Now, time::Backoff};
use crate::adapter::{
    Id, Observation, Proxy, Purged,
    ledger::{Entry, Ledger, State},
};

const OBJECTS_PER_TURN: usize = 512;
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(5);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);

/// Each list holds the units of one key.
pub struct Purges {
    queue: VecDeque<Vec<Id>>,
    /// Victims that are too new to purge, by the time at which they may be.
    young: BinaryHeap<Reverse<(Duration, Vec<Id>)>>,
    /// What is left of a round of retries.
    stuck: VecDeque<Vec<Id>>,
    retries: Backoff,
    /// Counts by [`Purged`].
    pub results: [u64; 5],
}

/// The units of each key together.
pub fn by_key<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<Vec<Id>> {
    let mut units: Vec<_> =
        entries.map(|entry| (Box::<[u8]>::from(&*entry.key()), entry.id)).collect();
    units.sort_unstable();
    let objects = units.chunk_by(|a, b| a.0 == b.0);
    objects.map(|units| units.iter().map(|&(_, id)| id).collect()).collect()
}

/// A unit that has been stored anew since its eviction is live again.
pub fn awaits_purge(ledger: &Ledger, id: Id) -> bool {
    ledger.get(id).is_some_and(|entry| matches!(entry.state, State::Evicted | State::Stuck))
}

impl Purges {
    pub fn new() -> Self {
        let retries = Backoff::new(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE);
        Self {
            queue: VecDeque::new(),
            young: BinaryHeap::new(),
            stuck: VecDeque::new(),
            retries,
            results: [0; 5],
        }
    }

    pub fn add(&mut self, units: Vec<Id>) {
        self.queue.push_back(units);
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_young(&self) -> bool {
        !self.young.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.queue.len() < OBJECTS_PER_TURN
    }

    pub fn retry_now(&mut self) {
        self.retries.reset();
    }

    /// Makes one turn's purges. Returns whether the proxy answered all of them.
    pub fn run(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed, now: Now) -> bool {
        let had_stuck = feed.ledger.bytes_in(State::Stuck) > 0;
        feed.read_assumed(proxy, self.queue.iter().take(OBJECTS_PER_TURN).flatten().copied());
        let due = self.take_due(&feed.ledger, proxy, now);
        let mut results = self.send(proxy, feed, due);
        if !had_stuck && feed.ledger.bytes_in(State::Stuck) > 0 {
            self.retries.reset();
            self.retries.start(now);
        } else if had_stuck && self.retries.is_over(now) {
            if self.stuck.is_empty() {
                let entries = feed.ledger.entries().filter(|entry| entry.state == State::Stuck);
                self.stuck = by_key(entries).into();
            }
            let due =
                self.stuck.drain(..self.stuck.len().min(OBJECTS_PER_TURN)).flatten().collect();
            let retried = self.send(proxy, feed, due);
            // A proxy that refuses them all is not sent the rest, which come first in the next try.
            let is_futile = !retried.is_empty() && !retried.iter().copied().any(Purged::has_gone);
            if is_futile || self.stuck.is_empty() {
                self.retries.start(now);
            }
            results.extend(retried);
        }
        !results.contains(&Purged::Unreachable)
    }

    fn take_due(&mut self, ledger: &Ledger, proxy: &dyn Proxy, now: Now) -> Vec<Id> {
        let mut victims = Vec::new();
        while self.young.peek().is_some_and(|Reverse((at, _))| *at <= now.uptime) {
            victims.extend(self.young.pop().map(|Reverse((_, units))| units));
        }
        victims.extend(self.queue.drain(..self.queue.len().min(OBJECTS_PER_TURN)));
        // A time far in the future says that a clock has been set back.
        let age = |unit: Entry| Duration::from_millis(now.unix_ms.abs_diff(unit.time_ms));
        let mut due = Vec::new();
        for units in victims {
            let waits =
                units.iter().filter_map(|&id| Some(proxy.spares_for(id, age(ledger.get(id)?))));
            match waits.max().unwrap_or_default() {
                Duration::ZERO => due.extend(units),
                wait => self.young.push(Reverse((now.uptime + wait, units))),
            }
        }
        due
    }

    fn send(&mut self, proxy: &mut dyn Proxy, feed: &mut Feed, mut ids: Vec<Id>) -> Vec<Purged> {
        ids.retain(|&id| awaits_purge(&feed.ledger, id));
        if ids.is_empty() {
            return Vec::new();
        }
        let results = proxy.purge(&ids, feed);
        for (&id, &result) in ids.iter().zip(&results) {
            self.results[result as usize] += 1;
            match result {
                _ if !awaits_purge(&feed.ledger, id) => {}
                Purged::Removed | Purged::Absent => feed.observe(Observation::Released(id)),
                Purged::Unnameable => feed.ledger.set_state(id, State::Lost),
                Purged::Refused | Purged::Unreachable => feed.ledger.set_state(id, State::Stuck),
            }
        }
        results
    }
}
