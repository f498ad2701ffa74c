//! Tenants that pass between replicas, and replicas that die on the way.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use evictd::{client::Client, proto::*};
use tonic::{Code, Request, Status};

use crate::{
    about,
    adapters::check_in,
    refused,
    support::{Run, equal, eventually, repository, service::*, stateful_set::StatefulSet},
    workload,
};

/// Asks a replica for a cache, as the router would.
fn routed(replica: &Service, cache: &str) -> Result<CacheInfo, Status> {
    let cache = replica.cache(cache);
    let mut request = Request::new(about!(cache, GetCacheRequest {}));
    request.metadata_mut().insert("x-evictd-routed", "true".parse().unwrap());
    call(cache.admin().get_cache(request)).map(|got| got.info.unwrap())
}

#[test]
fn a_tenant_takes_its_history_models_fleets_and_pending_evictions_along() {
    let (set, alone) = (StatefulSet::start(2, ""), Service::start(""));
    let (events, model) = (workload(6000), fs::read(repository("tests/fixtures/v1/nb.model")));
    let model = bytes::Bytes::from(model.unwrap());
    let names = ["learned", "assisted"];
    for service in [&set.replicas[&0], &alone] {
        let fleet = CacheConfig { fleet: "edge".into(), ..config("learned", 1 << 20) };
        let caches =
            [service.create(names[0], fleet), service.create(names[1], config("nb-size", 1 << 20))];
        let put = about!(caches[1], PutModelRequest { model: model.clone() });
        call(caches[1].admin().put_model(put)).unwrap();
        caches.iter().for_each(|cache| cache.record_all(&events[..3000]));
    }
    let steered = set.replicas[&0].cache("steered");
    check_in(&steered, "a", Vec::new()).unwrap();
    let drop_shop = about!(steered, EvictRequest { key_prefix: "shop/".into() });
    call(steered.decisions().evict(drop_shop)).unwrap();
    let shared = |service: &Service| {
        let newcomer = service.create("new", CacheConfig { fleet: "edge".into(), ..config("", 1) });
        let requests = |event: &Event| {
            let explain = about!(newcomer, ExplainRequest { key: event.key.clone() });
            call(newcomer.decisions().explain(explain)).unwrap().requests
        };
        let known: Vec<_> = events[..50].iter().map(requests).collect();
        newcomer.delete().unwrap();
        assert!(known.iter().any(|&requests| requests > 1));
        known
    };

    refused(set.replicas[&1].cache("steered").info(), Code::FailedPrecondition, "on replica 0");
    assert_eq!(routed(&set.replicas[&1], "steered").unwrap().pending_evictions, 1);

    assert_eq!(set.homes(TENANT), [1]);
    assert_eq!(set.replicas[&0].metric("evictd_server_tracked_memory_bytes", ""), Some(0.0));
    assert!(!set.data_dir(0).join("caches").join(TENANT).exists());
    assert_eq!(shared(&set.replicas[&1]), shared(&alone));
    for name in names {
        let [moved, undisturbed] = [&set.replicas[&1], &alone].map(|service| {
            service.cache(name).record_all(&events[3000..]);
            (service.cache(name).stats().hits, service.cache(name).residents().unwrap())
        });
        assert_eq!(moved, undisturbed, "{name}");
    }
}

#[test]
fn a_tenant_is_not_made_anew_while_the_replica_that_may_hold_it_is_down() {
    let mut set = StatefulSet::start(2, "--request-timeout 2s");
    set.replicas[&1].create("c", config("lru", 7));
    set.end_pod(1, true);
    assert!(routed(&set.replicas[&0], "c").is_err_and(|status| status.code() != Code::NotFound));
    assert!(
        set.replicas[&0]
            .cli("cache list")
            .env_remove("EVICTD_TENANT")
            .fails()
            .contains("replica 1")
    );

    set.start_pod(1);
    let info = eventually(|| routed(&set.replicas[&0], "c").map_err(|status| status.to_string()));
    assert_eq!(info.config.unwrap().capacity_bytes, 7);
}

