//! The one figure that says what steering is worth, wherever it is shown.

use evictd::proto::*;

use crate::{
    support::{Run, http, service::*},
    workload,
};

#[test]
fn the_call_the_command_the_page_and_prometheus_agree_and_a_new_mode_starts_a_new_count() {
    let service = Service::start("");
    let priced = CacheConfig { request_cost: 0.01, gigabyte_cost: 0.05, ..config("gdsf", 4 << 20) };
    let (cache, events) = (service.create("c", priced.clone()), workload(20_000));
    cache.record_all(&events[..3000]);
    let early = cache.stats().gain.unwrap();
    assert!(!early.known && early.waiting_for.contains("10,000 simulated requests"), "{early:?}");
    assert_eq!(service.metric("evictd_gain_fewer_fetches", ""), None);

    cache.record_all(&events[3000..]);
    let (stats, lru) = (cache.stats(), service.create("lru", config("lru", 4 << 20)));
    let (gain, truth) = (stats.gain.unwrap(), {
        lru.record_all(&events);
        1.0 - (20_000 - stats.hits) as f64 / (20_000 - lru.stats().hits) as f64
    });
    assert!(
        gain.known && gain.steering && (gain.fewer_fetches - truth).abs() < 0.01,
        "{gain:?} {truth}"
    );
    // A request every two seconds for 30 days, at a cent each.
    let money = gain.fewer_fetches * (1.0 - lru.stats().hit_ratio) * 1_296_000.0 * 0.01;
    assert!((gain.money_per_month.unwrap() / money - 1.0).abs() < 0.05, "{gain:?} {money}");
    let shown = service.cli("cache stats --cache c").json()["fewer_fetches"].as_f64().unwrap();
    let scraped = service.metric("evictd_gain_fewer_fetches", "cache=\"c\"").unwrap();
    assert!([shown, scraped].iter().all(|value| (value - gain.fewer_fetches).abs() < 1e-9));
    for page in ["/", "/?tenant=shop&cache=c"] {
        let text = http::get(service.metrics_port, page).unwrap().1;
        assert!(
            text.contains(&format!("{:.1}", (1000.0 * gain.fewer_fetches).trunc() / 10.0)[..2]),
            "{text}"
        );
    }

    cache.put(CacheConfig { eviction: Eviction::OnRequest.into(), ..priced }).unwrap();
    let observed = cache.stats().gain.unwrap();
    assert!(!observed.known && !observed.steering, "{observed:?}");
}

#[test]
fn a_warm_cache_scores_no_more_than_its_ceiling_or_its_shadows() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1 << 30));
    cache.sync([(0..500).map(|n| object(format!("{n}"), 9)).collect()]).unwrap();
    cache.record((0..500).map(|n| access(format!("{n}"), 9))).unwrap();
    let curve = call(
        cache.decisions().get_capacity_curve(crate::about!(cache, GetCapacityCurveRequest {})),
    )
    .unwrap();
    assert_eq!([curve.ceiling.unwrap().hit_ratio, curve.points[3].hit_ratio], [1.0; 2]);
}

#[test]
fn what_is_written_counts_once_whether_or_not_it_is_kept() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 100));
    let stored = |key, size_bytes| Event { kind: Kind::Stored.into(), ..access(key, size_bytes) };
    cache.record([access("a", 10), access("a", 10), access("large", 500)]).unwrap();
    cache.record([stored("b", 20), stored("b", 20), stored("refused", 300)]).unwrap();
    assert_eq!(cache.stats().written_bytes, 330);
}
