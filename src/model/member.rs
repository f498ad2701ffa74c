//! One HTTP cache: whether a copy can serve a request, and what the origin is asked if it cannot.

use super::{load::Load, note::Given, purges::Purges, store::Store, treatment::Storing};
use crate::{
    cache::{Decision, Event, Held, Kind, Outcome, Served},
    policy::parts::Column,
    proxy::Lock,
    trace::CacheStatus,
};

/// A request for one copy: an object, a variant or a slice.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    /// Its TTL runs until the copy can no longer be served, and so includes the grace.
    pub event: Event<'a>,
    /// As it was logged, and as a purge would name it.
    pub url: &'a [u8],
    pub purges: &'a Purges,
    pub is_purged_with_all: bool,
    pub storing: Storing,
    pub fetch_bytes: u64,
    /// When the request arrived. The event's time is when it ended.
    pub began_ms: u64,
    pub lock: Lock,
    pub inactive_ms: u64,
    pub grace_ms: u64,
    pub is_never_fresh: bool,
    /// The object's version, if the proxy can ask the origin whether its copy still has that.
    pub version: Option<u8>,
    pub given: Given,
    pub logged: CacheStatus,
}

pub struct Answer {
    /// As nginx would log it.
    pub status: CacheStatus,
    pub origin: Load,
    /// The store had no copy, and was not prevented from having one.
    pub was_absent: bool,
    pub served: Served,
}

/// What is remembered of a copy beside the store.
#[derive(Clone, Copy, Default)]
struct Fetch {
    ended_ms: u64,
    purges_before: u32,
    version: u8,
    was_refresh: bool,
}

pub struct Member {
    pub store: Store,
    fetches: Column<Fetch>,
}

/// How a request is served, and whether the origin has to send a body for it.
struct Plan {
    status: CacheStatus,
    is_unchanged: bool,
}

impl Plan {
    fn fetching(status: CacheStatus) -> Self {
        Self { status, is_unchanged: status == CacheStatus::Revalidated }
    }

    fn without_copy(lookup: &Lookup) -> Self {
        Self::fetching(if lookup.given == Given::EarlierCopy {
            lookup.logged
        } else {
            CacheStatus::Miss
        })
    }

    #[inline]
    fn with_copy(lookup: &Lookup, held: Held, fetch: Fetch) -> Self {
        let now_ms = lookup.event.time_ms;
        let waits = match lookup.lock {
            Lock::None => false,
            Lock::NewObjects => !fetch.was_refresh,
            Lock::All => true,
        };
        let overlaps_fetch = lookup.began_ms < fetch.ended_ms && !waits;
        if lookup.given == Given::Miss || overlaps_fetch && !fetch.was_refresh {
            return Self::fetching(CacheStatus::Miss);
        }
        let is_unchanged = lookup.version == Some(fetch.version);
        let is_past_serving = now_ms >= held.expires_ms || lookup.is_never_fresh || overlaps_fetch;
        let status = match lookup.given {
            Given::Expired if lookup.logged == CacheStatus::Stale => CacheStatus::Stale,
            given if is_past_serving || given == Given::Expired => match is_unchanged {
                true => CacheStatus::Revalidated,
                false => CacheStatus::Expired,
            },
            _ if held.expires_ms - now_ms <= lookup.grace_ms => CacheStatus::Stale,
            _ => CacheStatus::Hit,
        };
        Self { status, is_unchanged }
    }
}

impl Member {
    pub fn new(store: Store) -> Self {
        Self { store, fetches: Column::default() }
    }

