//! nginx's `proxy_cache_min_uses`, in front of any policy.

use crate::{
    cache::{Cache, Config, Event, Kind, Outcome, Victims},
    policy::Choice,
};

/// nginx counts a key's requests on its LRU list, and forgets the count when the key falls off the end.
pub struct MinUses {
    min_uses: u32,
    /// A key with too few uses takes one byte here.
    list: Cache,
}

impl MinUses {
    pub fn new(min_uses: u32, capacity_bytes: u64) -> Self {
        Self { min_uses, list: Cache::new(Config::new(capacity_bytes, Choice::lru())) }
    }

    /// The request, made uncacheable if `cache` lacks its object and may not store it yet.
    pub fn apply<'a>(&mut self, event: &Event<'a>, cache: &Cache) -> Event<'a> {
        if matches!(event.kind, Kind::Reported(_)) {
            return *event;
        }
        let may_store = self.list.requests_for(event.key).saturating_add(1) >= self.min_uses;
        let space = if may_store { cache.config().charge(event.size_bytes) } else { 1 };
        self.list.record(&Event::access(event.key, space), &mut Victims::discarded());
        match may_store || cache.contains(event.key) {
            true => *event,
            false => Event { kind: Kind::Reported(Outcome::Uncacheable), ..*event },
        }
    }
}
