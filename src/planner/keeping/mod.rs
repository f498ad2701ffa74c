//! What a proxy could not or would not keep, and for how long, inferred from its hits and misses.
//!
//! A miss on a key that was requested before has one of three causes: the reply cannot be kept, it has
//! expired, or it was evicted. Only the last would change with the cache's size or policy. [`History`]
//! gathers the evidence, and `fit` weighs the causes against each other.

mod fit;
mod scales;

use foldhash::HashMap;

use crate::{
    base::fingerprint,
    cache::{Counters, Event, Kind, Outcome},
    policy::Url,
    trace::{CacheStatus, Caching},
};
use scales::{ALWAYS_STALE, ENDLESS, EvictionBucket, LifetimeStep, NEVER_STORED};

/// Beyond this many, further keys are taken to be cacheable.
const MAX_KEYS: usize = 14_000_000;
/// Proxies count lifetimes in whole seconds.
const SLACK_MS: u64 = 2000;
/// A stated lifetime is believed unless this share of the requests beyond it were hits.
const MAX_LATE_HITS: f64 = 0.05;
/// The number of a key that is not followed.
pub const NO_KEY: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Key {
    /// When it was last fetched, or else first seen.
    fetched_ms: u64,
    /// The bytes that the proxy had fetched by this key's last request.
    traffic: u64,
    /// A hash that is the same for keys which the proxy is likely to treat alike.
    class: u32,
    /// The lifetime from its `Cache-Control`, or `u32::MAX`.
    stated_s: u32,
    /// Seeds the draw of its lifetime, where the log leaves that open.
    seed: u16,
    size: u8,
    /// The shortest lifetime that its hits allow.
    at_least: LifetimeStep,
    /// Its hits since it was last fetched.
    run: u8,
    /// It was there before the log began, so its age is unknown.
    is_older: bool,
    has_late_hit: bool,
    /// Some request for it could have left a copy.
    was_cacheable: bool,
}

/// A request for a key that was requested before.
#[derive(Clone, Copy)]
struct Repeat {
    key: u32,
    bucket: EvictionBucket,
    /// The shortest lifetime that would have covered it.
    age: LifetimeStep,
    cache_status: CacheStatus,
}

/// What the proxy itself scored.
#[derive(Debug, Clone, Copy, Default)]
pub struct Logged {
    pub counters: Counters,
    /// With each key's first request as a miss, as it is in a cache that starts empty.
    pub from_empty: Counters,
}

#[derive(Default)]
pub struct History {
    numbers: HashMap<u64, u32>,
    keys: Vec<Key>,
    repeats: Vec<Repeat>,
    traffic: u64,
    /// By stated lifetime, the requests beyond it and the hits among them.
    late: HashMap<u32, (u64, u64)>,
    pub logged: Logged,
}

/// How long each key is of use once fetched.
#[derive(Default)]
pub struct Lifetimes {
    /// In milliseconds. 0 is for ever, and the two highest values stand for never stored and never fresh.
    by_key: Vec<u32>,
    /// The log has hits, so that misses could be told apart.
    pub is_inferred: bool,
}

const NEVER_KEPT: u32 = u32::MAX;
const NEVER_FRESH: u32 = u32::MAX - 1;

/// How long a key is of use once fetched.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lifetime {
    Endless,
    Ms(u32),
    NeverKept,
    /// It is stored, but no later request can use it.
    NeverFresh,
}

/// The lowest bit says whether the key has a query.
fn class_of(event: &Event, caching: Caching) -> u32 {
    let url = Url::new(event.key);
    let top = url.directory().split(|&byte| byte == b'/').nth(1).unwrap_or_default();
    let parts = [url.host, top, url.extension(), event.content_type.as_bytes()];
    let start =
        u64::from(caching.lifetime_s.unwrap_or(u32::MAX)) << 1 | u64::from(caching.sets_cookie);
    let hash = parts.iter().fold(start, |hash, part| hash.rotate_left(17) ^ fingerprint(part));
    (hash as u32) << 1 | u32::from(url.has_query)
}

