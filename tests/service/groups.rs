//! Groups, from the API, the shell and the configuration file.

use evictd::proto::*;
use tonic::Code;

use crate::{
    about, refused,
    support::{Run, evictd, service::*},
};

fn site(host: &str, objects: std::ops::Range<u32>) -> impl Iterator<Item = Event> {
    objects.map(move |n| access(format!("http://{host}/{n}"), 10))
}

fn held(cache: &Cache) -> Vec<(String, u64)> {
    cache.stats().groups.into_iter().map(|group| (group.name, group.used_bytes)).collect()
}

fn named(expected: &[(&str, u64)]) -> Vec<(String, u64)> {
    expected.iter().map(|&(name, bytes)| (name.into(), bytes)).collect()
}

#[test]
fn a_floor_lends_its_space_and_holds_through_a_flood_and_a_cap_applies_at_once() {
    let service = Service::start("");
    let put = |groups: &str| {
        service.cli(&format!("cache put --cache c --capacity 1000 --policy lru {groups}"))
    };
    put("--group shop:host=*.shop.example,min=300 --group video:prefix=http://v.example/")
        .succeeds();
    let cache = service.cache("c");
    cache.record(site("v.example", 0..200)).unwrap();
    assert_eq!(held(&cache), named(&[("shop", 0), ("video", 1000), ("_other", 0)]));
    cache.record(site("WWW.shop.example:443", 0..50).chain(site("v.example", 200..900))).unwrap();
    assert_eq!(held(&cache), named(&[("shop", 300), ("video", 700), ("_other", 0)]));

    put("--group video:host=v.example,max=200").succeeds();
    assert_eq!(cache.record([]).unwrap().victims.len(), 50);
    assert_eq!(held(&cache), named(&[("video", 200), ("_other", 300)]));
    assert_eq!(service.metric("evictd_group_requests_total", r#"group="video""#), Some(900.0));
    assert_eq!(service.cli("cache stats --cache c").json()["groups"][1]["requests"], 50);
    assert!(put("--group a:host=a,min=600 --group b:host=b,min=600").fails().contains("floors"));
}

#[test]
fn evicting_by_name_takes_all_that_match_and_goes_by_way_of_a_writer_that_asks() {
    let folder = tempfile::tempdir().unwrap();
    let settings = "[[caches]]\ntenant = 'shop'\ncache = 'c'\ncapacity = 1000\n[[caches.groups]]\nname = 'a'\nhosts = ['a.example']\nmin_bytes = 500\n";
    std::fs::write(folder.path().join("evictd.toml"), settings).unwrap();
    let service = Service::run(
        evictd("serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --config evictd.toml")
            .current_dir(&folder),
    );
    let cache = service.cache("c");
    cache.record(site("a.example", 0..20).chain(site("b.example", 0..20))).unwrap();
    let evict = |request| call(cache.decisions().evict(request));

    let preview = evict(about!(cache, EvictRequest { group: "a".into(), dry_run: true })).unwrap();
    assert_eq!((preview.freed_bytes, preview.used_bytes), (200, 400));
    assert_eq!(
        service
            .cli("cache evict --cache c --key-prefix http://b.example/1")
            .json()
            .as_array()
            .unwrap()
            .len(),
        11
    );
    refused(
        evict(about!(cache, EvictRequest { group: "typo".into() })),
        Code::InvalidArgument,
        "group",
    );
    refused(
        evict(about!(cache, EvictRequest { group: "a".into(), bytes_to_free: 1 })),
        Code::InvalidArgument,
        "bytes_to_free",
    );

    let batch = || {
        call(cache.decisions().record(about!(cache, RecordRequest { takes_evictions: true })))
            .unwrap()
    };
    batch();
    assert!(evict(about!(cache, EvictRequest { group: "a".into() })).unwrap().relayed);
    assert_eq!(batch().victims.len(), 20);
    assert_eq!(held(&cache), named(&[("a", 0), ("_other", 90)]));
}
