//! Gives each miss a cause: the one that its client names, or else what became of the key's last copy.
//!
//! A proxy's store and the request that caused it may be reported in either order. The cause is worked
//! out at the first of the two, and waits for the request that is counted.

use serde::{Deserialize, Serialize};

use super::fate::{Fate, State, seconds};
use crate::{
    base::{Memo, tag_of},
    cache::{Cache, Cause, Decision, Departure, Event, Eviction, Kind, Outcome, Reason, Served},
};

/// As many keys are remembered as there are residents, and at least this many.
const MIN_FATES: usize = 1 << 17;
/// A smaller table stays in the processor's cache.
const CACHED_BYTES: u64 = 1 << 20;
const PREFETCHED_EVENTS: usize = 3;
const RECENT_FETCHES: usize = 1 << 14;
/// Beyond a fetch's own time, two fetches this close count as having overlapped.
const OVERLAP_S: u32 = 2;
/// A log is flushed within this time.
const LOG_DELAY_S: u32 = 5;

/// A key's latest fetches from the origin.
#[derive(Clone, Copy, Default)]
struct Recent {
    at_s: u32,
    /// The cause of the first of them, until a request has taken it.
    waiting: Option<Cause>,
    /// The cause of the latest.
    last: Option<Cause>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Diagnosis {
    fates: Memo<Fate>,
    /// Whether the client has ever reported a store. If not, nothing follows from the lack of one.
    reports_stores: bool,
    #[serde(skip)]
    recent: Memo<Recent>,
    /// Keys that the last event has removed. Their places in `fates` are being fetched from memory.
    #[serde(skip)]
    leaving: Vec<(u32, Fate)>,
    /// The tag that each of the batch's later events will look up, the last event first.
    #[serde(skip)]
    coming: Vec<Option<u32>>,
    #[serde(skip)]
    max_fates: usize,
    #[serde(skip)]
    max_recent: usize,
}

/// Whether the next request for the same URL would miss for the same reason.
fn is_lasting(cause: Cause) -> bool {
    use Cause::*;
    matches!(cause, Uncacheable | Forbidden | SetCookie | TooLarge | Error | TooFewUses)
}

/// Whether a miss for this reason leads to a store.
fn is_stored_after(cause: Cause) -> bool {
    use Cause::*;
    matches!(cause, FirstRequest | OtherMember | Variant | Evicted | Inactive | Purged)
        || matches!(cause, Expired | Concurrent | Reloaded | Unexplained)
}

impl Diagnosis {
    /// Call this before each batch.
    pub fn set_limits(&mut self, residents: usize, max_bytes: u64) {
        let affordable =
            usize::try_from(max_bytes / Memo::<Fate>::BYTES_EACH).unwrap_or(usize::MAX);
        self.max_fates = MIN_FATES.max(residents).min(affordable / 2);
        self.max_recent = RECENT_FETCHES.min(affordable / 8);
    }

    /// Notes the events that are to be observed next, so that what they look up can be fetched from memory
    /// just before. In a large cache, waiting for that would be most of their cost.
    pub fn expect(&mut self, events: &[Event]) {
        self.coming.clear();
        if self.fates.memory_bytes() > CACHED_BYTES {
            let looked_up = |event: &Event| {
                let may_miss = matches!(event.kind, Kind::Access | Kind::Reported(Outcome::Miss));
                may_miss.then(|| tag_of(event.key))
            };
            self.coming.extend(events.iter().skip(PREFETCHED_EVENTS).rev().map(looked_up));
        }
    }

