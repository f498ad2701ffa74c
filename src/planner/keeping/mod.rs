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
    trace::{Noted, Verdict},
};
use scales::{ENDLESS, Life, Occasion, UNKEPT, USELESS};

/// Beyond this many, further keys are taken to be cacheable.
const MOST_KEYS: usize = 14_000_000;
/// Proxies count lifetimes in whole seconds.
const SLACK_MS: u64 = 2000;
/// A stated lifetime is believed unless this share of the requests beyond it were hits.
const MOST_LATE_HITS: f64 = 0.05;
/// The number of a key that is not followed.
pub const NO_KEY: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Key {
    /// When it was last fetched, or else first seen.
    fetched_ms: u64,
    /// The bytes that the proxy had fetched by this key's last request.
    traffic: u64,
    /// Stands for the keys that are likely to be treated alike.
    class: u32,
    /// From its `Cache-Control`, or `u32::MAX`.
    stated_s: u32,
    /// Seeds the draw of its life, where the log leaves that open.
    luck: u16,
    size: u8,
    /// The shortest life that its hits allow.
    at_least: Life,
    /// Its hits since it was last fetched.
    run: u8,
    /// It was there before the log began, so its age is unknown.
    is_older: bool,
    has_late_hit: bool,
}

/// A request for a key that was requested before.
#[derive(Clone, Copy)]
struct Repeat {
    key: u32,
    occasion: Occasion,
    /// The shortest life that would have covered it.
    age: Life,
    verdict: Verdict,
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
pub struct Lives {
    /// In milliseconds. 0 is for ever, and the two highest values are marks.
    by_key: Vec<u32>,
    /// The log has hits, so that misses could be told apart.
    pub is_inferred: bool,
}

const NEVER_KEPT: u32 = u32::MAX;
const NEVER_FRESH: u32 = u32::MAX - 1;

fn class_of(event: &Event, noted: Noted) -> u32 {
    let url = Url::new(event.key);
    let top = url.directory().split(|&byte| byte == b'/').nth(1).unwrap_or_default();
    let parts = [url.host, top, url.extension(), event.content_type.as_bytes()];
    let start = u64::from(noted.lifetime_s.unwrap_or(u32::MAX)) << 1 | u64::from(url.has_query);
    parts.iter().fold(start, |hash, part| hash.rotate_left(17) ^ fingerprint(part)) as u32
}

impl History {
    /// Looks up keys that are coming, in a loop so short that its waits for memory overlap.
    pub fn warm(&self, hashes: impl Iterator<Item = u64>) {
        for hash in hashes {
            self.numbers
                .get(&hash)
                .inspect(|&&number| _ = std::hint::black_box(self.keys[number as usize].traffic));
        }
    }

    /// Returns the key's number.
    pub fn observe(&mut self, hash: u64, event: &Event, noted: Noted) -> u32 {
        let (is_hit, now_ms) = (noted.verdict == Some(Verdict::Hit), event.time_ms);
        let known = self.numbers.get(&hash).copied();
        if noted.verdict.is_some() {
            self.logged.counters.count(is_hit, event.size_bytes, event.fetch_ms);
            self.logged.from_empty.count(
                is_hit && known.is_some(),
                event.size_bytes,
                event.fetch_ms,
            );
        }
        if noted.kind() == Kind::Reported(Outcome::Uncacheable)
            || known.is_none() && self.keys.len() == MOST_KEYS
        {
            return NO_KEY;
        }
        let (verdict, before) = (noted.verdict.unwrap_or(Verdict::Miss), self.traffic);
        self.traffic = self.traffic.wrapping_add(if is_hit { 0 } else { event.size_bytes });
        let number = known.unwrap_or(self.keys.len() as u32);
        if known.is_none() {
            self.numbers.insert(hash, number);
            let (class, size, luck) =
                (class_of(event, noted), scales::size(event.size_bytes), (hash >> 48) as u16);
            self.keys.push(Key {
                fetched_ms: now_ms,
                traffic: 0,
                class,
                stated_s: u32::MAX,
                luck,
                size,
                at_least: UNKEPT,
                run: 0,
                is_older: is_hit,
                has_late_hit: false,
            });
        }
        let key = &mut self.keys[number as usize];
        let age_ms = now_ms.saturating_sub(key.fetched_ms);
        // A miss says nothing if it began before the last fetch had ended.
        let is_telling = is_hit || !key.is_older && age_ms + 2 >= event.fetch_ms.into();
        if known.is_some() && noted.verdict.is_some() && is_telling {
            let occasion = Occasion::new(before.wrapping_sub(key.traffic), key.size, key.run);
            self.repeats.push(Repeat { key: number, occasion, age: scales::life(age_ms), verdict });
            if key.stated_s < u32::MAX && age_ms > 1000 * u64::from(key.stated_s) + SLACK_MS {
                let (requests, hits) = self.late.entry(key.stated_s).or_default();
                (*requests, *hits, key.has_late_hit) =
                    (*requests + 1, *hits + u64::from(is_hit), key.has_late_hit || is_hit);
            }
        }
        match verdict {
            Verdict::Hit => key.at_least = key.at_least.max(scales::life(age_ms)),
            Verdict::Expired => key.at_least = key.at_least.max(USELESS),
            _ => {}
        }
        if !is_hit {
            (key.fetched_ms, key.is_older) = (now_ms, false);
        }
        key.run = if is_hit { key.run.saturating_add(1) } else { 0 };
        (key.traffic, key.stated_s) = (self.traffic, noted.lifetime_s.unwrap_or(key.stated_s));
        number
    }

    pub fn lives(self) -> Lives {
        let Self { keys, repeats, late, numbers, .. } = self;
        drop(numbers);
        let is_inferred = repeats.iter().any(|repeat| repeat.verdict != Verdict::Miss);
        let inferred =
            if is_inferred { fit::lives(&keys, repeats) } else { vec![ENDLESS; keys.len()] };
        let is_believed = |stated_s| {
            late.get(&stated_s)
                .is_none_or(|&(requests, hits)| hits as f64 <= MOST_LATE_HITS * requests as f64)
        };
        let life = |(key, life): (&Key, Life)| {
            let stated_ms = (!key.has_late_hit && is_believed(key.stated_s))
                .then(|| key.stated_s.checked_mul(1000))
                .flatten();
            match (life, stated_ms) {
                (UNKEPT, _) => NEVER_KEPT,
                (USELESS, _) => NEVER_FRESH,
                (_, Some(0)) if key.at_least <= USELESS => NEVER_FRESH,
                (_, Some(stated_ms @ 1..)) => stated_ms,
                (ENDLESS, _) => 0,
                (life, _) => scales::life_ms(life),
            }
        };
        Lives { by_key: keys.iter().zip(inferred).map(life).collect(), is_inferred }
    }
}

impl Lives {
    /// Whether any key's life has an end.
    pub fn has_ends(&self) -> bool {
        self.by_key.iter().any(|life| (1..NEVER_FRESH).contains(life))
    }

    /// The request as any cache would have met it.
    #[inline]
    pub fn apply(&self, key: u32, event: &mut Event) {
        match self.by_key.get(key as usize).copied().unwrap_or(0) {
            0 => {}
            NEVER_KEPT => event.kind = Kind::Reported(Outcome::Uncacheable),
            NEVER_FRESH => event.kind = Kind::Refetch,
            // When it expires depends on when this cache fetched it.
            life_ms => (event.kind, event.ttl_ms) = (Kind::Access, life_ms.into()),
        }
    }
}
