//! The causes of a live cache's misses.

use evictd::proto::*;
use serde_json::{Value, json};

use crate::{
    about,
    support::{Run, service::*},
    workload,
};

const MINUTE_MS: u64 = 60_000;

fn reported(key: &str, outcome: Outcome) -> Event {
    Event { outcome: outcome.into(), ..access(key, 10) }
}

fn of_kind(key: &str, kind: Kind) -> Event {
    Event { kind: kind.into(), ..access(key, 10) }
}

fn causes(misses: &Value) -> Value {
    let pair = |own: &Value| (own["cause"].as_str().unwrap().to_owned(), own["fetches"].clone());
    misses["causes"].as_array().unwrap().iter().map(pair).collect()
}

#[test]
fn each_miss_that_the_service_decides_has_its_cause() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 30));
    let start_ms = wall_ms() - 30_000;
    let at = |second: u64, event: Event| Event { time_unix_ms: start_ms + 1000 * second, ..event };
    let events = [
        at(0, Event { ttl_ms: 5000, ..access("/brief", 10) }),
        at(0, access("/a", 10)),
        at(0, access("/b", 10)),
        at(9, access("/brief", 10)),
        at(9, access("/c", 10)),
        at(9, access("/a", 10)),
        at(9, of_kind("/c", Kind::Removed)),
        at(9, access("/c", 10)),
        at(9, access("/huge", 99)),
    ];
    cache.record(events).unwrap();
    let misses = service.cli("cache misses --cache c").json();
    assert_eq!(
        causes(&misses),
        json!({"first_request": 4, "expired": 1, "evicted": 1, "purged": 1, "too_large": 1})
    );
    assert_eq!(service.metric("evictd_misses_total", "first_request"), Some(4.0));
    assert_eq!(service.metric("evictd_missed_bytes_total", ""), Some(169.0));
    let explained = service.cli("cache explain --cache c /b").json();
    assert_eq!(
        (&explained["left_because"], explained["since_unix_ms"].as_u64()),
        (&json!("evicted"), Some((start_ms + 9000) / 1000 * 1000))
    );
}

#[test]
fn a_store_may_be_reported_before_or_after_its_request_and_its_line() {
    let service = Service::start("");
    let cache = service
        .create("c", CacheConfig { eviction: Eviction::OnRequest.into(), ..config("lru", 1000) });
    let apart = |key| Event { logged_apart: true, ..reported(key, Outcome::Miss) };
    let logged = |key| Event { kind: Kind::Logged.into(), ..reported(key, Outcome::Miss) };
    let (stored, removed) = (|key| of_kind(key, Kind::Stored), |key| of_kind(key, Kind::Removed));
    let missed = |key| reported(key, Outcome::Miss);
    let events = [
        vec![missed("/a"), stored("/a"), missed("/a"), removed("/a"), stored("/a"), missed("/a")],
        vec![
            apart("/b"),
            stored("/b"),
            removed("/b"),
            logged("/b"),
            apart("/b"),
            stored("/b"),
            logged("/b"),
        ],
        vec![
            reported("/c", Outcome::Uncacheable),
            Event { cause: Cause::Expired.into(), ..missed("/b") },
        ],
        vec![Event { cause: Cause::Revalidated.into(), ..reported("/b", Outcome::Hit) }],
    ];
    cache.record(events.concat()).unwrap();
    let misses = service.cli("cache misses --cache c").json();
    assert_eq!(
        causes(&misses),
        json!({"first_request": 2, "concurrent": 1, "evicted": 2, "uncacheable": 1, "expired": 1})
    );
    let stats = cache.stats();
    assert_eq!(
        (&misses["misses"], &misses["revalidations"]),
        (&json!(stats.requests - stats.hits), &json!(1))
    );
}

