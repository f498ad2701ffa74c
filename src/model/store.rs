//! Which copies a simulated proxy holds.

use serde::{Deserialize, Serialize};

use crate::{
    cache::{
        Cache, Config, Decision, Event, Held, Kind, Outcome, Served, VictimPrefetcher, Victims,
    },
    policy::Choice,
};

#[derive(Serialize, Deserialize)]
#[serde(from = "Cache")]
pub struct Store {
    pub cache: Cache,
    /// nginx counts uses on its own LRU list. Under another policy, this stands for that list.
    #[serde(skip)]
    gate: Option<Box<Cache>>,
    #[serde(skip)]
    pub(super) prefetcher: VictimPrefetcher,
}

impl From<Cache> for Store {
    /// A store under the proxy's own policy. One that counts uses does so whether or not it is full.
    fn from(mut cache: Cache) -> Self {
        if cache.config().policy.counts_uses() {
            cache.always_ask_policy();
        }
        Self { cache, gate: None, prefetcher: VictimPrefetcher::default() }
    }
}

impl Store {
    /// A store under any policy, in a proxy that stores an object only after `min_uses` requests.
    pub fn new(config: Config, min_uses: u32) -> Self {
        let counting = |config: Config| {
            Self::from(Cache::new(Config { policy: Choice::lru_with_min_uses(min_uses), ..config }))
        };
        if config.policy.is_lru() {
            return counting(config);
        }
        let gate =
            (min_uses > 1).then(|| counting(Config { groups: Vec::new(), ..config.clone() }));
        Self {
            cache: Cache::new(config),
            gate: gate.map(|gate| Box::new(gate.cache)),
            prefetcher: VictimPrefetcher::default(),
        }
    }

    /// An expired copy is found only in a proxy that keeps those.
    #[inline]
    pub fn find(&self, key: &[u8], now_ms: u64) -> Option<Held> {
        self.cache.find(key).filter(|held| now_ms < held.expires_ms || self.cache.keeps_expired())
    }

    /// Applies an event, and stores its object if it is an access that the proxy would store.
    #[inline]
    pub fn record(&mut self, event: &Event) -> Served {
        let victims = &mut Victims::discarded();
        if let Some(gate) = &mut self.gate
            && matches!(event.kind, Kind::Access | Kind::Refetch)
            && gate.record(&Event::access(event.key, event.size_bytes), victims).decision
                == Decision::Bypass
            && !self.cache.contains(event.key)
        {
            return self
                .cache
                .record(&Event { kind: Kind::Reported(Outcome::Uncacheable), ..*event }, victims);
        }
        self.prefetcher.advance(&self.cache);
        self.cache.record(event, victims)
    }

    #[inline]
    pub fn hit(&mut self, event: &Event, held: Held) -> Served {
        match self.gate {
            Some(_) => self.record(event),
            None => self.cache.record_held(event, held, &mut Victims::discarded()),
        }
    }

    /// Starts a held copy's life anew. It keeps its standing with the policy.
    pub fn refresh(&mut self, event: &Event, has_fetched_body: bool) -> Served {
        self.cache.renew(event);
        self.record(&Event {
            kind: if has_fetched_body { Kind::Refetch } else { Kind::Access },
            ..*event
        })
    }

    /// Serves a request that a real proxy has turned into an event. Returns whether it missed.
    pub fn misses(&mut self, event: &Event) -> bool {
        let has_expired = self
            .find(event.key, event.time_ms)
            .is_some_and(|held| held.expires_ms <= event.time_ms);
        let served = if has_expired { self.refresh(event, true) } else { self.record(event) };
        served.decision != Decision::Hit
    }
}