#[test]
fn the_copy_on_a_replica_that_died_unwanted_is_set_aside_when_it_returns() {
    let mut set = StatefulSet::start(2, "");
    set.replicas[&1].create("c", config("lru", 7));
    set.end_pod(1, true);
    set.scale(1);
    set.replicas[&0].create("c", config("lru", 8));

    set.scale(2);

    eventually(|| equal("homes", set.homes(TENANT), vec![0]));
    assert_eq!(routed(&set.replicas[&1], "c").unwrap().config.unwrap().capacity_bytes, 8);
    let kept = fs::read_dir(set.data_dir(1).join("set-aside")).unwrap().next().unwrap().unwrap();
    assert!(kept.path().join("c.def").exists());
}

#[test]
fn a_lone_replica_hangs_up_when_a_second_comes_so_that_its_clients_find_the_router() {
    let mut set = StatefulSet::start(1, "");
    let mut connection = TcpStream::connect(("127.0.0.1", set.replicas[&0].port)).unwrap();
    connection.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    connection.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    connection.read_exact(&mut [0]).unwrap();

    set.scale(2);

    connection.read_to_end(&mut Vec::new()).unwrap();
    set.replicas[&0].create("c", config("lru", 1));
}

#[test]
fn a_tenant_stays_where_it_is_if_it_cannot_be_stored_at_its_new_replica() {
    let set = StatefulSet::start(2, "--request-timeout 4s");
    let cache = set.replicas[&0].create("c", config("lru", 100));
    cache.record([access("key", 1)]).unwrap();
    fs::write(set.data_dir(1).join("moving"), "in the way").unwrap();

    assert!(routed(&set.replicas[&1], "c").is_err());

    assert!(set.replicas[&0].process.log().contains("could not be handed over"));
    eventually(|| cache.record([access("key", 1)]).map_err(|status| status.to_string()));
    assert_eq!((cache.stats().hits, set.homes(TENANT)), (1, vec![0]));
}

#[test]
fn a_declared_cache_exists_once_and_replicas_take_only_an_admin_s_token() {
    let folder = tempfile::tempdir().unwrap();
    let [settings, tokens] = ["evictd.toml", "tokens"].map(|name| folder.path().join(name));
    fs::write(&settings, "[[caches]]\ntenant = 'shop'\ncache = 'c'\ncapacity = 9\n").unwrap();
    fs::write(&tokens, "tenant shop own\nadmin root\n").unwrap();
    let flags = format!("--config {} --tokens {}", settings.display(), tokens.display());
    let mut set = StatefulSet::start(3, &flags);
    eventually(|| equal("homes", set.homes(TENANT), vec![0]));

    let replica = set.replicas.get_mut(&2).unwrap();
    replica.client = connect(Client::builder(replica.url()).token("own"));
    assert_eq!(routed(replica, "c").unwrap().config.unwrap().capacity_bytes, 9);
    for method in ["FindTenant", "ReceiveTenant", "ListTenants", "ListOwnCaches"] {
        let path = format!("/evictd.replica.v1.ReplicaService/{method}");
        let answer =
            crate::security::call_path(replica, &path, "", &[("authorization", "Bearer own")]);
        refused(answer, Code::PermissionDenied, "replicas");
    }
    set.end_pod(0, false);
    set.start_pod(0);
    set.scale(3);
    assert_eq!(set.homes(TENANT), [2]);
}

#[test]
fn a_call_with_no_tenant_header_makes_no_second_copy() {
    let set = StatefulSet::start(2, "");
    set.replicas[&0].create("c", config("lru", 7));
    let endpoint = tonic::transport::Endpoint::new(set.replicas[&1].url()).unwrap();
    let channel = RUNTIME.block_on(endpoint.connect()).unwrap();
    let cache = set.replicas[&1].cache("other");
    let request = about!(cache, PutCacheRequest { config: Some(config("lru", 7)) });
    call(admin_service_client::AdminServiceClient::new(channel).put_cache(request)).unwrap_err();
    assert_eq!(set.homes(TENANT), [0]);
}

#[test]
fn an_idle_replica_seldom_calls_the_kubernetes_api() {
    let set = StatefulSet::start(1, "");
    let calls = || set.api_calls.load(std::sync::atomic::Ordering::Relaxed);
    std::thread::sleep(std::time::Duration::from_secs(1));
    let (before, start) = (calls(), std::time::Instant::now());
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert!(
        before > 0 && calls() - before <= start.elapsed().as_secs(),
        "{before}, then {}",
        calls()
    );
}
