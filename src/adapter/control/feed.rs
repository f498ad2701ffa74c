//! Takes a proxy's observations into the ledger and the outbox.
//!
//! The service needs each store after the access that caused it. The two come from different sources,
//! and either may be read first. So a store whose access is not in sight waits for it a little.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use foldhash::HashSet;

use super::{
    Now,
    outbox::{Outbox, is_sendable},
};
use crate::{
    adapter::{
        Access, Id, Observation, Proxy, Unit,
        freshness::{FreshnessEstimator, Lifetime},
        identity::PROBE_PATH,
        ledger::{Entry, Ledger, State},
        observation::Key,
    },
    base::{Memo, tag_of},
    cache::{Cause, Outcome},
    policy::Url,
    proto::{self, Event, Object},
};

/// A slow client's access is logged long after its object is stored. Space cannot wait that long.
const MAX_WAIT: Duration = Duration::from_millis(250);
/// The service looks only at the beginning of a URL.
const MAX_URL_BYTES: usize = 512;
/// Proxies count lifetimes in whole seconds.
const EXPIRY_SLACK_MS: u64 = 2000;
const RECENT_MISSES: usize = 16_384;

/// Running totals.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub lines: u64,
    pub skipped_lines: u64,
    /// Requests, stores and removals.
    pub events: u64,
    pub hits: u64,
    /// Hits on keys that the proxy is not known to hold.
    pub stray_hits: u64,
    pub stores: u64,
    /// Stores for which no request was seen.
    pub stray_stores: u64,
    pub stored_bytes: u64,
    pub proxy_evictions: u64,
    /// The proxy's evictions that took an object which evictd meant to keep.
    pub unwanted_evictions: u64,
    /// Purges that the proxy refused, though their units were removed some other way.
    pub refused_purges: u64,
}

/// Which [`Observation`] a request has come in.
#[derive(PartialEq)]
enum Sighting {
    OfDemand,
    OfLooseHit,
    InLogAlone,
}

/// Where a proxy reports its observations and reads the ledger. Only the controller can change more.
#[derive(Default)]
pub struct Feed {
    pub(super) ledger: Ledger,
    pub(super) outbox: Outbox,
    pub(super) counts: Counts,
    /// Something may have been missed, so the store should be listed again.
    pub(super) has_gap: bool,
    pub(super) is_logged_apart: bool,
    /// Whether the first listing has ended.
    pub(super) is_listed: bool,
    /// Why a part of the store could not be read, as of the last whole listing.
    pub(super) unreadable: Option<String>,
    unreadable_in_listing: Option<String>,
    /// The assumed units whose keys have turned out to have others, so that their sizes are wrong.
    doubted: Vec<Id>,
    estimator: FreshnessEstimator,
    /// Keys whose access missed, and that have not been stored since.
    missed: Memo<()>,
    /// Keys that have lately had a unit evicted. The service may not have heard of that when they next miss.
    evicted: Memo<()>,
    /// Keys that have been stored, and whose access has not been seen.
    waiting: HashSet<Key>,
    waiting_since: VecDeque<(Duration, Key)>,
    now: Now,
}

