//! What a client can get wrong: cancelled calls, repeated sequences and wrong clocks.

use evictd::proto::*;
use prost::Message;
use tokio_stream::StreamExt;
use tonic::{Code, codec::CompressionEncoding};

use crate::{
    about, refused,
    support::{Run, equal, eventually, python, service::*},
};

const HOUR_MS: u64 = 3_600_000;

fn hundred(service: &Service) -> Cache {
    let cache = service.create("c", config("lru", 1000));
    cache.record((0..100).map(|n| access(n.to_string(), 1))).unwrap();
    cache
}

#[test]
fn a_sync_that_is_cut_off_or_miscounted_changes_nothing() {
    let service = Service::start("");
    let cache = hundred(&service);
    let part = about!(cache, SyncRequest { objects: vec![object("only", 1)] });
    for round in 1..=2 {
        // Dropping a client's runtime cuts its connection, which is all that a server sees of a crash.
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let client = runtime
            .block_on(async { evictd::client::Client::builder(service.url()).build().unwrap() });
        let parts = tokio_stream::once(part.clone()).chain(tokio_stream::pending());
        let mut decisions = client.decisions(TENANT).unwrap();
        runtime.spawn(async move { decisions.sync(parts).await });
        std::thread::sleep(std::time::Duration::from_millis(500));
        drop(runtime);
        let cancelled =
            || service.metric("evictd_rpc_requests_total", r#"method="Sync",code="CANCELLED""#);
        eventually(|| equal("cancelled", cancelled(), Some(f64::from(round))));
    }
    let miscounted = SyncRequest { total_objects: Some(2), ..part };
    refused(
        call(cache.decisions().sync(tokio_stream::once(miscounted))),
        Code::InvalidArgument,
        "total_objects",
    );
    assert_eq!(cache.info().unwrap().objects, 100);
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_sync_that_grpcio_cancels_changes_nothing() {
    let python = python();
    let service = Service::start("");
    let cache = hundred(&service);
    let script = "
import grpc, sys, threading, time
def parts():
    yield bytes.fromhex(sys.argv[2])
    threading.Event().wait()
sync = grpc.insecure_channel(sys.argv[1]).stream_unary('/evictd.v1.DecisionService/Sync')
for _ in range(5):
    call = sync.future(parts())
    time.sleep(0.3)
    call.cancel()
time.sleep(0.3)
";
    let part = about!(cache, SyncRequest { objects: vec![object("only", 1)] }).encode_to_vec();
    let part: String = part.iter().map(|byte| format!("{byte:02x}")).collect();
    std::process::Command::new(python)
        .args(["-c", script, &format!("127.0.0.1:{}", service.port), &part])
        .succeeds();
    assert!(
        service.metric("evictd_rpc_requests_total", r#"method="Sync",code="CANCELLED""#)
            > Some(0.0)
    );
    assert_eq!(cache.info().unwrap().objects, 100);
}

#[test]
fn an_eviction_under_another_epoch_is_refused() {
    let service = Service::start("");
    let cache = hundred(&service);
    let evict = |expected_epoch| {
        call(
            cache
                .decisions()
                .evict(about!(cache, EvictRequest { bytes_to_free: 1, expected_epoch })),
        )
    };
    let epoch = cache.info().unwrap().epoch;
    refused(evict(epoch + 1), Code::Aborted, "expected_epoch");
    assert_eq!(keys(&evict(epoch).unwrap().victims), ["0"]);
}

#[test]
fn another_request_under_a_used_sequence_is_refused() {
    let service = Service::start("");
    let cache = hundred(&service);
    let record = |key| {
        call(cache.decisions().record(about!(
            cache,
            RecordRequest { writer_id: "w".into(), events: vec![access(key, 1)] }
        )))
    };
    assert_eq!(record("a").unwrap(), record("a").unwrap());
    refused(record("b"), Code::FailedPrecondition, "sequence 0");
    let evict = |bytes_to_free| {
        call(
            cache
                .decisions()
                .evict(about!(cache, EvictRequest { writer_id: "w".into(), bytes_to_free })),
        )
    };
    assert_eq!(evict(1).unwrap(), evict(1).unwrap());
    refused(evict(2), Code::FailedPrecondition, "sequence 0");
    assert_eq!(cache.stats().requests, 101);
}

fn at(cache: &Cache, time_unix_ms: u64, key: &str, ttl_ms: u64) -> (Decision, String) {
    let response = cache.record([Event { time_unix_ms, ttl_ms, ..access(key, 1) }]).unwrap();
    (response.decisions().next().unwrap(), response.warning)
}

#[test]
fn one_time_far_ahead_ends_no_life_and_stops_no_clock() {
    let service = Service::start("");
    for start in [wall_ms(), 800_000_000_000] {
        let cache = service.create(&start.to_string(), config("lru", 100));
        at(&cache, start, "lasting", HOUR_MS);
        assert!(at(&cache, 4_000_000_000_000, "stray", 0).1.contains("ahead"));
        assert_eq!(at(&cache, start + 10_000, "lasting", 0), (Decision::Hit, String::new()));
        at(&cache, start + 20_000, "brief", 1000);
        assert_eq!(at(&cache, start + 25_000, "brief", 0).0, Decision::Store);
    }
    assert!(service.process.log().contains("check the client's clock"));
    assert_eq!(service.metric("evictd_corrected_times_total", ""), Some(2.0));
}

#[test]
fn times_in_seconds_are_converted_with_a_warning() {
    let service = Service::start("");
    let (cache, now_s) = (service.create("c", config("lru", 100)), wall_ms() / 1000);
    assert!(at(&cache, now_s, "a", 2000).1.contains("seconds"));
    assert_eq!(
        [1, 5].map(|later| at(&cache, now_s + later, "a", 0).0),
        [Decision::Hit, Decision::Store]
    );
}

#[test]
fn a_bypassed_refetch_is_charged_the_size_that_the_client_still_holds() {
    let service = Service::start("");
    let cache = service
        .create("c", CacheConfig { eviction: Eviction::OnRequest.into(), ..config("lru", 100) });
    cache.record([Event { time_unix_ms: 1000, ttl_ms: 10, ..access("a", 10) }]).unwrap();
    let response = cache.record([Event { time_unix_ms: 2000, ..access("a", 500) }]).unwrap();
    assert_eq!((response.decisions().next(), response.used_bytes), (Some(Decision::Bypass), 10));
}

#[test]
fn gzip_and_large_batches_are_read_in_a_stream_and_alone() {
    let service = Service::start("");
    let cache = service.create("c", unshadowed("lru", 1 << 30));
    let batch = |len: usize| (0..len).map(|n| access(format!("{n:0100}"), 1)).collect::<Vec<_>>();
    for mut decisions in
        [cache.decisions(), cache.decisions().send_compressed(CompressionEncoding::Gzip)]
    {
        let lens = [1, 20_000, 0, 3000, 2];
        let requests = lens.map(|len| about!(cache, RecordStreamRequest { events: batch(len) }));
        let answers = call(decisions.record_stream(tokio_stream::iter(requests))).unwrap();
        let answered: Vec<_> =
            RUNTIME.block_on(answers.map(|answer| answer.unwrap().decisions.len()).collect());
        assert_eq!(answered, lens);
        assert_eq!(
            call(decisions.record(about!(cache, RecordRequest { events: batch(9000) })))
                .unwrap()
                .decisions
                .len(),
            9000
        );
    }
}

#[test]
fn a_stream_past_its_age_ends_as_unavailable_and_applies_no_more() {
    let service = Service::start("--max-stream-age 300ms");
    let cache = service.create("c", config("lru", 100));
    let batches =
        tokio_stream::iter(vec![
            about!(cache, RecordStreamRequest { events: vec![access("a", 1)] });
            100
        ]);
    let paced = RUNTIME.block_on(async { batches.throttle(std::time::Duration::from_millis(50)) });
    let answers: Vec<_> =
        RUNTIME.block_on(call(cache.decisions().record_stream(paced)).unwrap().collect());
    refused(answers.last().unwrap().clone(), Code::Unavailable, "--max-stream-age");
    assert_eq!(cache.stats().requests as usize, answers.len() - 1);
}
