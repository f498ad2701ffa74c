//! A steered cache that loses to the proxy's own policy evicts as that would, until it is ahead again.

use evictd::proto::*;

use crate::support::{Run, http, service::*};

const OBJECTS: u64 = 500;

/// LFU clings to the keys that came first, so it misses what LRU hits.
fn drifting(n: u64) -> Event {
    access(format!("new{}", n / 8 + n * 7919 % 101), 1)
}

/// A third of these are never requested again, and push out of an LRU what the rest want.
fn scanned(n: u64) -> Event {
    access(if n.is_multiple_of(3) { format!("once{n}") } else { format!("old{}", n / 3 % 400) }, 1)
}

/// Returns the hit ratio of some requests.
fn send(cache: &Cache, event: fn(u64) -> Event, requests: std::ops::Range<u64>) -> f64 {
    let (before, events) = (cache.stats().hits, Vec::from_iter(requests.map(event)));
    cache.record_all(&events);
    (cache.stats().hits - before) as f64 / events.len() as f64
}

#[test]
fn it_steps_back_raises_the_alarm_and_returns() {
    let service = Service::start("");
    let shadows = Some(ShadowConfig { baseline_policy: "lru".into(), ..Default::default() });
    let cache = service.create("c", CacheConfig { shadows, ..config("lfu", OBJECTS) });
    let lru = service.create("lru", unshadowed("lru", OBJECTS));
    let alarm = || service.metric("evictd_client_alarm", "steering_loses").unwrap_or(0.0);
    let both = |event, requests: std::ops::Range<u64>| {
        [&cache, &lru].map(|cache| send(cache, event, requests.clone()))
    };

    both(|n| access(format!("old{}", n % OBJECTS), 1), 0..20_000);
    assert_eq!(alarm(), 0.0);
    let [own, baseline] = both(drifting, 0..1000);
    assert!(own < baseline / 2.0, "{own} {baseline}");

    both(drifting, 1000..10_000);
    assert_eq!((alarm(), cache.info().unwrap().stepped_back), (1.0, true));
    assert!(service.cli("cache stats --cache c").json()["stepped_back"] == true);
    assert!(http::get(service.metrics_port, "/").unwrap().1.contains("cost the origin more"));
    let [own, baseline] = both(drifting, 10_000..20_000);
    assert_eq!((own, alarm()), (baseline, 1.0));

    both(scanned, 0..60_000);
    assert_eq!((alarm(), cache.info().unwrap().stepped_back), (0.0, false));
    let [own, baseline] = both(scanned, 60_000..70_000);
    assert!(own > baseline + 0.2, "{own} {baseline}");
}
