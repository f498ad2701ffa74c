//! The calls of an adapter, and the evictions that are relayed to one.

use evictd::proto::*;
use tonic::{Code, Status};

use crate::{
    about, refused,
    support::{Run, equal, eventually, service::*},
};

pub fn check_in(
    cache: &Cache,
    writer: &str,
    evictions: Vec<EvictionProgress>,
) -> Result<CheckInResponse, Status> {
    let client = Some(ClientInfo {
        kind: "test".into(),
        mode: "steering".into(),
        name: format!("the host of {writer}"),
        alarms: vec!["setting".into()],
        settings: vec!["capacity_bytes".into()],
        ..Default::default()
    });
    let (writer_id, config) = (writer.into(), Some(config("lru", 1000)));
    call(
        cache
            .admin()
            .check_in(about!(cache, CheckInRequest { writer_id, client, config, evictions })),
    )
}

fn drop_shop(cache: &Cache) -> EvictResponse {
    call(cache.decisions().evict(about!(cache, EvictRequest { key_prefix: "shop/".into() })))
        .unwrap()
}

#[test]
fn an_adapter_owns_only_the_settings_that_it_names() {
    let service = Service::start("");
    let cache = service.cache("c");
    check_in(&cache, "a", Vec::new()).unwrap();
    cache.put(config("gdsf", 5)).unwrap();
    let config = check_in(&cache, "a", Vec::new()).unwrap().info.unwrap().config.unwrap();
    assert_eq!((config.policy.as_str(), config.capacity_bytes), ("gdsf", 1000));
    assert_eq!(service.metric("evictd_client_alarm", "setting"), Some(1.0));
    assert_eq!(service.metric("evictd_client_info", "steering"), Some(1.0));
}

#[test]
fn a_second_adapter_is_told_who_holds_the_cache() {
    let service = Service::start("");
    let cache = service.cache("c");
    assert!(!check_in(&cache, "a", Vec::new()).unwrap().refused);
    let second = check_in(&cache, "b", Vec::new()).unwrap();
    assert!(second.refused);
    assert_eq!(second.info.unwrap().client.unwrap().name, "the host of a");
    refused(check_in(&cache, "", Vec::new()), Code::InvalidArgument, "writer_id");
}

#[test]
fn an_order_is_offered_until_its_receipt_comes_whatever_happens_in_between() {
    let folder = tempfile::tempdir().unwrap();
    let start = || Service::start(&format!("--data-dir {}", folder.path().display()));
    let mut service = start();
    check_in(&service.cache("c"), "a", Vec::new()).unwrap();
    let id = drop_shop(&service.cache("c")).eviction_id;
    assert_eq!(check_in(&service.cache("c"), "a", Vec::new()).unwrap().evictions.len(), 1);

    service.process.kill();
    service = start();
    let cache = service.cache("c");
    cache.sync([vec![object("shop/1", 1)]]).unwrap();

    let orders = check_in(&cache, "a", Vec::new()).unwrap().evictions;
    assert_eq!((orders[0].id, &orders[0].key_prefix[..]), (id, &b"shop/"[..]));
    assert_eq!(service.metric("evictd_pending_evictions", ""), Some(1.0));
    let receipt = EvictionProgress { id, done: true, objects: 3, ..Default::default() };
    assert_eq!(check_in(&cache, "a", vec![receipt.clone()]).unwrap().evictions, []);
    let got = call(cache.admin().get_eviction(about!(cache, GetEvictionRequest { id }))).unwrap();
    assert_eq!(got.progress, Some(receipt));
}

#[test]
fn a_sync_does_not_undo_an_eviction_for_a_writer_that_takes_them_as_victims() {
    let service = Service::start("");
    for (name, eviction, ttl_ms) in
        [("ttls", Eviction::Inline, 60_000), ("lazy", Eviction::OnRequest, 0)]
    {
        let cache =
            service.create(name, CacheConfig { eviction: eviction.into(), ..config("lru", 1000) });
        let sync = || {
            cache
                .sync([["shop/1", "blog/1"].map(|key| Object { ttl_ms, ..object(key, 9) }).into()])
                .unwrap()
        };
        let victims = || {
            let request = about!(cache, RecordRequest { takes_evictions: true });
            call(cache.decisions().record(request)).unwrap().victims
        };
        sync();
        assert_eq!(victims(), []);
        assert!(drop_shop(&cache).relayed);
        sync();
        assert_eq!(keys(&victims()), ["shop/1"], "{name}");
    }
}

#[test]
fn a_site_s_prefix_ends_with_its_host() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1000));
    let urls = ["shop.example/", "shop.example/a", "shop.example.org/", "shop.examples/"];
    cache.record(urls.map(|url| access(format!("http://{url}"), 1))).unwrap();
    service.cli("cache evict --cache c --key-prefix http://shop.example").succeeds();
    let left = Vec::from_iter(cache.residents().unwrap().into_keys());
    assert_eq!(left, ["http://shop.example.org/", "http://shop.examples/"]);
}

#[test]
fn a_pending_eviction_is_not_called_safe_without_a_data_directory() {
    let service = Service::start("");
    check_in(&service.cache("c"), "a", Vec::new()).unwrap();
    let said = service.cli("cache evict --cache c --key-prefix shop/ --wait 100ms").fails();
    assert!(said.contains("--data-dir") && !said.contains("stays accepted"), "{said}");
}

#[test]
fn a_replaced_member_takes_its_pending_eviction_with_it() {
    let service = Service::start("--drop-silent-members-after 1s");
    let cache = service.create("c", CacheConfig { fleet: "edge".into(), ..config("lru", 1000) });
    check_in(&cache, "a", Vec::new()).unwrap();
    assert_ne!(drop_shop(&cache).eviction_id, 0);
    eventually(|| equal("is dropped", cache.info().is_err(), true));
}

#[test]
fn heartbeats_do_not_make_an_idle_cache_write_its_snapshot_again() {
    let folder = tempfile::tempdir().unwrap();
    let service =
        Service::start(&format!("--data-dir {} --snapshot-interval 50ms", folder.path().display()));
    let cache = service.cache("c");
    check_in(&cache, "a", Vec::new()).unwrap();
    cache.sync([vec![object("a", 1)]]).unwrap();
    let mut sequences = 1..;
    let mut written_after_heartbeats = || {
        for sequence in sequences.by_ref().take(20) {
            let heartbeat = about!(cache, RecordRequest { writer_id: "a".into(), sequence });
            call(cache.decisions().record(heartbeat)).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        folder.path().join("caches/shop/c.snap").metadata().unwrap().modified().unwrap()
    };
    assert_eq!(written_after_heartbeats(), written_after_heartbeats());
}
