use rustix::process::Signal;

use super::*;

pub fn site(zone: &str, location: &str) -> String {
    format!(
        "proxy_cache_path @DIR@/cache {zone};\nserver {{ listen 127.0.0.1:@PORT@;\n\
         location / {{ proxy_cache site; {location} proxy_pass http://127.0.0.1:@ORIGIN@; }} }}"
    )
}

pub fn require_purge_module() {
    support::tool("/usr/lib/nginx/modules/ngx_http_cache_purge_module.so");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_obeys_and_passes_its_check() {
    let (proxy, service, _adapter) = it_obeys(Kind::Nginx, |config| config);
    assert!(proxy.complaints(&service, "--levels 2").contains("levels of proxy_cache_path"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn any_key_and_any_levels_are_held_to_the_budget() {
    let set_ups = [
        ("levels=1:2", ""),
        ("levels=2:2 use_temp_path=off", "proxy_cache_key $scheme$request_method$host$uri;"),
        ("", "open_file_cache max=100; proxy_cache_bypass $http_refresh; access_log off;"),
    ];
    for (levels, location) in set_ups {
        let site = site(&format!("{levels} keys_zone=site:1m inactive=7d"), location);
        let (proxy, service, _adapter) =
            it_holds(Kind::Nginx, &site, |proxy, path| get(proxy, path, ""));
        let hits = 700 - proxy.origin.fetches();
        eventually(|| {
            let seen = service.cache("proxy").stats().hits;
            let is_near = seen > hits * 2 / 3 && seen < hits * 11 / 10;
            is_near.then_some(()).ok_or(format!("{location}: {seen} of {hits}"))
        });
        proxy.adapt(&service, "--check").succeeds();
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn what_nginx_drops_raises_an_alarm_and_the_check_names_each_change() {
    let site = site("levels=1 keys_zone=site:1m inactive=3s max_size=64m", "");
    let proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..600);
    eventually(|| equal("files", files(&proxy.folder.path().join("cache")).len(), 0));
    assert!(adapter.metric("purges_total", "removed") > 20.0);
    adapter.raises("proxy_evicts");
    adapter.raises("setting");
    let complaints = proxy.complaints(&service, "--capacity 100GiB");
    for change in [
        "set `max_size=409600m`",
        "add the lines from --print-config",
        "set `inactive=30d`",
        "set `keys_zone=site:",
    ] {
        assert!(complaints.contains(change), "{complaints}");
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_printed_lines_turn_caching_on_nowhere() {
    let printed = support::evictd("adapt nginx --cache-dir @DIR@/cache --print-config").succeeds();
    let site = printed
        + "server { listen 127.0.0.1:@PORT@; location / { proxy_pass http://127.0.0.1:@ORIGIN@; } }";
    let proxy = support::site::start(Kind::Nginx, BUDGET, &site);
    (0..2).for_each(|_| get(&proxy, "/900/page", ""));
    assert_eq!(proxy.origin.fetches(), 2);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_wiped_zone_is_noticed_and_followed_again() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "");
    send(&proxy, 0..300);
    agree(&proxy, &service);
    for entry in std::fs::read_dir(proxy.folder.path().join("cache")).unwrap() {
        std::fs::remove_dir_all(entry.unwrap().path()).unwrap();
    }
    assert_eq!(agree(&proxy, &service).len(), 0);
    send(&proxy, 300..900);
    assert!(agree(&proxy, &service).len() > 50);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn what_is_stale_for_good_goes_first() {
    freshness_decides(Kind::Nginx, |config| config + "proxy_cache_revalidate on;");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Nginx);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_survives_kills_and_rotation() {
    it_survives(Kind::Nginx, |proxy| {
        std::fs::rename(
            proxy.folder.path().join("feed.log"),
            proxy.folder.path().join("feed.log.1"),
        )
        .unwrap();
        proxy.process.signal(Signal::USR1);
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn variants_are_found_and_go_with_their_url() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let service = Service::start("");
    let (_adapter, mut client) = (proxy.adapter(&service, "--policy lru"), proxy.client());
    for language in ["en", "fr", "de"] {
        client(b"/20000/vary", &format!("Accept-Language: {language}\r\n")).unwrap();
    }
    assert_eq!(agree(&proxy, &service).len(), 1);
    assert!(proxy.stored_bytes() > 60_000);
    (0..30).for_each(|n| _ = client(format!("/100000/big{n}").as_bytes(), "").unwrap());
    are_evicted(&proxy, &service, &[b"/20000/vary"]);
}
