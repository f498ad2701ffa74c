//! What cannot be kept is inferred from hits and misses, and eviction is not mistaken for it.

use std::collections::HashMap;

use evictd::internals::*;

use crate::support::{Run, evictd};

const CAPACITY: u64 = 24 << 20;

fn proxy(
    policy: &str,
    capacity_bytes: u64,
    life_ms: fn(u64) -> u64,
) -> (tempfile::NamedTempFile, f64) {
    proxy_at(Workload::default().requests_per_second, policy, capacity_bytes, life_ms)
}

/// A proxy that takes no account of expiry until an object is requested. `life_ms` is 0 for `no-store`.
/// Returns its log, which says only hit or miss, and its hit ratio.
fn proxy_at(
    requests_per_second: f64,
    policy: &str,
    capacity_bytes: u64,
    life_ms: fn(u64) -> u64,
) -> (tempfile::NamedTempFile, f64) {
    let (mut cache, mut fetched) =
        (Cache::new(Config::new(capacity_bytes, policy.parse().unwrap())), HashMap::new());
    let mut log = String::from("time_ms,key,size,cache_status\n");
    let mut serve = |event: Event| {
        // An object that no cache here could hold would rightly be taken for one that is never kept.
        let event = Event { size_bytes: event.size_bytes.min(200_000), ..event };
        let (name, now_ms) = (xxhash_rust::xxh3::xxh3_64(event.key), event.time_ms);
        let kind = match fetched.get(&name) {
            _ if life_ms(name) == 0 => Kind::Reported(Outcome::Uncacheable),
            Some(at_ms) if now_ms - at_ms > life_ms(name) => Kind::Refetch,
            _ => Kind::Access,
        };
        let is_hit = cache.record(&Event { kind, ..event }, &mut Victims::discarded()).decision
            == Decision::Hit;
        if !is_hit {
            fetched.insert(name, now_ms);
        }
        log += &format!(
            "{now_ms},{name},{},{}\n",
            event.size_bytes,
            if is_hit { "HIT" } else { "MISS" }
        );
        true
    };
    Workload { requests: 60_000, objects: 8000, requests_per_second, ..Workload::default() }
        .read(&mut serve)
        .unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    (file, cache.stats().lifetime.hit_ratio())
}

fn simulated(log: &tempfile::NamedTempFile, capacity_bytes: u64, assume_cacheable: bool) -> f64 {
    let flag = if assume_cacheable { "--assume-cacheable" } else { "" };
    let mut command = evictd(&format!("simulate --policy lru --capacity {capacity_bytes} {flag}"));
    command.arg(log.path()).json()[0]["hit_ratio"].as_f64().unwrap()
}

fn mixed(name: u64) -> u64 {
    [0, 60_000, u64::MAX, u64::MAX, u64::MAX][(name % 5) as usize]
}

#[test]
fn a_mix_is_predicted_at_the_proxys_size_and_at_others() {
    let (log, scored) = proxy("lru", CAPACITY, mixed);
    let naive = simulated(&log, CAPACITY, true);
    // This is a property of the log and not of the inference: ignoring lifetimes must be far off.
    assert!(naive > scored + 0.08, "{naive} against {scored}");
    for capacity_bytes in [CAPACITY, CAPACITY / 4, 16 * CAPACITY] {
        let (predicted, real) =
            (simulated(&log, capacity_bytes, false), proxy("lru", capacity_bytes, mixed).1);
        assert!((predicted - real).abs() < 0.015, "{predicted} against {real} in {capacity_bytes}");
    }
}

#[test]
fn a_reply_that_is_never_kept_takes_no_room_in_the_baseline() {
    // In a log of a few seconds, no-store is hard to tell from a short lifetime.
    for requests_per_second in [10.0, 10_000.0] {
        let life_ms = |name| if name % 5 == 0 { 0 } else { u64::MAX };
        let (log, scored) = proxy_at(requests_per_second, "lru", CAPACITY, life_ms);
        let predicted = simulated(&log, CAPACITY, false);
        assert!((predicted - scored).abs() < 0.01, "{predicted} against {scored}");
    }
}

#[test]
fn eviction_by_any_policy_is_not_taken_for_expiry() {
    // Each row ends with the most hit ratio that may be lost. GDSF evicts a large object right after each
    // fetch, so its log is the same as if the reply had been no-store, and no inference can tell the two apart.
    for (policy, capacity_bytes, allowed) in [
        ("lru", CAPACITY, 0.005),
        ("lru", CAPACITY / 16, 0.005),
        ("gdsf:admit=always", CAPACITY / 4, 0.025),
        ("lfuda", CAPACITY / 4, 0.005),
        ("fifo", CAPACITY, 0.005),
    ] {
        let (log, _) = proxy(policy, capacity_bytes, |_| u64::MAX);
        let lost = simulated(&log, 1 << 40, true) - simulated(&log, 1 << 40, false);
        assert!(lost < allowed, "{policy} in {capacity_bytes}: {lost}");
    }
}

#[test]
fn shadows_promise_nothing_where_every_reply_changes() {
    let config = Config::new(1 << 30, "lru".parse().unwrap());
    let (mut shadows, mut cache) =
        (Shadows::new(&config, &ShadowConfig::default()), Cache::new(config));
    for n in 0..2000u64 {
        let key = (n % 50).to_le_bytes();
        for kind in [Kind::Reported(Outcome::Miss), Kind::Stored] {
            let event = Event { kind, time_ms: n + 1, ..Event::access(&key, 100) };
            shadows.observe(&event, cache.record(&event, &mut Victims::discarded()), n + 1);
        }
    }
    assert!(
        shadows.compare(Window::Lifetime).scores.iter().all(|(_, score)| score.hit_ratio == 0.0)
    );
    assert_eq!(shadows.curve(Window::Lifetime).ceiling.estimate.hit_ratio, 0.0);
}
