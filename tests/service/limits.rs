//! Each limit is refused with its code, and leaves the cache as it was.

use evictd::proto::*;
use tokio_stream::StreamExt;
use tonic::Code::{DeadlineExceeded, FailedPrecondition, InvalidArgument, ResourceExhausted};

use crate::{
    about, refused,
    support::{equal, eventually, service::*},
    workload,
};

#[test]
fn a_batch_over_any_limit_is_refused_whole() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 100));
    cache.record([access("x".repeat(16_384), 1), access("largest", 1 << 48)]).unwrap();
    let before = (cache.stats(), cache.residents());
    let bad_events = [
        (access("", 1), "events[1].key"),
        (access("x".repeat(16_385), 1), "events[1].key"),
        (access("a", (1 << 48) + 1), "events[1].size_bytes"),
        (Event { time_unix_ms: 1_700_000_000_000_000, ..access("a", 1) }, "events[1].time_unix_ms"),
        (Event { kind: 99, ..access("a", 1) }, "events[1].kind"),
        (Event { outcome: -1, ..access("a", 1) }, "events[1].outcome"),
    ];
    for (event, field) in bad_events {
        refused(cache.record([access("good", 1), event]), InvalidArgument, field);
    }
    let too_large = vec![access("x".repeat(16_384), 1); 1025];
    refused(cache.record(too_large.clone()), ResourceExhausted, "16 MiB");
    let streamed = call(cache.decisions().record_stream(tokio_stream::once(about!(
        cache,
        RecordStreamRequest { events: too_large }
    ))));
    refused(
        streamed.and_then(|mut answers| RUNTIME.block_on(answers.message())),
        ResourceExhausted,
        "16 MiB",
    );
    refused(cache.record(vec![Event::default(); (1 << 20) + 1]), ResourceExhausted, "items");
    refused(
        call(cache.decisions().record(about!(cache, RecordRequest { writer_id: "w".repeat(129) }))),
        InvalidArgument,
        "writer_id",
    );
    assert_eq!((cache.stats(), cache.residents()), before);
}

#[test]
fn a_bad_name_or_configuration_is_refused_by_field() {
    let service = Service::start("");
    for name in ["", ".hidden", "a/b", "a b", &"x".repeat(129)] {
        refused(service.cache(name).put(config("", 1)), InvalidArgument, "cache must be");
        refused(Cache::new(&service.client, name, "c").info(), InvalidArgument, "tenant must be");
    }
    let cache = service.create(&"x".repeat(128), config("lru", 100));
    let shadows = |policies: Vec<String>| Some(ShadowConfig { policies, ..Default::default() });
    let configs = [
        (config("", 0), "capacity_bytes"),
        (config("", (1 << 48) + 1), "capacity_bytes"),
        (config("lur", 1), "fifo, lru"),
        (config("gdsf:cost=x", 1), "packets"),
        (config("belady", 1), "yardstick"),
        (
            CacheConfig { high_watermark_percent: f64::NAN, ..config("", 1) },
            "high_watermark_percent",
        ),
        (
            CacheConfig {
                high_watermark_percent: 50.0,
                low_watermark_percent: 60.0,
                ..config("", 1)
            },
            "low_watermark_percent",
        ),
        (CacheConfig { block_size_bytes: u64::MAX, ..config("", 1) }, "config.block_size_bytes"),
        (
            CacheConfig { object_overhead_bytes: u64::MAX, ..config("", 1) },
            "config.object_overhead_bytes",
        ),
        (CacheConfig { request_cost: 1.0, ..config("", 1) }, "config.gigabyte_cost"),
        (CacheConfig { objective: 9, ..config("", 1) }, "objective"),
        (CacheConfig { shadows: shadows(vec!["lru".into(); 9]), ..config("", 1) }, "at most 8"),
    ];
    let before = cache.info().unwrap();
    for (config, naming) in configs {
        refused(cache.put(config), InvalidArgument, naming);
    }
    assert_eq!(cache.info().unwrap(), before);
}

#[test]
fn tenants_and_caches_are_counted() {
    let service = Service::start("--max-tenants 2 --max-caches-per-tenant 2");
    let put = |tenant, cache| Cache::new(&service.client, tenant, cache).put(config("", 1));
    for (tenant, cache) in [("a", "1"), ("a", "2"), ("b", "1"), ("a", "2")] {
        put(tenant, cache).unwrap();
    }
    refused(put("a", "3"), ResourceExhausted, "--max-caches-per-tenant");
    refused(put("c", "1"), ResourceExhausted, "--max-tenants");
    Cache::new(&service.client, "b", "1").delete().unwrap();
    put("c", "1").unwrap();
}

#[test]
fn shadows_that_outgrow_a_quota_within_one_batch_go_at_once() {
    let service = Service::start("--max-tenant-memory 2MiB");
    let cache = service.create("c", config("lru", 1 << 40));
    let curve =
        || call(cache.decisions().get_capacity_curve(about!(cache, GetCapacityCurveRequest {})));
    curve().unwrap();

    cache.record((0..500).map(|n| access(format!("{n:01000}"), 1))).unwrap();

    refused(curve(), FailedPrecondition, "shed");
    assert_eq!(cache.info().unwrap().objects, 500);
    let tracked = service.metric("evictd_server_tracked_memory_bytes", "").unwrap();
    assert!(tracked <= f64::from(2 << 20), "{tracked}");

    // An adapter's change of a setting does not bring them back, as an operator's does.
    crate::adapters::check_in(&cache, "a", Vec::new()).unwrap();
    refused(curve(), FailedPrecondition, "shed");
}

#[test]
fn a_sync_that_stalls_is_given_up_and_changes_nothing() {
    let service = Service::start("--request-timeout 1s");
    let cache = service.create("c", config("lru", 100));
    cache.record([access("a", 1)]).unwrap();
    let stalled = tokio_stream::once(about!(cache, SyncRequest {})).chain(tokio_stream::pending());
    refused(call(cache.decisions().sync(stalled)), DeadlineExceeded, "--request-timeout");
    assert_eq!(cache.info().unwrap().objects, 1);
}

#[test]
fn a_client_that_stops_reading_is_held_back_and_stalls_nobody() {
    let mut service = Service::start("");
    let (deaf, other) =
        (service.create("deaf", config("lru", 1)), Cache::new(&service.client, "other", "c"));
    let events: Vec<_> = (0..100).map(|n| access(format!("{n:01000}"), 1)).collect();
    let batches =
        tokio_stream::iter(std::iter::repeat_n(about!(deaf, RecordStreamRequest { events }), 5000));
    let _unread = call(deaf.decisions().record_stream(batches)).unwrap();
    let taken = eventually(|| {
        let before = deaf.stats().requests;
        std::thread::sleep(std::time::Duration::from_millis(300));
        equal("requests", deaf.stats().requests, before).map(|()| before)
    });
    assert!(taken < 50_000, "{taken}");
    other.put(config("lru", 1 << 20)).unwrap();
    other.record_all(&workload(3000));
    assert!(service.process.terminate().success());
}
