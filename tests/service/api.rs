//! The semantics of each call.

use evictd::{internals as core, proto::*};
use prost::Message;
use tonic::Code;

use crate::{
    about, refused,
    support::{http, online_policies, service::*},
    workload,
};

fn of_kind(kind: Kind, key: &str, size: u64) -> Event {
    Event { kind: kind.into(), ..access(key, size) }
}

fn reported(outcome: Outcome, key: &str, size: u64) -> Event {
    Event { outcome: outcome.into(), ..access(key, size) }
}

fn decisions(response: &RecordResponse) -> String {
    response.decisions().map(|decision| &decision.as_str_name()[9..10]).collect()
}

#[test]
fn every_policy_answers_over_grpc_as_it_does_in_the_simulator() {
    let (service, events) = (Service::start(""), workload(6000));
    for policy in online_policies() {
        let shadows = Some(ShadowConfig { disabled: true, ..Default::default() });
        let remote = service.create(policy, CacheConfig { shadows, ..config(policy, 4 << 20) });
        remote.record_all(&events);
        let mut local = core::Cache::new(core::Config::new(4 << 20, policy.parse().unwrap()));
        for event in &events {
            let (time_ms, fetch_ms, content_type) =
                (event.time_unix_ms, event.fetch_time_ms, &*event.content_type);
            let event = core::Event {
                time_ms,
                fetch_ms,
                content_type,
                ..core::Event::access(&event.key, event.size_bytes)
            };
            local.record(&event, &mut core::Victims::discarded());
        }
        let (stats, expected) = (remote.stats(), local.stats().lifetime);
        assert_eq!(
            (stats.hits, u128::from(stats.hit_bytes)),
            (expected.hits, expected.hit_bytes),
            "{policy}"
        );
        assert!(stats.hits > 0);
    }
}

#[test]
fn victims_are_listed_once_and_never_while_resident() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 20));
    let response =
        cache.record(["a", "b", "c", "a", "b", "c", "c"].map(|key| access(key, 10))).unwrap();
    assert_eq!(
        (decisions(&response), keys(&response.victims), response.used_bytes),
        ("SSSSSSH".into(), vec!["a"], 20)
    );

    let response = cache.record([access("huge", 21), access("b", 0), access("c", 15)]).unwrap();
    assert_eq!(
        (decisions(&response), keys(&response.victims), response.used_bytes),
        ("BHH".into(), vec!["b"], 15)
    );
}

#[test]
fn a_proxys_reports_count_but_only_stores_and_removals_change_residency() {
    let service = Service::start("");
    let cache = service.create("c", config("gdsf", 100));
    let miss = Event { fetch_time_ms: 300, ..reported(Outcome::Miss, "a", 40) };
    assert_eq!(
        cache.record([miss, reported(Outcome::Uncacheable, "b", 20)]).unwrap().used_bytes,
        0
    );
    let hit = Event { fetch_time_ms: 1, ..reported(Outcome::Hit, "a", 0) };
    assert_eq!(cache.record([of_kind(Kind::Stored, "a", 40), hit]).unwrap().used_bytes, 40);
    let stats = cache.stats();
    assert_eq!(
        (stats.requests, stats.hits, stats.byte_hit_ratio, stats.reduced_latency),
        (3, 1, 0.4, 0.5)
    );

    let response = cache
        .record([of_kind(Kind::Stored, "poor", 90), of_kind(Kind::Stored, "huge", 101)])
        .unwrap();
    assert_eq!(
        response.victims.iter().map(Victim::reason).collect::<Vec<_>>(),
        [Reason::Bypassed, Reason::TooLarge]
    );
    assert_eq!(
        cache
            .record(["a", "unknown"].map(|key| of_kind(Kind::Removed, key, 0)))
            .unwrap()
            .used_bytes,
        0
    );
}

#[test]
fn expired_objects_miss_and_leave_first() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 30));
    let at = |time_unix_ms, key, ttl_ms| Event { time_unix_ms, ttl_ms, ..access(key, 10) };
    cache.record([at(1000, "old", 0), at(1000, "brief", 500), at(1000, "again", 500)]).unwrap();
    // The clock steps back for the last event, and is clamped.
    let response =
        cache.record([at(1499, "brief", 0), at(1500, "again", 0), at(1, "new", 0)]).unwrap();
    assert_eq!((decisions(&response), keys(&response.victims)), ("HSS".into(), vec!["brief"]));
    assert_eq!(response.victims[0].reason(), Reason::Expired);
}

