//! No client takes what the others need: calls in flight, threads or descriptors.

use std::{io::Read, net::TcpStream, time::Duration};

use evictd::{client::Client, proto::*};
use rustix::process::Signal;
use tonic::{Code, client::Grpc, transport::Endpoint};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::{
    refused,
    support::{equal, eventually, http, service::*},
};

#[test]
fn one_tenants_stalled_calls_shut_out_only_that_tenant() {
    let service = Service::start("--max-requests-in-flight 8");
    let (slow, other) =
        (service.create("c", config("lru", 100)), Cache::new(&service.client, "other", "c"));
    let channel = RUNTIME.block_on(Endpoint::new(service.url()).unwrap().connect()).unwrap();
    let stall = || {
        let (mut grpc, mut request) =
            (Grpc::new(channel.clone()), tonic::Request::new(tokio_stream::pending::<()>()));
        request.metadata_mut().insert(TENANT_HEADER, TENANT.parse().unwrap());
        RUNTIME.spawn(async move {
            grpc.ready().await.unwrap();
            let (path, codec) = (
                "/evictd.v1.DecisionService/Record".parse().unwrap(),
                tonic_prost::ProstCodec::<(), ()>::default(),
            );
            grpc.client_streaming(request, path, codec).await
        });
    };
    // A stalled call is refused if it comes while the test's own call takes the last place.
    eventually(|| {
        (0..20).for_each(|_| stall());
        equal("refused", slow.info().is_err(), true)
    });
    refused(slow.info(), Code::ResourceExhausted, "--max-requests-in-flight");
    other.put(config("lru", 100)).unwrap();
    call(HealthClient::new(channel).check(HealthCheckRequest::default())).unwrap();
}

#[test]
fn a_policy_that_samples_much_is_never_run_on_a_shared_thread() {
    let may_take_long = |policy: &str| {
        use evictd::internals::{Cache, Config, Event, Victims};
        let mut cache = Cache::new(Config::new(5000, policy.parse().unwrap()));
        (0..5000u32).for_each(|n| {
            _ = cache.record(&Event::access(&n.to_le_bytes(), 1), &mut Victims::discarded())
        });
        cache.may_take_long(1, 100)
    };
    assert_eq!(["pccia:samples=4096", "lru"].map(may_take_long), [true, false]);
}

/// Handing one event to another thread takes several times as long as the event.
#[test]
fn a_steady_cache_takes_single_events_on_the_shared_thread() {
    use evictd::internals::{Cache, Config, Event, Victims};
    // Each phase has a capacity in objects, and a number of new keys.
    let may_take_long = |policy: &str, phases: &[(u64, u64)]| {
        let config = |objects| Config::new(objects, policy.parse().unwrap());
        let (mut cache, mut keys) = (Cache::new(config(1)), 0u64..);
        for &(objects, requests) in phases {
            cache.reconfigure(config(objects));
            for n in keys.by_ref().take(requests as usize) {
                let key = format!("{n:032}");
                cache.record(&Event::access(key.as_bytes(), 1), &mut Victims::discarded());
            }
        }
        cache.may_take_long(1, 1)
    };
    let never_full = may_take_long("learned", &[(50_000, 20_000)]);
    let history_nearly_outgrown = may_take_long("learned", &[(50_000, 100_000), (61_000, 20_000)]);
    let keys_nearly_sparse = may_take_long("lru", &[(42_000, 42_000), (20_000, 30_000)]);
    assert_eq!([never_full, history_nearly_outgrown, keys_nearly_sparse], [false; 3]);
}

#[test]
fn silent_connections_make_way_and_are_closed() {
    let folder = tempfile::tempdir().unwrap();
    let service = Service::start_after(
        "ulimit -n 128",
        0,
        &format!("--data-dir {} --snapshot-interval 100ms", folder.path().display()),
    );
    let open = |port| (0..150).map(move |_| TcpStream::connect(("127.0.0.1", port)).unwrap());
    let silent: Vec<TcpStream> = open(service.port).chain(open(service.metrics_port)).collect();

    let cache = Cache::new(&connect(Client::builder(service.url())), TENANT, "c");
    cache.put(config("lru", 100)).unwrap();
    assert_eq!(http::get(service.metrics_port, "/healthz").unwrap().0, 200);
    for mut stream in silent {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let ended = stream.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert_ne!(ended, Err(std::io::ErrorKind::WouldBlock));
    }
    assert!(folder.path().join("caches/shop/c.snap").exists());
    assert_eq!(service.metric("evictd_snapshot_failures_total", ""), Some(0.0));
}

#[test]
fn sighup_is_survived() {
    let mut service = Service::start("");
    service.process.signal(Signal::HUP);
    service.create("c", config("lru", 100));
    assert!(service.process.terminate().success());
}

#[test]
fn a_health_check_cannot_reserve_a_tenant_s_memory() {
    let service = Service::start("");
    let channel = RUNTIME.block_on(Endpoint::new(service.url()).unwrap().connect()).unwrap();
    let mut request = tonic::Request::new(HealthCheckRequest { service: "x".repeat(3 << 20) });
    request.metadata_mut().insert(TENANT_HEADER, TENANT.parse().unwrap());
    // A message that was read would name an unknown service.
    let status = call(HealthClient::new(channel).check(request)).unwrap_err();
    assert_eq!(status.code(), Code::ResourceExhausted, "{status}");
}
