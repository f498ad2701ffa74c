//! What the causes of misses add to the service's work.

use evictd::internals::*;

use crate::{config, heading, seconds, size_of, skewed, url};

const BATCH: u64 = 1000;
const REQUESTS: u64 = 1_500_000;
const REQUESTS_A_SECOND: u64 = 10_000;

/// A cache with its usual shadows, as the service runs it, but for decoding and the network.
struct Served {
    cache: Cache,
    shadows: Option<Shadows>,
    misses: Option<Misses>,
    seconds: f64,
}

impl Served {
    fn record(&mut self, events: &[Event]) {
        let Self { cache, shadows, misses, .. } = self;
        self.seconds += seconds(|| {
            if let Some(misses) = misses {
                misses.begin_batch(events, cache, events[0].time_ms, u64::MAX);
            }
            cache.record_all(events, &mut Victims::within(4 << 20), |event, served, cache| {
                if let Some(shadows) = shadows {
                    shadows.observe(event, served, cache.now_ms());
                }
                if let Some(misses) = misses {
                    let cause = misses.diagnose(event, served, cache);
                    misses.count(event, served, cause);
                }
            });
            if let Some(misses) = misses {
                misses.end_batch(cache);
            }
        });
    }
}

pub fn cost(_: &str) {
    heading("Residents | Events | Shadows | Misses | ns per request without | With | Added");
    for (residents, is_reported, has_shadows) in [10_000, 300_000]
        .into_iter()
        .flat_map(|n| [(n, false, true), (n, true, true), (n, false, false)])
    {
        let config = config("learned", residents * 8704, Objective::Balanced);
        let mut pair = [false, true].map(|has_causes| Served {
            cache: Cache::new(config.clone()),
            shadows: has_shadows.then(|| Shadows::new(&config, &ShadowConfig::default())),
            misses: has_causes.then(Misses::default),
            seconds: 0.0,
        });
        for batch in 0..REQUESTS / BATCH {
            let objects = (batch * BATCH..(batch + 1) * BATCH).map(|n| skewed(n, 8 * residents).0);
            let keys: Vec<_> = objects.map(|object| (url(object), size_of(object))).collect();
            let time_ms = 1 + batch * BATCH * 1000 / REQUESTS_A_SECOND;
            let mut events = Vec::new();
            for (key, size_bytes) in &keys {
                let access = Event { time_ms, ..Event::access(key, *size_bytes) };
                let kinds: &[Kind] = match is_reported {
                    false => &[Kind::Access],
                    true if pair[0].cache.contains(key) => &[Kind::Reported(Outcome::Hit)],
                    true => &[Kind::Reported(Outcome::Miss), Kind::Stored],
                };
                events.extend(kinds.iter().map(|&kind| Event { kind, ..access }));
            }
            for turn in 0..2 {
                pair[(batch as usize + turn) % 2].record(&events);
            }
        }
        let [without, with] = pair.each_ref().map(|own| own.seconds * 1e9 / REQUESTS as f64);
        println!(
            "| {residents} | {} | {} | {:.0}% | {without:.0} | {with:.0} | {:.1}% |",
            if is_reported { "a proxy's" } else { "accesses" },
            if has_shadows { "on" } else { "off" },
            100.0 * (1.0 - pair[0].cache.stats().lifetime.hit_ratio()),
            100.0 * (with / without - 1.0),
        );
    }
}
