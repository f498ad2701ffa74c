//! `cache evict` succeeds only when no copy from before it can be served.

use rustix::process::Signal;

use super::{dropping::evict, *};
use support::site;

const STORE: u64 = 16 << 20;

fn steered(kind: Kind, site: &str) -> (Proxy, Service, Adapter) {
    let proxy = site::start(kind, STORE, site);
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    let adapter = proxy.adapter(&service, "--capacity auto");
    (proxy, service, adapter)
}

fn site_url(proxy: &Proxy) -> String {
    let key = String::from_utf8(proxy.key(b"/")).unwrap();
    format!("--key-prefix http://{}", key.trim_start_matches("http://"))
}

/// Requests some objects, and returns how many the proxy had.
fn held(proxy: &Proxy, size: u64, count: u64) -> u64 {
    let (before, mut client) = (proxy.origin.fetches(), proxy.client());
    (0..count).for_each(|n| _ = client(format!("/{size}/{n}").as_bytes(), "").unwrap());
    count - (proxy.origin.fetches() - before)
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_download_that_was_under_way_is_not_served_afterwards_by_nginx_squid_or_varnish() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
        let proxy = Proxy::start(kind, BUDGET, |config| config);
        let service = Service::start("");
        let _adapter = proxy.adapter(&service, "");
        std::thread::scope(|scope| {
            scope.spawn(|| get(&proxy, "/400000/trickle", ""));
            std::thread::sleep(Duration::from_secs(1));
            let (is_done, said) = evict(&service, &site_url(&proxy));
            assert!(is_done, "{kind:?}: {said}");
        });
        get(&proxy, "/400000/trickle", "");
        assert_eq!(proxy.origin.fetches(), 2, "{kind:?}");
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_serves_nothing_from_memory_after_a_success() {
    for store in ["rock @DIR@/cache 16", "aufs @DIR@/cache 16 4 4 max-size=10000"] {
        let (proxy, service, _adapter) = steered(Kind::Squid, &format!("cache_dir {store}"));
        held(&proxy, 20_000, 30);
        let (is_done, said) = evict(&service, &site_url(&proxy));
        assert!(is_done && held(&proxy, 20_000, 30) == 0 || said.contains("cache_mem"), "{said}");
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_with_its_usual_memory_cache_confirms() {
    let (proxy, service, _adapter) = steered(Kind::Squid, "cache_dir aufs @DIR@/cache 16 4 4");
    assert_eq!([held(&proxy, 20_000, 30), held(&proxy, 20_000, 30)], [0, 30]);
    let (is_done, said) = evict(&service, &site_url(&proxy));
    assert!(is_done, "{said}");
    assert_eq!(held(&proxy, 20_000, 30), 0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_s_index_is_rebuilt_before_a_pending_eviction_ends() {
    const OBJECTS: u64 = 3000;
    let (mut proxy, service, _adapter) =
        steered(Kind::Squid, "cache_mem 0\ncache_dir aufs @DIR@/cache 32 4 16");
    held(&proxy, 100, OBJECTS);
    proxy.process.terminate();
    assert!(!evict(&service, &format!("{} --wait 1s", site_url(&proxy))).0);

    // Without its journal, and with hardly any time to run, it rebuilds as slowly as a large store does.
    std::fs::remove_file(proxy.folder.path().join("cache/swap.state")).unwrap();
    proxy.process = support::process::Process::start(&mut proxy.command);
    while proxy.read("cache.log").matches("Rebuilding storage").count() < 2 {
        std::thread::sleep(Duration::from_millis(1));
    }
    for _ in 0..30 {
        proxy.process.signal(Signal::STOP);
        std::thread::sleep(Duration::from_millis(300));
        proxy.process.signal(Signal::CONT);
        std::thread::sleep(Duration::from_millis(2));
    }

    proxy.wait_until_it_stores();
    eventually(|| equal("pending", service.cache("proxy").info().unwrap().pending_evictions, 0));
    assert_eq!(held(&proxy, 100, OBJECTS), 0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_s_default_key_has_no_site_in_it_and_the_command_says_so() {
    let site = nginx::site("keys_zone=site:1m inactive=7d max_size=16m", "");
    let (proxy, service, _adapter) = steered(Kind::Nginx, &site);
    held(&proxy, 900, 5);
    let (is_done, said) = evict(&service, "--key-prefix http://site.test/");
    assert!(!is_done && said.contains("has the key $scheme$proxy_host"), "{said}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_nginx_that_is_only_observed_never_confirms() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "--observe --fleet edge");
    held(&proxy, 900, 5);
    for _ in 0..2 {
        service.cli("cache evict --fleet edge --key-prefix http://site.test/").fails();
    }
    assert_eq!(held(&proxy, 900, 5), 5);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_does_not_confirm_what_no_ban_can_name() {
    let proxy = Proxy::start(Kind::Varnish, BUDGET, |config| config);
    let service = Service::start("");
    // A ban cannot take the first group's keys out of the second's.
    let groups = "--group section:prefix=site.test/900/ --group site:host=site.test";
    let _adapter = proxy.adapter(&service, groups);
    let (is_done, said) = evict(&service, "--group site");
    assert!(!is_done && said.contains("no ban"), "{said}");
}