impl Feed {
    pub fn new(block_bytes: u64) -> Self {
        Self { ledger: Ledger::new(block_bytes), ..Self::default() }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    pub fn was_evicted_lately(&self, key: &[u8]) -> bool {
        self.evicted.get(tag_of(key)).is_some()
    }

    /// Takes the service's word for a unit, unless the proxy has reported its key already.
    pub(super) fn assume(&mut self, name: Id, object: &Object) {
        if self.ledger.get(name).is_none() && self.ledger.units_of(&object.key).next().is_none() {
            let unit = Unit {
                key: object.key[..].into(),
                size_bytes: object.size_bytes,
                used_ms: object.time_unix_ms,
                ..Unit::default()
            };
            self.ledger.insert(name, &unit, Lifetime::ASSUMED);
        }
    }

    /// Reports the name of a unit that a listing has found. Returns whether that spares reading it.
    pub fn recognize(&mut self, name: Id, id: Id) -> bool {
        !self.is_listed && self.ledger.assumed_units() > 0 && self.ledger.recognize(name, id)
    }

    /// Whether a unit must be read before a request for it can be counted.
    pub fn is_unread(&self, id: Id) -> bool {
        let may_be = !self.is_listed || self.ledger.assumed_units() > 0;
        may_be && self.ledger.get(id).map_or(!self.is_listed, |unit| unit.is_assumed())
    }

    /// Has the proxy read those of these units that are assumed.
    pub(super) fn read_assumed(&mut self, proxy: &mut dyn Proxy, ids: impl Iterator<Item = Id>) {
        if self.ledger.assumed_units() > 0 {
            let is_assumed = |&id: &Id| self.ledger.get(id).is_some_and(|unit| unit.is_assumed());
            let assumed: Vec<Id> = ids.filter(is_assumed).collect();
            proxy.read_assumed(&assumed, self);
        }
    }

    pub(super) fn read_doubted(&mut self, proxy: &mut dyn Proxy) {
        let doubted = std::mem::take(&mut self.doubted);
        self.read_assumed(proxy, doubted.into_iter());
    }

    /// An assumed unit has the size of all its key's units. If it is not found yet, it will be read then.
    fn doubt_sibling(&mut self, key: &[u8]) {
        let assumed = self.ledger.units_of(key).find(Entry::is_assumed);
        match assumed.map(|unit| (unit.id, unit.is_confirmed || self.is_listed)) {
            Some((id, true)) => self.doubted.push(id),
            Some((name, false)) => _ = self.ledger.remove(name),
            None => {}
        }
    }

    pub fn unreadable(&self) -> Option<&str> {
        self.unreadable.as_deref()
    }

    #[inline]
    pub fn observe(&mut self, observation: Observation) {
        match observation {
            Observation::LinesRead(lines) => self.counts.lines += lines,
            Observation::LineSkipped => self.counts.skipped_lines += 1,
            Observation::Request(access) => self.request(access, Sighting::OfDemand),
            Observation::LooseHit(access) => self.request(access, Sighting::OfLooseHit),
            Observation::LoggedHit(access) => self.request(access, Sighting::InLogAlone),
            Observation::Logged(access) => self.logged(&access),
            Observation::PurgeRefused => self.counts.refused_purges += 1,
            Observation::Stored(id, unit) => self.stored(id, unit),
            Observation::Refreshed(id, unit) => {
                self.missed.put(tag_of(&unit.key), (), RECENT_MISSES);
                self.stored(id, unit);
            }
            Observation::Found(id, unit) => self.found(id, unit),
            Observation::FetchTime(id, fetch_ms) => {
                if let Some(key) = self.ledger.key(id) {
                    self.outbox.change(key.into(), fetch_ms);
                }
            }
            Observation::Released(id) => self.released(id, Cause::Evicted),
            Observation::Dropped(id, cause) => self.released(id, cause),
            Observation::Left(key, cause) if self.ledger.units_of(key).next().is_none() => {
                self.removed(key.into(), cause);
            }
            Observation::Left(..) => {}
            Observation::Evicted(id, cause) => {
                let is_live = self.ledger.get(id).is_some_and(|entry| entry.state == State::Live);
                self.counts.proxy_evictions += 1;
                self.counts.unwanted_evictions += u64::from(is_live);
                self.released(id, cause);
            }
            Observation::ReleaseWasEviction => {
                self.counts.proxy_evictions += 1;
                self.counts.unwanted_evictions += 1;
            }
            Observation::ListingBegan => {
                self.ledger.unconfirm_all();
                self.unreadable_in_listing = None;
            }
            Observation::Unchanged(id) => self.ledger.confirm(id),
            Observation::ListingEnded => {
                for id in self.ledger.unconfirmed() {
                    self.released(id, Cause::Evicted);
                }
                self.unreadable.clone_from(&self.unreadable_in_listing);
            }
            Observation::Unreadable(error) => {
                let reason = self.unreadable_in_listing.get_or_insert_with(|| format!("{error:#}"));
                self.unreadable.get_or_insert_with(|| reason.clone());
            }
            Observation::Gap => self.has_gap = true,
        }
    }

    /// Observes a log line, and passes on what it parsed to.
    pub fn observe_line<T>(&mut self, parsed: Option<T>) -> Option<T> {
        self.observe(Observation::LinesRead(1));
        if parsed.is_none() {
            self.observe(Observation::LineSkipped);
        }
        parsed
    }

    /// Moves the clock on, and announces the stores that have waited long enough.
    pub(super) fn advance(&mut self, now: Now) {
        self.now = now;
        while let Some((_, key)) =
            self.waiting_since.pop_front_if(|(since, _)| now.since(*since) > MAX_WAIT)
        {
            if self.waiting.remove(&key) {
                self.counts.stray_stores += 1;
                self.outbox.change(key, 0);
            }
        }
    }

    /// Marks a key's live units for purging, and returns them. The service is not told.
    pub(super) fn mark_evicted(&mut self, key: &[u8]) -> Vec<Id> {
        let ids: Vec<Id> = self.ledger.units_of(key).map(|entry| entry.id).collect();
        ids.iter().for_each(|&id| self.ledger.set_state(id, State::Evicted));
        ids
    }

    /// Announces a key's state, unless a waiting store is about to.
    pub(super) fn changed(&mut self, key: Key) {
        self.removed(key, Cause::Evicted);
    }

    /// The same, after a unit has left for this reason.
    pub(super) fn removed(&mut self, key: Key, cause: Cause) {
        if !self.waiting.contains(&key) || self.ledger.units_of(&key).next().is_none() {
            self.outbox.removal(key, cause);
        }
    }

    /// `None` for the adapter's own probes, and for what the service would refuse.
    fn event_of(&mut self, access: &Access) -> Option<Event> {
        let &Access {
            key,
            outcome,
            size_bytes,
            sent_bytes,
            time_ms,
            fetch_ms,
            content_type,
            cause,
            url,
        } = access;
        if Url::new(key).path.starts_with(PROBE_PATH.as_bytes()) {
            return None;
        }
        if !is_sendable(key, size_bytes.max(sent_bytes), time_ms) {
            self.counts.skipped_lines += 1;
            return None;
        }
        self.counts.events += 1;
        let outcome = match outcome {
            Outcome::Hit => proto::Outcome::Hit,
            Outcome::Miss => proto::Outcome::Miss,
            Outcome::Uncacheable => proto::Outcome::Uncacheable,
        };
        Some(Event {
            key: Bytes::copy_from_slice(key),
            size_bytes,
            sent_bytes: Some(sent_bytes),
            time_unix_ms: time_ms,
            outcome: outcome.into(),
            fetch_time_ms: fetch_ms,
            content_type: content_type.into(),
            cause: cause.map_or(0, Cause::number),
            url: Bytes::copy_from_slice(&url[..url.len().min(MAX_URL_BYTES)]),
            ..Event::default()
        })
    }

    fn logged(&mut self, access: &Access) {
        if let Some(event) = self.event_of(access) {
            self.outbox.access(Event { kind: proto::Kind::Logged.into(), ..event });
        }
    }

    /// What the key's stored units say of a miss, apart from the one that the miss has just stored.
    fn cause_by_units(&mut self, Access { key, time_ms, .. }: &Access) -> Option<Cause> {
        let was_evicted = self.evicted.take(tag_of(key)).is_some();
        let units = self.ledger.units_of(key).filter(|unit| !unit.life.is_marker());
        let mut earlier = units.skip(self.waiting.contains(*key).into()).peekable();
        let Some(varies) = earlier.peek().map(|unit| unit.varies) else {
            return was_evicted.then_some(Cause::Evicted);
        };
        if earlier.all(|unit| unit.may_be_stale(*time_ms)) {
            return Some(Cause::Expired);
        }
        varies.then_some(Cause::Variant)
    }

    fn request(&mut self, mut access: Access, sighting: Sighting) {
        if access.outcome == Outcome::Miss && access.cause.is_none() {
            access.cause = self.cause_by_units(&access);
        }
        let Some(event) = self.event_of(&access) else { return };
        let Access { key, outcome, time_ms, .. } = access;
        let unit = self.ledger.mark_used(key, self.now.unix_ms);
        let unit = unit.map(|unit| (unit.id, unit.life, time_ms.saturating_sub(unit.time_ms)));
        let is_hit = outcome == Outcome::Hit;
        self.counts.hits += u64::from(is_hit);
        let should_be_held = is_hit && sighting == Sighting::OfDemand && self.is_listed;
        self.counts.stray_hits += u64::from(should_be_held && unit.is_none());
        self.outbox.access(Event {
            logged_apart: self.is_logged_apart && sighting != Sighting::InLogAlone,
            // The shadows need the TTL, since they may miss a request that the proxy hit.
            ttl_ms: unit.and_then(|(_, life, _)| life.useful_ms()).unwrap_or(0),
            ..event
        });
        if let Some((id, life, age_ms)) = unit
            && is_hit
            && life.is_stale(age_ms)
            && let Some(life) = self.estimator.hit_stale(key, life, age_ms)
        {
            self.ledger.set_life(id, life);
            self.changed(key.into());
        }
        let is_stored = |feed: &Self| feed.ledger.units_of(key).any(|unit| !unit.life.is_marker());
        if self.waiting.contains(key) && is_stored(self) {
            self.waiting.take(key).into_iter().for_each(|key| self.outbox.change(key, 0));
        } else if outcome == Outcome::Miss {
            self.missed.put(tag_of(key), (), RECENT_MISSES);
        }
    }

    fn stored(&mut self, id: Id, unit: Unit) {
        let (key, is_marker) = (unit.key.clone(), unit.is_marker);
        self.counts.stores += 1;
        self.counts.stored_bytes =
            self.counts.stored_bytes.wrapping_add(self.ledger.space(unit.size_bytes));
        let life = self.estimator.of_fetched(&key, unit.freshness);
        self.insert(id, unit, life);
        if !is_marker && self.missed.take(tag_of(&key)).is_some() {
            self.waiting.remove(&key);
            self.outbox.change(key, 0);
        } else if self.waiting.insert(key.clone()) {
            self.waiting_since.push_back((self.now.uptime, key));
        }
    }

    /// A unit that has been evicted stays so, even if it has been revalidated since.
    fn found(&mut self, id: Id, unit: Unit) {
        let key = unit.key.clone();
        let state =
            self.ledger.get(id).filter(|known| known.has_key(&key)).map(|known| known.state);
        let life = self.estimator.of(&key, unit.freshness);
        self.insert(id, unit, life);
        match state {
            Some(State::Live) | None => self.changed(key),
            Some(state) => self.ledger.set_state(id, state),
        }
    }

    fn insert(&mut self, id: Id, unit: Unit, life: Lifetime) {
        let (key, life) =
            (unit.key.clone(), if unit.is_marker { Lifetime::OF_MARKER } else { life });
        self.counts.events += 1;
        if let Some(displaced) = self.ledger.insert(id, &unit, life).filter(|old| old.key != key) {
            self.changed(displaced.key);
        }
        if self.ledger.assumed_units() > 0 {
            self.doubt_sibling(&key);
        }
    }

    fn released(&mut self, id: Id, cause: Cause) {
        let Some(entry) = self.ledger.remove(id) else { return };
        let age_ms = self.now.unix_ms.saturating_sub(entry.time_ms);
        let cause =
            if entry.life.is_stale(age_ms + EXPIRY_SLACK_MS) { Cause::Expired } else { cause };
        if cause == Cause::Evicted {
            self.evicted.put(tag_of(&entry.key), (), RECENT_MISSES);
        }
        if entry.state == State::Live {
            self.counts.events += 1;
            self.removed(entry.key, cause);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::Kind;

    const KEY: &[u8] = b"http://a/";

    fn store(feed: &mut Feed) {
        let unit = Unit { key: KEY.into(), size_bytes: 9, ..Unit::default() };
        feed.observe(Observation::Stored(1, unit));
    }

    fn miss(feed: &mut Feed) {
        feed.observe(Observation::Request(Access::new(KEY, Outcome::Miss, 9, 1000)));
    }

    #[test]
    fn a_store_follows_its_access_whichever_is_read_first() {
        for steps in [[store, miss], [miss, store]] {
            let mut feed = Feed::new(1);
            feed.outbox.announce_changes(&feed.ledger);
            steps.iter().for_each(|step| step(&mut feed));
            let kinds: Vec<_> =
                feed.outbox.take_batch(&feed.ledger, 0).iter().map(Event::kind).collect();
            assert_eq!(kinds, [Kind::Unspecified, Kind::Stored]);
        }
    }
}