impl History {
    /// Looks up keys that are coming, in a loop so short that its waits for memory overlap.
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        for hash in hashes {
            self.numbers
                .get(&hash)
                .inspect(|&&number| _ = std::hint::black_box(self.keys[number as usize].traffic));
        }
    }

    /// Returns the key's number. Keys are numbered from 0, in the order of their first requests.
    pub fn observe(&mut self, hash: u64, event: &Event, caching: Caching) -> u32 {
        let (is_hit, now_ms) = (caching.is_hit(), event.time_ms);
        let number = self.number(hash, event, caching);
        let key = self.keys.get_mut(number as usize);
        let is_known = key.as_ref().is_some_and(|key| key.was_cacheable);
        if caching.cache_status.is_some() {
            self.logged.counters.count(is_hit, event.size_bytes, event.fetch_ms);
            self.logged.from_empty.count(is_hit && is_known, event.size_bytes, event.fetch_ms);
        }
        let (Some(key), Kind::Access | Kind::Refetch) = (key, caching.kind()) else {
            return number;
        };
        if !is_known {
            (key.fetched_ms, key.is_older, key.was_cacheable) = (now_ms, is_hit, true);
        }
        let cache_status = if is_hit {
            CacheStatus::Hit
        } else {
            caching.cache_status.unwrap_or(CacheStatus::Miss)
        };
        let before = self.traffic;
        self.traffic = self.traffic.wrapping_add(if is_hit { 0 } else { event.size_bytes });
        let age_ms = now_ms.saturating_sub(key.fetched_ms);
        // A miss says nothing if it began before the last fetch had ended.
        let is_telling = is_hit || !key.is_older && age_ms + 2 >= event.fetch_ms.into();
        if is_known
            && caching.cache_status.is_some()
            && cache_status != CacheStatus::Reloaded
            && is_telling
        {
            let bucket = EvictionBucket::new(before.wrapping_sub(key.traffic), key.size, key.run);
            self.repeats.push(Repeat {
                key: number,
                bucket,
                age: scales::lifetime(age_ms),
                cache_status,
            });
            if key.stated_s < u32::MAX && age_ms > 1000 * u64::from(key.stated_s) + SLACK_MS {
                let (requests, hits) = self.late.entry(key.stated_s).or_default();
                (*requests, *hits, key.has_late_hit) =
                    (*requests + 1, *hits + u64::from(is_hit), key.has_late_hit || is_hit);
            }
        }
        match cache_status {
            CacheStatus::Hit => key.at_least = key.at_least.max(scales::lifetime(age_ms)),
            CacheStatus::Expired => key.at_least = key.at_least.max(ALWAYS_STALE),
            _ => {}
        }
        if !is_hit {
            (key.fetched_ms, key.is_older) = (now_ms, false);
        }
        key.run = if is_hit { key.run.saturating_add(1) } else { 0 };
        (key.traffic, key.stated_s) = (self.traffic, caching.lifetime_s.unwrap_or(key.stated_s));
        number
    }

    fn number(&mut self, hash: u64, event: &Event, caching: Caching) -> u32 {
        if self.keys.len() == MAX_KEYS {
            return self.numbers.get(&hash).copied().unwrap_or(NO_KEY);
        }
        *self.numbers.entry(hash).or_insert_with(|| {
            self.keys.push(Key {
                fetched_ms: 0,
                traffic: 0,
                class: class_of(event, caching),
                stated_s: u32::MAX,
                seed: (hash >> 48) as u16,
                size: scales::size(event.size_bytes),
                at_least: NEVER_STORED,
                run: 0,
                is_older: false,
                has_late_hit: false,
                was_cacheable: false,
            });
            self.keys.len() as u32 - 1
        })
    }

    pub fn lifetimes(self) -> Lifetimes {
        let Self { keys, repeats, late, numbers, .. } = self;
        drop(numbers);
        let is_inferred = repeats.iter().any(|repeat| repeat.cache_status != CacheStatus::Miss);
        let inferred =
            if is_inferred { fit::lifetimes(&keys, repeats) } else { vec![ENDLESS; keys.len()] };
        let is_believed = |stated_s| {
            late.get(&stated_s)
                .is_none_or(|&(requests, hits)| hits as f64 <= MAX_LATE_HITS * requests as f64)
        };
        let lifetime = |(key, lifetime): (&Key, LifetimeStep)| {
            let stated_ms = (!key.has_late_hit && is_believed(key.stated_s))
                .then(|| key.stated_s.checked_mul(1000))
                .flatten();
            match (lifetime, stated_ms) {
                (NEVER_STORED, _) => NEVER_KEPT,
                (ALWAYS_STALE, _) => NEVER_FRESH,
                (_, Some(0)) if key.at_least <= ALWAYS_STALE => NEVER_FRESH,
                (_, Some(stated_ms @ 1..)) => stated_ms,
                (ENDLESS, _) => 0,
                (lifetime, _) => scales::lifetime_ms(lifetime),
            }
        };
        Lifetimes { by_key: keys.iter().zip(inferred).map(lifetime).collect(), is_inferred }
    }
}

impl Lifetimes {
    #[inline]
    pub fn of(&self, key: u32) -> Lifetime {
        match self.by_key.get(key as usize).copied().unwrap_or(0) {
            0 => Lifetime::Endless,
            NEVER_KEPT => Lifetime::NeverKept,
            NEVER_FRESH => Lifetime::NeverFresh,
            lifetime_ms => Lifetime::Ms(lifetime_ms),
        }
    }

    /// Gives a request its key's inferred lifetime, so that a cache of any size can be simulated.
    #[inline]
    pub fn apply(&self, key: u32, event: &mut Event) {
        match self.of(key) {
            _ if matches!(event.kind, Kind::Reported(_)) => {}
            Lifetime::Endless => {}
            Lifetime::NeverKept => event.kind = Kind::Reported(Outcome::Uncacheable),
            Lifetime::NeverFresh => event.kind = Kind::Refetch,
            // When it expires depends on when this cache fetched it.
            Lifetime::Ms(lifetime_ms) => {
                (event.kind, event.ttl_ms) = (Kind::Access, lifetime_ms.into())
            }
        }
    }
}
