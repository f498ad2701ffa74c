//! At a memory quota, caches go on deciding and the process stays within twice the quota.

use std::collections::BTreeSet;

use evictd::proto::*;
use tonic::Code;

use crate::{
    refused,
    support::{eventually, service::*},
};

const MIB: u64 = 1 << 20;

fn batch(round: u32) -> impl Iterator<Item = Event> {
    (0..100).map(move |n| access(format!("{round}-{n:01000}"), 1))
}

fn roomy(service: &Service, tenant: &str) -> Cache {
    let cache = Cache::new(&service.client, tenant, "c");
    cache.put(unshadowed("lru", 1 << 40)).unwrap();
    cache
}

#[test]
fn a_cache_at_its_quota_evicts_by_count_and_says_so() {
    let service = Service::start("--max-tenant-memory 2MiB");
    let (cache, mut held) = (service.create("c", config("lru", 1 << 40)), BTreeSet::new());
    let mut warning = String::new();
    for round in 0..60 {
        let response = cache.record(batch(round)).unwrap();
        assert!(response.decisions().all(|decision| decision == Decision::Store));
        held.extend(batch(round).map(|event| event.key));
        response.victims.iter().for_each(|victim| assert!(held.remove(&victim.key)));
        warning = response.warning;
    }
    let info = cache.info().unwrap();
    assert!(
        info.at_memory_quota && info.objects == held.len() as u64 && info.objects > 1500,
        "{info:?}"
    );
    assert!(warning.contains("quota") && service.process.log().contains("evicts by count"));
    assert!(
        service.metric("evictd_tenant_tracked_memory_bytes", TENANT).unwrap() <= 2.0 * MIB as f64
    );
    assert_eq!(service.metric("evictd_at_memory_quota", ""), Some(1.0));
}

#[test]
fn a_tenant_gets_its_share_back_from_one_that_took_all() {
    let service = Service::start("--max-memory 4MiB");
    let (greedy, late) = (roomy(&service, "a"), roomy(&service, "b"));
    (0..60).for_each(|round| drop(greedy.record(batch(round)).unwrap()));
    assert!(greedy.info().unwrap().tracked_memory_bytes > 7 * MIB / 2);
    for round in 0..15 {
        assert_eq!(late.record(batch(round)).unwrap().victims, []);
        greedy.record([]).unwrap();
    }
    assert!(service.metric("evictd_server_tracked_memory_bytes", "").unwrap() <= 4.0 * MIB as f64);
    assert_eq!(service.metric("evictd_quota_refusals_total", ""), Some(0.0));
}

#[test]
fn an_idle_tenant_gives_back_what_is_over_its_share_and_its_client_is_told_to_sync() {
    let service = Service::start("--max-memory 4MiB");
    let (idle, busy) = (roomy(&service, "a"), roomy(&service, "b"));
    let epoch = (0..60).fold(0, |_, round| idle.record(batch(round)).unwrap().epoch);
    let mut rounds = 0..;
    eventually(|| {
        busy.record(batch(rounds.next().unwrap())).unwrap();
        let held = [&idle, &busy].map(|cache| cache.info().unwrap().tracked_memory_bytes);
        let is_fair = held[0] < 9 * MIB / 4 && held[1] > 7 * MIB / 4;
        is_fair.then_some(()).ok_or(format!("{held:?}"))
    });
    assert_ne!(idle.record([]).unwrap().epoch, epoch);
}

#[test]
fn stores_that_no_eviction_can_answer_are_refused_until_evict_makes_room() {
    let service = Service::start("--max-tenant-memory 2MiB");
    let cache = service.create(
        "c",
        CacheConfig { eviction: Eviction::OnRequest.into(), ..unshadowed("lru", 1 << 40) },
    );
    let store = |round| {
        cache.record(batch(round).map(|event| Event { kind: Kind::Stored.into(), ..event }))
    };
    let full = (0..60).find(|&round| store(round).is_err()).unwrap();
    refused(store(full), Code::ResourceExhausted, "--max-tenant-memory");
    assert_eq!(service.metric("evictd_quota_refusals_total", TENANT), Some(2.0));
    assert!(!cache.evict(0, false).unwrap().victims.is_empty());
    store(full).unwrap();
}

#[test]
fn a_cache_near_its_quota_can_sync_its_residents_but_not_far_more() {
    let service = Service::start("--max-memory 4MiB");
    let cache = roomy(&service, TENANT);
    let objects = |round| batch(round).map(|event| object(event.key, 1)).collect::<Vec<_>>();
    for _ in 0..2 {
        assert_eq!(cache.sync((0..32).map(objects)).unwrap().objects, 3200);
    }
    assert!(cache.info().unwrap().tracked_memory_bytes > 3 * MIB);
    refused(cache.sync((0..80).map(objects)), Code::ResourceExhausted, "--max-memory");
    assert_eq!(cache.info().unwrap().objects, 3200);
}

#[test]
fn neither_large_batches_nor_a_large_snapshot_take_twice_the_quota() {
    const QUOTA: u64 = 256 * MIB;
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("--max-memory {QUOTA} --data-dir {}", folder.path().display());
    let mut service = Service::start(&arguments);
    let cache = roomy(&service, TENANT);
    std::thread::scope(|scope| {
        for writer in 0..24 {
            let cache = Cache::new(
                &connect(evictd::client::Client::builder(service.url())),
                &cache.tenant,
                "c",
            );
            scope.spawn(move || {
                cache
                    .record((0..16_000).map(|n| access(long_key(format!("{writer}-{n}"), 993), 1)))
                    .unwrap()
                    .decisions
                    .len()
            });
        }
    });
    let before = cache.info().unwrap();
    assert!(
        before.at_memory_quota && service.process.peak_bytes().unwrap() < 2 * QUOTA,
        "{}",
        service.process.peak_bytes().unwrap() / MIB
    );
    assert!(service.process.terminate().success());

    let service = Service::start(&arguments);
    assert_eq!(service.cache("c").info().unwrap().objects, before.objects);
    assert!(
        service.process.peak_bytes().unwrap() < 3 * before.tracked_memory_bytes / 2,
        "{}",
        service.process.peak_bytes().unwrap() / MIB
    );
}

#[test]
fn an_observed_cache_gives_back_what_is_over_its_share_however_often_it_is_heard_from() {
    let service = Service::start("--max-memory 8MiB");
    let observed =
        CacheConfig { eviction: Eviction::OnRequest.into(), ..unshadowed("lru", 1 << 40) };
    let cache = service.create("c", observed);
    (0..65).for_each(|round| drop(cache.record(batch(round)).unwrap()));
    let before = cache.info().unwrap().objects;
    let newcomer = roomy(&service, "newcomer");
    (0..35).for_each(|round| drop(newcomer.record(batch(round)).unwrap()));
    eventually(|| {
        cache.record([access("often", 1)]).unwrap();
        let objects = cache.info().unwrap().objects;
        (objects < before * 9 / 10).then_some(()).ok_or(format!("{objects} of {before}"))
    });
}

#[test]
fn items_within_a_request_s_items_are_counted_before_they_are_decoded() {
    let service = Service::start("");
    let before = service.process.peak_bytes().unwrap();
    let groups = vec![Group::default(); 1_000_000];
    service.cache("c").put(CacheConfig { groups, ..config("lru", 1) }).unwrap_err();
    assert!(service.process.peak_bytes().unwrap() - before < 32 * MIB);
}