    /// A copy that has been purged or has been idle too long is only removed here, when it is looked for.
    /// Until then it takes room, but the policy is not told that it has any use.
    #[inline]
    fn find(&mut self, lookup: &Lookup) -> Result<Option<(Held, Fetch)>, Removed> {
        let Event { key, time_ms, .. } = lookup.event;
        let Some(held) = self.store.find(key, time_ms) else { return Ok(None) };
        // Most requests need nothing of it, and are spared the wait for memory.
        let is_needed =
            lookup.purges.count > 0 || lookup.began_ms < time_ms || lookup.version.is_some();
        let fetch = is_needed.then(|| self.fetches.get(held.slot)).flatten();
        let fetch = fetch.copied().unwrap_or_default();
        let is_purged = match lookup.is_purged_with_all {
            true => lookup.purges.count > fetch.purges_before,
            false => lookup.purges.have_named(lookup.url, fetch.purges_before),
        };
        if is_purged || time_ms.saturating_sub(held.last_ms) > lookup.inactive_ms {
            self.store.record(&Event { kind: Kind::Removed, ..lookup.event });
            return Err(Removed);
        }
        Ok(Some((held, fetch)))
    }

    /// `parent` gets what this cache cannot serve.
    #[inline(always)]
    pub fn serve(&mut self, lookup: &Lookup, parent: Option<&mut Self>) -> Answer {
        let found = match lookup.storing {
            Storing::Passed(_) => Ok(None),
            _ => self.find(lookup),
        };
        let copy = found.ok().flatten();
        let Plan { status, is_unchanged } = match copy {
            Some((held, fetch)) => Plan::with_copy(lookup, held, fetch),
            None => Plan::without_copy(lookup),
        };
        let mut origin = match (status, lookup.storing) {
            (CacheStatus::Hit, _) => Load::default(),
            _ if is_unchanged => Load::NOT_MODIFIED,
            (CacheStatus::Expired, Storing::NotCreated(_)) => Load::fetch(lookup.event.size_bytes),
            _ => Load::fetch(lookup.fetch_bytes),
        };
        let mut event = lookup.event;
        if let Some(parent) = parent {
            if status != CacheStatus::Hit || copy.is_none() {
                let upstream = parent.serve_child(lookup);
                origin = if status == CacheStatus::Hit { origin } else { upstream };
            }
            event.held_elsewhere = parent.store.cache.contains(event.key);
        }

        let is_stored = match lookup.storing {
            Storing::Stored => true,
            Storing::NotCreated(_) => status != CacheStatus::Miss,
            _ => status == CacheStatus::Hit,
        };
        let is_useless = lookup.is_never_fresh || lookup.given == Given::Miss;
        let served = match copy {
            _ if !is_stored => {
                self.store.record(&Event { kind: Kind::Reported(Outcome::Uncacheable), ..event })
            }
            Some((held, _)) if status == CacheStatus::Hit => self.store.hit(&event, held),
            Some(_) => self.store.refresh(&event, !is_unchanged),
            None if is_useless => self.store.record(&Event { kind: Kind::Refetch, ..event }),
            None => self.store.record(&event),
        };
        if served.decision != Decision::Bypass && (status != CacheStatus::Hit || copy.is_none()) {
            let was_refresh = status.found_expired();
            self.remember_fetch(lookup, was_refresh);
        }
        let was_absent = matches!(found, Ok(None)) && lookup.storing == Storing::Stored;
        Answer { status, origin, was_absent, served }
    }

    #[inline(never)]
    fn serve_child(&mut self, child: &Lookup) -> Load {
        let lookup = Lookup {
            event: Event { held_elsewhere: true, ..child.event },
            began_ms: child.event.time_ms,
            given: if child.given == Given::Miss { Given::Miss } else { Given::Nothing },
            ..*child
        };
        let Answer { status, origin, served, .. } = self.serve(&lookup, None);
        self.store.cache.count(status.is_hit(), served.size_bytes, served.fetch_ms);
        origin
    }

    fn remember_fetch(&mut self, lookup: &Lookup, was_refresh: bool) {
        let Some(held) = self.store.cache.find(lookup.event.key) else { return };
        let fetch = Fetch {
            ended_ms: lookup.event.time_ms,
            purges_before: lookup.purges.count,
            version: lookup.version.unwrap_or(0),
            was_refresh,
        };
        self.fetches.set(held.slot, fetch);
        // A later newcomer will get that victim's slot.
        self.fetches.prefetch(self.store.prefetcher.furthest());
    }
}

/// A copy had gone for a reason that was not the policy's.
#[derive(Clone, Copy)]
struct Removed;