#[test]
fn on_request_eviction_runs_over_and_then_goes_to_the_low_watermark() {
    let service = Service::start("");
    let eviction = Eviction::OnRequest.into();
    let cache = service.create(
        "c",
        CacheConfig {
            eviction,
            low_watermark_percent: 50.0,
            block_size_bytes: 10,
            object_overhead_bytes: 2,
            ..config("fifo", 60)
        },
    );
    let response = cache.record(["a", "b", "c", "d"].map(|key| access(key, 9))).unwrap();
    assert_eq!((response.victims.len(), response.used_bytes), (0, 80));
    let capacity = call(
        cache.decisions().get_capacity(about!(cache, GetCapacityRequest { incoming_bytes: 5 })),
    )
    .unwrap();
    assert_eq!((capacity.free_bytes, capacity.objects, capacity.bytes_to_free), (0, 4, 60));

    assert_eq!(keys(&cache.evict(21, true).unwrap().victims), ["a", "b"]);
    let evicted = cache.evict(0, false).unwrap();
    assert_eq!(
        (keys(&evicted.victims), evicted.used_bytes, evicted.freed_bytes),
        (vec!["a", "b", "c"], 20, 60)
    );
}

#[test]
fn a_repeated_sequence_gets_the_same_answer_and_counts_once() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 20));
    let events = ["a", "b", "c"].map(|key| access(key, 10)).to_vec();
    let record = |sequence| {
        call(cache.decisions().record(about!(
            cache,
            RecordRequest { writer_id: "w".into(), sequence, events: events.clone() }
        )))
    };
    assert_eq!(record(5).unwrap(), record(5).unwrap());
    assert_eq!(cache.stats().requests, 3);
    refused(record(4), Code::FailedPrecondition, "sequence");

    let evict = || {
        call(cache.decisions().evict(about!(
            cache,
            EvictRequest { writer_id: "w".into(), sequence: 6, bytes_to_free: 1 }
        )))
    };
    assert_eq!(evict().unwrap(), evict().unwrap());
    assert_eq!(cache.info().unwrap().objects, 1);
}

#[test]
fn victims_beyond_one_response_wait_for_the_next() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1000));
    cache.record((0..600).map(|n| access(format!("{n:016384}"), 1))).unwrap();
    let put = cache.put(config("sieve", 1)).unwrap();
    assert_eq!((put.created, put.info.unwrap().objects, cache.stats().requests), (false, 600, 600));
    let responses: Vec<_> = (0..3).map(|_| cache.record([]).unwrap()).collect();
    assert!(responses.iter().all(|response| response.encoded_len() < 4 << 20));
    assert_eq!(
        responses.iter().map(|response| response.more_victims).collect::<Vec<_>>(),
        [true, true, false]
    );
    assert_eq!(responses.iter().map(|response| response.victims.len()).sum::<usize>(), 599);
}

#[test]
fn sync_replaces_residency_atomically_and_keeps_history() {
    let service = Service::start("");
    let cache = service.create("c", config("", 1000));
    cache.record(["kept", "kept", "gone", "gone", "gone"].map(|key| access(key, 10))).unwrap();
    let object =
        |key: &'static str| Object { key: key.into(), size_bytes: 7, ..Default::default() };
    refused(
        cache.sync([vec![object("new")], vec![object("")]]),
        Code::InvalidArgument,
        "objects[0].key",
    );
    assert_eq!(cache.residents().unwrap().into_keys().collect::<Vec<_>>(), ["gone", "kept"]);

    assert_eq!(
        cache.sync([vec![object("new")], vec![object("kept"), object("new")]]).unwrap().used_bytes,
        14
    );
    let explain = |key: &'static str| {
        call(cache.decisions().explain(about!(cache, ExplainRequest { key: key.into() }))).unwrap()
    };
    let known =
        ["kept", "gone", "never"].map(explain).map(|about| (about.resident, about.requests));
    assert_eq!(known, [(true, 2), (false, 3), (false, 0)]);
    assert_eq!(cache.sync([vec![]]).unwrap().objects, 0);
}

#[test]
fn explain_says_how_near_a_key_is_to_eviction_and_how_likely_to_return() {
    let (service, events) = (Service::start(""), workload(5000));
    let cache = service.create("c", config("learned", 4 << 20));
    cache.record_all(&events);
    let order = cache.evict(u64::MAX, true).unwrap().victims;
    let explain = |victim: &Victim| {
        call(cache.decisions().explain(about!(cache, ExplainRequest { key: victim.key.clone() })))
            .unwrap()
    };
    let (second, last) = (explain(&order[1]), explain(order.last().unwrap()));
    assert_eq!((second.objects_ahead, second.bytes_ahead), (1, order[0].size_bytes));
    assert!(last.return_probability.unwrap() > 0.9);
}

