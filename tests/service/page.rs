//! The page at `/`.

use std::process::Command;

use evictd::proto::*;

use crate::{
    support::{Run, http, service::*, tool},
    workload,
};

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn chromium_shows_each_cache_with_its_charts_and_no_key() {
    let chromium = tool("chromium");
    let (service, profile) = (Service::start(""), tempfile::tempdir().unwrap());
    let groups = vec![Group {
        name: "hidden-things".into(),
        prefixes: vec!["http://secret".into()],
        ..Default::default()
    }];
    service
        .create("c", CacheConfig { groups, ..config("gdsf", 4 << 20) })
        .record_all(&workload(12_000));
    let flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--dump-dom",
    ];
    let page = Command::new(chromium)
        .args(flags)
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("http://127.0.0.1:{}/?tenant=shop&cache=c", service.metrics_port))
        .succeeds();
    for part in [
        "Steering has meant about",
        "hidden-things",
        "The last hour",
        "At other capacities",
        "12,000 requests",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert_eq!(page.matches("<polyline").count(), 4);
    assert!(!page.contains("://") && !page.contains("<script"));
}

#[test]
fn many_caches_come_a_page_at_a_time() {
    let service = Service::start("");
    (0..205).for_each(|n| drop(service.create(&format!("c{n:02}"), config("lru", 1))));
    let get = |query: &str| http::get(service.metrics_port, &format!("/{query}")).unwrap();
    assert_eq!(
        ["", "?page=3", "?tenant=nobody"].map(|query| get(query).1.matches("<tr class").count()),
        [100, 5, 0]
    );
    assert_eq!(
        ["?page=4", "?page=0", "?page=x", "?tenant=shop&cache=none"].map(|query| get(query).0),
        [404; 4]
    );
}

#[test]
fn a_troubled_cache_comes_first_and_no_fill_is_above_the_whole() {
    let service = Service::start("");
    let lazy = CacheConfig { eviction: Eviction::OnRequest.into(), ..config("lru", 100) };
    service.create("a", lazy).record((0..5).map(|n| access(format!("{n}"), 50))).unwrap();
    crate::adapters::check_in(&service.cache("z"), "writer", Vec::new()).unwrap();
    let page = http::get(service.metrics_port, "/").unwrap().1;
    assert!(
        page.find("cache=z") < page.find("cache=a") && page.contains("<td>setting</td>"),
        "{page}"
    );
    assert!(page.contains("<td>over</td>") && !page.contains("250.0"), "{page}");
}