#[test]
fn a_rise_is_named_first_and_the_history_survives_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("--data-dir {}", folder.path().display());
    let mut service = Service::start(&arguments);
    let cache = service.create("c", config("lru", 1 << 30));
    let now_ms = wall_ms();
    // Each minute of 20 hours has one new image and nine hits. In the last half minute, a path turns private.
    let usual = (0..12_000).map(|n| Event {
        time_unix_ms: now_ms - 1200 * MINUTE_MS + n * 6000,
        ..access(format!("https://shop.example/img/{}", n / 10), 10)
    });
    let private = (0..40).map(|n| Event {
        time_unix_ms: now_ms - 5000,
        ..reported(&format!("https://api.example/cart/{n}?user=secret"), Outcome::Uncacheable)
    });
    cache.record_all(&usual.chain(private).collect::<Vec<_>>());
    assert!(service.process.terminate().success());

    let service = Service::start(&arguments);
    let hour = service.cli("cache misses --cache c").json();
    assert_eq!(
        (&hour["rise"]["cause"], &hour["rise"]["path"]),
        (&json!("uncacheable"), &json!("/cart/"))
    );
    assert_eq!(
        (&hour["causes"][0]["cause"], &hour["causes"][0]["previous_fetches"]),
        (&json!("first_request"), &json!(60))
    );
    assert_eq!(
        hour["hosts"][1],
        json!({"host": "api.example", "cause": "uncacheable", "fetches": 40, "bytes": 400})
    );
    let day = service.cli("cache misses --cache c --since 24h").json();
    assert_eq!(
        day["paths"][0],
        json!({"path": "/img/", "cause": "first_request", "fetches": 1200, "bytes": 12_000})
    );
    let table = service.cli("cache misses --cache c").succeeds();
    assert!(
        table.starts_with("Just now, uncacheable has risen") && !table.contains("secret"),
        "{table}"
    );
    assert!(service.cli("cache misses --cache c --since 2d").fails().contains("24h"));
    let metrics = crate::support::http::get(service.metrics_port, "/metrics").unwrap().1;
    assert!(!metrics.contains("/cart") && !metrics.contains("api.example"));
}

#[test]
fn a_million_paths_take_no_more_memory_and_the_heavy_one_still_shows() {
    let service = Service::start("");
    let cache = service.create("c", unshadowed("lru", 1000));
    let path = |n: u64| {
        if n.is_multiple_of(5) {
            format!("/search?q={n:07}")
        } else {
            format!("/{n:07}/page/{n:07}")
        }
    };
    let send = |numbers: std::ops::Range<u64>| {
        cache.record_all(&numbers.map(|n| access(path(n), 10)).collect::<Vec<_>>());
        cache.info().unwrap().tracked_memory_bytes
    };
    let (early, late) = (send(0..200_000), send(200_000..1_250_000));
    assert!(late < early + early / 20 && late < 2 << 20, "{early} and then {late}");
    let misses = call(cache.decisions().get_misses(about!(cache, GetMissesRequest {}))).unwrap();
    let search = misses.paths.iter().find(|own| own.name == "/search").unwrap();
    assert!(search.fetches.abs_diff(250_000) < 25_000, "{search:?}");
}

#[test]
fn a_fleet_is_told_about_what_hashing_saves_it() {
    let service = Service::start("");
    let events = workload(40_000);
    let fetches = |fleet: &str, member_of: &dyn Fn(usize, &Event) -> u64| {
        let config = CacheConfig { fleet: fleet.into(), ..unshadowed("lru", 4 << 20) };
        let members: Vec<_> =
            (0..4).map(|n| service.create(&format!("{fleet}{n}"), config.clone())).collect();
        for batch in events.chunks(400) {
            for (member, cache) in (0..).zip(&members) {
                let own = batch
                    .iter()
                    .enumerate()
                    .filter(|(at, event)| member_of(*at, event) % 4 == member);
                cache.record(own.map(|(_, event)| event.clone())).unwrap();
            }
        }
        members.iter().map(|cache| cache.stats().requests - cache.stats().hits).sum::<u64>() as f64
    };
    let random = fetches("random", &|at, _| at as u64);
    let hashed = fetches("hashed", &|_, event| xxhash_rust::xxh3::xxh3_64(&event.key) >> 8);
    let page = |fleet| {
        crate::support::http::get(service.metrics_port, &format!("/?tenant=shop&fleet={fleet}"))
            .unwrap()
            .1
    };
    let told: f64 = page("random")
        .split("would save about ")
        .nth(1)
        .unwrap()
        .split('%')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        (told - 100.0 * (1.0 - hashed / random)).abs() < 3.0,
        "{told}%, where {random} fell to {hashed}"
    );
    assert!(
        page("random").contains("other_member")
            && !page("hashed").contains("would save")
            && !page("hashed").contains("other_member")
    );
}