#[test]
fn a_stream_answers_in_order() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1 << 20));
    let batches: Vec<_> = (1..=200u64)
        .map(|n| about!(cache, RecordStreamRequest { events: vec![access(n.to_string(), n)] }))
        .collect();
    let mut answers = call(cache.decisions().record_stream(tokio_stream::iter(batches))).unwrap();
    let used: Vec<_> = std::iter::from_fn(|| RUNTIME.block_on(answers.message()).unwrap())
        .map(|answer| answer.used_bytes)
        .collect();
    assert_eq!(used, (1..=200).map(|n| n * (n + 1) / 2).collect::<Vec<_>>());
}

#[test]
fn shadows_follow_reported_outcomes_and_learn_nothing_from_the_uncacheable() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 80));
    let round = || {
        (0..16)
            .map(|n| reported(Outcome::Miss, &n.to_string(), 10))
            .chain((0..4).map(|_| reported(Outcome::Uncacheable, "u", 10)))
    };
    cache.record((0..10).flat_map(|_| round())).unwrap();
    let curve = |target_hit_ratio| {
        call(
            cache
                .decisions()
                .get_capacity_curve(about!(cache, GetCapacityCurveRequest { target_hit_ratio })),
        )
    };
    let reached = curve(0.7).unwrap();
    let points: Vec<_> =
        reached.points.iter().map(|point| (point.capacity_bytes, point.hit_ratio)).collect();
    assert_eq!(
        points,
        [(10, 0.0), (20, 0.0), (40, 0.0), (80, 0.0), (160, 0.72), (320, 0.72), (640, 0.72)]
    );
    assert!(
        (81..=160).contains(&reached.target_capacity_bytes) && !reached.evidence.unwrap().reliable
    );
    let beyond = curve(0.75).unwrap();
    assert!(beyond.target_unreachable && beyond.ceiling.unwrap().hit_ratio == 0.72);
    refused(curve(90.0), Code::InvalidArgument, "target_hit_ratio");
}

#[test]
fn caches_are_listed_in_pages_and_a_new_one_has_a_new_epoch() {
    let service = Service::start("");
    let names = ["a/x", "a/y", "b/x", "c/x", "c/y"];
    let caches = names.map(|name| Cache::new(&service.client, &name[..1], &name[2..]));
    let epochs = caches.each_ref().map(|cache| cache.put(config("", 1)).unwrap().epoch);
    let list = |tenant: &str| {
        let (mut request, mut found) = (
            ListCachesRequest { tenant: tenant.into(), page_size: 2, ..Default::default() },
            Vec::new(),
        );
        for _ in 0..3 {
            let page =
                call(service.client.admin("").unwrap().list_caches(request.clone())).unwrap();
            found.extend(page.caches.iter().map(|info| format!("{}/{}", info.tenant, info.cache)));
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break;
            }
        }
        found
    };
    assert_eq!((list(""), list("b")), (names.map(String::from).to_vec(), vec!["b/x".into()]));

    caches[0].delete().unwrap();
    refused(caches[0].record([]), Code::NotFound, "PutCache");
    assert_ne!(caches[0].put(config("", 1)).unwrap().epoch, epochs[0]);
    let stale = about!(caches[0], RecordRequest { expected_epoch: epochs[0] });
    refused(call(caches[0].decisions().record(stale)), Code::Aborted, "Sync");
}

#[test]
fn health_reflection_and_probes_answer() {
    use tonic_reflection::pb::v1::{self, server_reflection_request::MessageRequest};
    let service = Service::start("");
    let channel = RUNTIME
        .block_on(tonic::transport::Endpoint::new(service.url()).unwrap().connect())
        .unwrap();
    let request =
        tonic_health::pb::HealthCheckRequest { service: "evictd.v1.DecisionService".into() };
    assert_eq!(
        call(tonic_health::pb::health_client::HealthClient::new(channel.clone()).check(request))
            .unwrap()
            .status,
        1
    );

    let request = v1::ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut reflection = v1::server_reflection_client::ServerReflectionClient::new(channel);
    let mut answers = call(reflection.server_reflection_info(tokio_stream::once(request))).unwrap();
    assert!(
        format!("{:?}", RUNTIME.block_on(answers.message()).unwrap())
            .contains("evictd.v1.AdminService")
    );
    assert_eq!(
        ["/healthz", "/readyz"].map(|path| http::get(service.metrics_port, path).unwrap().0),
        [200, 200]
    );
}

#[test]
fn shutdown_ends_an_open_stream() {
    let mut service = Service::start("");
    let cache = service.create("c", config("lru", 10));
    let endless = tokio_stream::StreamExt::chain(
        tokio_stream::once(about!(cache, RecordStreamRequest {})),
        tokio_stream::pending(),
    );
    let mut answers = call(cache.decisions().record_stream(endless)).unwrap();
    assert!(RUNTIME.block_on(answers.message()).unwrap().is_some());
    assert!(service.process.terminate().success());
    refused(RUNTIME.block_on(answers.message()), Code::Unavailable, "shutting down");
}