    #[inline(always)]
    fn prefetch(&mut self) {
        if let Some(Some(tag)) = self.coming.pop() {
            self.fates.prefetch_set(tag);
            if self.reports_stores {
                self.recent.prefetch_set(tag);
            }
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.fates.memory_bytes() + self.recent.memory_bytes()
    }

    pub fn fate_of(&self, key: &[u8]) -> Option<Fate> {
        self.fates.get(tag_of(key))
    }

    /// Follows an event that the cache has just applied. Returns its cause, if it reached the origin.
    #[inline(always)]
    pub fn observe(&mut self, event: &Event, served: Served, cache: &mut Cache) -> Option<Cause> {
        self.prefetch();
        self.settle();
        match event.kind {
            Kind::Access | Kind::Refetch => {
                self.take_departures(cache, Cause::Purged);
                (served.decision != Decision::Hit).then(|| self.decided(event, served, cache))
            }
            _ => self.reported(event, served, cache),
        }
    }

    /// `removal` is the cause for those that the client has removed.
    #[inline(always)]
    pub fn take_departures(&mut self, cache: &mut Cache, removal: Cause) {
        let now_ms = cache.now_ms();
        while let Some(Departure { tag, reason, expires_ms }) = cache.departures().pop() {
            let cause = match reason {
                Reason::Capacity | Reason::Bypassed | Reason::Synced => Cause::Evicted,
                Reason::Expired => Cause::Expired,
                Reason::TooLarge => Cause::TooLarge,
                Reason::Removed => removal,
            };
            self.fates.prefetch_set(tag);
            self.leaving.push((tag, Fate::left(cause, now_ms, expires_ms)));
        }
    }

    /// Writes down the departures that have been taken.
    #[inline(always)]
    fn settle(&mut self) {
        while let Some((tag, fate)) = self.leaving.pop() {
            self.remember(tag, fate);
        }
    }

    /// The same at the end of a batch, which may have removed very many.
    pub fn end_batch(&mut self, cache: &mut Cache) {
        self.settle();
        self.take_departures(cache, Cause::Purged);
        self.settle();
        self.leaving.shrink_to(1024);
        self.coming.shrink_to(1024);
        cache.departures().shrink_to(1024);
    }

    #[inline]
    fn remember(&mut self, tag: u32, fate: Fate) {
        self.fates.make_room_for(tag, self.max_fates);
        self.fates.put(tag, fate, self.max_fates);
    }

    fn recent_of(&mut self, tag: u32) -> &mut Recent {
        self.recent.make_room_for(tag, self.max_recent);
        self.recent.get_or_default(tag, self.max_recent)
    }

    /// The cause of a miss on a key that is not resident.
    #[inline]
    fn cause_after(&self, fate: Option<Fate>, fetch_ms: u32, now_ms: u64) -> Cause {
        let Some(fate) = fate else { return Cause::FirstRequest };
        match fate.state {
            State::Left(Cause::Evicted) if fate.has_lapsed(now_ms) => Cause::Expired,
            State::Left(cause) => cause,
            State::Served => Cause::Evicted,
            State::NotKept(cause) if is_lasting(cause) => cause,
            State::NotKept(_) => Cause::FirstRequest,
            State::Fetched if !self.reports_stores => Cause::Unexplained,
            State::Fetched if overlaps(fate.age_s(now_ms), fetch_ms) => Cause::Concurrent,
            State::Fetched => Cause::Uncacheable,
        }
    }

    /// A miss that the cache itself has decided.
    #[inline]
    fn decided(&mut self, event: &Event, served: Served, cache: &Cache) -> Cause {
        let tag = tag_of(event.key);
        let now_ms = cache.now_ms();
        if self.leaving.iter().any(|&(other, _)| other == tag) {
            self.settle();
        }
        let fate = self.fates.take(tag);
        if served.decision == Decision::Bypass {
            if cache.can_never_keep(served.size_bytes) {
                self.remember(tag, Fate::new(State::NotKept(Cause::TooLarge), now_ms));
                return Cause::TooLarge;
            }
            // The policy has given its room to others.
            self.remember(tag, Fate::left(Cause::Evicted, now_ms, None));
        }
        match fate {
            None if served.was_resident => Cause::Expired,
            _ => self.cause_after(fate, served.fetch_ms, now_ms),
        }
    }

    #[inline(never)]
    fn reported(&mut self, event: &Event, served: Served, cache: &mut Cache) -> Option<Cause> {
        let now_ms = cache.now_ms();
        match event.kind {
            Kind::Stored => self.stored(event, served, cache),
            Kind::Removed => self.removed(event, served, cache),
            Kind::Reported(Outcome::Hit) | Kind::Logged(Outcome::Hit) => {
                if event.kind.is_request() && !served.was_resident {
                    self.served_unknown(tag_of(event.key), now_ms);
                }
                return event.cause.filter(|&cause| cause == Cause::Revalidated);
            }
            Kind::Logged(outcome) => {
                let recent = self.recent_of(tag_of(event.key));
                let of_demand = recent.waiting.take().or(recent.last);
                let cause = given_cause(event, outcome).or(of_demand);
                return Some(cause.unwrap_or(Cause::Unexplained));
            }
            Kind::Reported(outcome) => {
                let cause = self.missed(event, outcome, served, cache);
                if event.is_logged_apart {
                    self.leave_waiting(tag_of(event.key), cause, now_ms);
                }
                return Some(cause);
            }
            Kind::Access | Kind::Refetch => {}
        }
        None
    }

    fn missed(&mut self, event: &Event, outcome: Outcome, served: Served, cache: &Cache) -> Cause {
        let tag = tag_of(event.key);
        let now_ms = cache.now_ms();
        let given = given_cause(event, outcome);
        if !event.is_logged_apart
            && outcome == Outcome::Miss
            && let Some(cause) = self.take_waiting(tag)
        {
            return given.unwrap_or(cause);
        }
        if served.was_resident {
            return given.unwrap_or_else(|| self.missed_resident(event, cache));
        }
        let fate = self.fates.get(tag);
        let cause = match given {
            Some(Cause::TooFewUses) if fate.is_none() => Cause::FirstRequest,
            // The service may know more of why a copy left than that it did.
            Some(Cause::Evicted)
                if fate.is_some_and(|fate| matches!(fate.state, State::Left(_))) =>
            {
                self.cause_after(fate, served.fetch_ms, now_ms)
            }
            Some(cause) => cause,
            None => self.cause_after(fate, served.fetch_ms, now_ms),
        };
        let state = match given {
            Some(cause) if is_lasting(cause) => State::NotKept(cause),
            Some(cause) if !is_stored_after(cause) => {
                fate.map_or(State::NotKept(cause), |fate| fate.state)
            }
            _ => State::Fetched,
        };
        if fate.is_none_or(|fate| fate.state != state) {
            self.remember(tag, Fate::new(state, now_ms));
        }
        cause
    }

    fn missed_resident(&mut self, event: &Event, cache: &Cache) -> Cause {
        let now_ms = cache.now_ms();
        let recent = self.recent.get(tag_of(event.key));
        let age_s = recent.map(|recent| seconds(now_ms).wrapping_sub(recent.at_s));
        let held = cache.find(event.key);
        if held.is_some_and(|held| (1..=now_ms).contains(&held.expires_ms)) {
            Cause::Expired
        } else if age_s.is_some_and(|age_s| overlaps(age_s, event.fetch_ms)) {
            Cause::Concurrent
        } else if age_s.is_none() && held.is_some_and(|held| held.count <= 2) {
            // A `Sync` has listed the copy that this request stored.
            let fate = self.fates.take(tag_of(event.key));
            self.cause_after(fate, event.fetch_ms, now_ms)
        } else {
            Cause::Unexplained
        }
    }

    fn stored(&mut self, event: &Event, served: Served, cache: &mut Cache) {
        let tag = tag_of(event.key);
        let now_ms = cache.now_ms();
        self.reports_stores = true;
        if !served.was_resident {
            let fate = self.fates.take(tag);
            if fate.is_none_or(|fate| fate.state != State::Fetched) {
                self.leave_waiting(tag, self.cause_after(fate, 0, now_ms), now_ms);
            }
        }
        self.recent_of(tag).at_s = seconds(now_ms);
        // This comes last, since the newcomer itself may have left.
        self.take_departures(cache, Cause::Purged);
    }

    fn removed(&mut self, event: &Event, served: Served, cache: &mut Cache) {
        // Where the service evicts, a client has no other reason to remove an object.
        let usual = match cache.config().eviction {
            Eviction::Inline => Cause::Purged,
            Eviction::OnRequest => Cause::Evicted,
        };
        self.take_departures(cache, event.cause.unwrap_or(usual));
        if let (Some(cause), false) = (event.cause, served.was_resident) {
            self.remember(tag_of(event.key), Fate::left(cause, cache.now_ms(), None));
        }
    }

    /// A hit may be reported just after its object has left, which is then still the last word.
    fn served_unknown(&mut self, tag: u32, now_ms: u64) {
        if self.fates.get(tag).is_none_or(|fate| !matches!(fate.state, State::Left(_))) {
            self.remember(tag, Fate::new(State::Served, now_ms));
        }
    }

    fn leave_waiting(&mut self, tag: u32, cause: Cause, now_ms: u64) {
        let recent = self.recent_of(tag);
        let is_fresh = seconds(now_ms).wrapping_sub(recent.at_s) <= LOG_DELAY_S;
        let earlier = recent.waiting.filter(|_| is_fresh);
        *recent =
            Recent { at_s: seconds(now_ms), waiting: earlier.or(Some(cause)), last: Some(cause) };
    }

    fn take_waiting(&mut self, tag: u32) -> Option<Cause> {
        self.recent.get(tag)?.waiting?;
        self.recent_of(tag).waiting.take()
    }
}

fn overlaps(age_s: u32, fetch_ms: u32) -> bool {
    age_s <= OVERLAP_S + fetch_ms / 1000
}

/// What a client has said of a miss. A revalidation is a hit, so it explains none.
fn given_cause(event: &Event, outcome: Outcome) -> Option<Cause> {
    let named = event.cause.filter(|&cause| cause != Cause::Revalidated);
    named.or((outcome == Outcome::Uncacheable).then_some(Cause::Uncacheable))
}
