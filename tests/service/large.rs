//! Caches that are large enough to have their keys compressed, their lists paged and their ranks sampled.

use std::collections::BTreeSet;

use evictd::proto::*;

use crate::{about, support::service::*};

const RESIDENTS: u64 = 150_000;

fn key(n: u64) -> String {
    format!(
        "https://images.shop.example/catalog/products/large/{n}/front.webp?width=640&quality=80"
    )
}

fn sync(cache: &Cache) {
    let at = |n: u64| Object { time_unix_ms: 1_000_000 + n, ..object(key(n), 10) };
    let part = move |first: u64| (first..first + 1000).map(at).collect();
    let newest_first = (0..RESIDENTS / 1000).rev().map(move |thousands| part(thousands * 1000));
    assert_eq!(cache.sync(newest_first).unwrap().objects, RESIDENTS);
}

#[test]
fn each_key_is_found_listed_ranked_and_evicted_whole() {
    let service = Service::start("");
    let cache = service.create("large", unshadowed("lru", 10 * RESIDENTS));
    sync(&cache);
    sync(&cache);

    let tracked = service.metric("evictd_server_tracked_memory_bytes", "").unwrap();
    assert!(tracked < (RESIDENTS * (50 + key(0).len() as u64)) as f64, "{tracked}");
    let mut listed = Vec::new();
    let mut page_token = 0;
    loop {
        let request = about!(cache, ListResidentsRequest { page_token });
        let page = call(cache.decisions().list_residents(request)).unwrap();
        listed.extend(page.objects.into_iter().map(|object| object.key));
        page_token = page.next_page_token;
        if page_token == 0 {
            break;
        }
    }
    assert_eq!(listed.len() as u64, RESIDENTS);
    assert!(BTreeSet::from_iter(listed) == (0..RESIDENTS).map(|n| key(n).into()).collect());
    let request = about!(cache, ExplainRequest { key: key(40_000).into() });
    assert_eq!(call(cache.decisions().explain(request)).unwrap().objects_ahead, 40_000);

    let victims = cache.record([access(key(0), 10), access("new", 20)]).unwrap().victims;
    assert_eq!(keys(&victims), [key(1), key(2)]);
}

#[test]
fn a_member_s_shadows_take_less_and_report_the_same_gain() {
    let workload =
        || evictd::internals::Workload { requests: 60_000, objects: 100_000, ..Default::default() };
    let [alone, member] = ["", "edge"].map(|fleet| {
        let service = Service::start("");
        let config = CacheConfig { fleet: fleet.into(), ..config("gdsf", 100 << 20) };
        let cache = service.create("c", config);
        cache.record_all(&events(workload()));
        let tracked = service.metric("evictd_server_tracked_memory_bytes", "").unwrap();
        (tracked, cache.stats().gain.unwrap())
    });
    let ((alone_bytes, alone), (member_bytes, member)) = (alone, member);
    assert!(member_bytes < 0.6 * alone_bytes, "{member_bytes} and {alone_bytes}");
    let interval = alone.fewer_fetches_low..alone.fewer_fetches_high;
    assert!(member.known && interval.contains(&member.fewer_fetches), "{member:?} and {alone:?}");
}

#[test]
fn a_snapshot_that_is_larger_than_the_quota_loads_if_its_keys_compress() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("--data-dir {} --max-memory 24MiB", folder.path().display());
    let mut service = Service::start(&arguments);
    let cache = service.create("large", unshadowed("lru", 1 << 30));
    for hundreds in 0..80 {
        cache.record((0..100).map(|n| access(format!("{hundreds}-{n:04000}"), 1))).unwrap();
    }
    assert_eq!(cache.info().unwrap().objects, 8000);
    assert!(service.process.terminate().success());

    let service = Service::start(&arguments);
    assert_eq!(service.cache("large").info().unwrap().objects, 8000);
}
