//! How nginx's zones are found and evicted from.

use std::{fs, os::unix::process::CommandExt, process::Command};

use rustix::process::Signal;

use super::*;
use support::{evictd, http, process::Process, site};

/// A site that has followed the guide, with the purge module.
fn with_module(zone: &str, location: &str) -> (Proxy, Service) {
    nginx::require_purge_module();
    let proxy = site::start(Kind::Nginx, BUDGET, &nginx::site(zone, location));
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    (proxy, service)
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn with_the_module_nginx_keeps_its_max_size_and_a_small_keys_zone_and_logs_nothing() {
    // It has room for about 450 keys.
    let zone = "levels=1 keys_zone=site:64k inactive=7d max_size=3m";
    let (proxy, service) = with_module(zone, "proxy_cache_key $host$request_uri;");
    let adapter = proxy.adapter(&service, "");
    let headers = ["Accept-Encoding: gzip, deflate, br\r\n", "Accept-Encoding: gzip\r\n", ""];
    for n in 0..600 {
        get(&proxy, &format!("/20000/plain{n}"), "");
        get(&proxy, &format!("/20000/stale{n}-for1s"), "");
        get(&proxy, &format!("/20000/vary{n}"), "Accept-Language: x-private\r\n");
        headers.iter().for_each(|header| get(&proxy, &format!("/20000/vary2-{n}"), header));
        std::thread::sleep(Duration::from_millis(5));
    }
    // nginx's manager sleeps for ten seconds at most.
    std::thread::sleep(Duration::from_secs(11));
    // A purge opens its file, which is no hit. A client may pass through a first variant as it goes.
    assert!(service.cache("proxy").stats().hits < 36);
    assert!(agree(&proxy, &service).len() > 30);
    assert_eq!(adapter.metric("proxy_evictions_total", ""), 0.0);
    assert!(
        !proxy.read("error.log").contains("[crit]") && !proxy.read("error.log").contains("[alert]"),
        "{}",
        proxy.read("error.log")
    );
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn no_client_can_use_the_printed_server_and_printing_again_changes_nothing() {
    let (proxy, service) = with_module("keys_zone=site:1m inactive=7d max_size=2m", "");
    let printed = proxy.read("conf.d/evictd.conf");
    assert_eq!(proxy.adapt(&service, "--print-config").succeeds(), printed);
    proxy.adapt(&service, "--check").succeeds();
    let address = printed.split("listen ").nth(1).unwrap().split(';').next().unwrap();
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    std::io::Write::write_all(&mut stream, b"GET /purge/site HTTP/1.0\r\nEvictd-Key: a\r\n\r\n")
        .unwrap();
    assert!(http::read_head(&mut std::io::BufReader::new(stream)).unwrap().contains(" 403 "));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn each_zone_is_a_cache_of_its_own() {
    let second = "proxy_cache_path @DIR@/other keys_zone=other:1m inactive=7d;\n";
    let location = "location ~ other { proxy_cache other; proxy_pass http://127.0.0.1:@ORIGIN@; }";
    let site = second.to_owned() + &nginx::site("keys_zone=site:1m inactive=7d", location);
    let mut proxy = site::start(Kind::Nginx, BUDGET, &site);
    let at = proxy.folder.path().display().to_string();
    for zones in [
        format!("--all-zones --nginx-conf {at}/proxy.conf"),
        format!("--cache-dir {at}/cache --cache-dir {at}/other"),
    ] {
        proxy.adapt = format!("adapt nginx {zones}");
        let service = Service::start("");
        let adapter = proxy.adapter(&service, "");
        eventually(|| equal("zones that are steered", adapter.metric("phase", "steering"), 2.0));
        for n in 0..40 {
            ["site", "other"]
                .iter()
                .for_each(|zone| get(&proxy, &format!("/100000/{zone}{n}-{}", zones.len()), ""));
        }
        for (directory, cache) in [("cache", "proxy-site"), ("other", "proxy-other")] {
            eventually(|| {
                let held = files(&proxy.folder.path().join(directory)).len() as f64;
                equal(cache, [held, adapter.metric("objects", cache)], [20.0; 2])
            });
            assert_eq!(service.cache(cache).stats().requests, 40);
        }
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_overflow_of_the_kernels_queue_is_named_and_mended() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let queued: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..20);
    adapter.process.signal(Signal::STOP);
    files(&proxy.folder.path().join("cache"))
        .iter()
        .cycle()
        .take(queued + 1)
        .for_each(|path| _ = fs::File::open(path));
    send(&proxy, 20..300);
    adapter.process.signal(Signal::CONT);
    eventually(|| equal("named", adapter.process.log().contains("max_queued_events"), true));
    agree(&proxy, &service);
}

#[test]
fn angie_and_openresty_are_found_and_a_relative_path_starts_from_the_prefix() {
    for title in [
        "angie: master process v1.9.1 #1 [angie -p @ -c etc/main.conf]",
        "openresty: master process openresty -p @ -c etc/main.conf",
    ] {
        let folder = tempfile::tempdir().unwrap();
        let at = folder.path().to_str().unwrap();
        ["etc", "zone"].iter().for_each(|name| fs::create_dir(folder.path().join(name)).unwrap());
        fs::write(
            folder.path().join("etc/main.conf"),
            "proxy_cache_path zone keys_zone=z:1m inactive=77s;",
        )
        .unwrap();
        let _master = Process::start(Command::new("sleep").arg0(title.replace('@', at)).arg("60"));
        let report = evictd(&format!(
            "adapt nginx --cache-dir {at}/zone --capacity 1MiB --check --server 127.0.0.1:1"
        ))
        .fails();
        assert!(report.contains("unused for 77 s"), "{report}");
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_crowd_that_waits_for_the_lock_gets_an_object_that_the_policy_refuses() {
    let site = nginx::site("keys_zone=site:1m inactive=7d", "proxy_cache_lock on;");
    let proxy = site::start(Kind::Nginx, BUDGET, &site);
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "--max-object-size 10KB");
    std::thread::scope(|scope| {
        (0..10).for_each(|_| _ = scope.spawn(|| get(&proxy, "/50000/slow", "")))
    });
    assert_eq!(proxy.origin.fetches(), 1);
    eventually(|| equal("purged", adapter.metric("purges_total", "removed"), 1.0));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_busy_zone_takes_its_demand_from_the_log_until_that_misses_keys() {
    let zone = "levels=1 keys_zone=site:1m inactive=7d max_size=64m";
    let (proxy, service) = with_module(zone, "proxy_cache_key $host$request_uri$cookie_a;");
    let adapter = proxy.adapter(&service, "--policy lru");
    let cache = service.cache("proxy");
    let mut client = proxy.client();
    let mut sent = 0;
    let mut ask = |path: &str, headers: &str| {
        client(path.as_bytes(), headers).unwrap();
        sent += 1;
        sent
    };
    eventually(|| {
        (0..1000).for_each(|_| _ = ask("/100/hot", ""));
        equal("the log", adapter.process.log().contains("opens are no longer watched"), true)
    });

    for n in 0..40 {
        ask(&format!("/100000/big{n}"), "");
        let sent = ask("/100/hot", "");
        if n % 10 == 0 {
            eventually(|| equal("requests", cache.stats().requests, sent));
        }
    }
    assert!(agree(&proxy, &service).contains(&proxy.key(b"/100/hot")));
    assert_eq!(proxy.origin.fetches(), 41);

    eventually(|| {
        (0..300).for_each(|_| _ = ask("/100/other", "Cookie: a=1\r\n"));
        equal("opens", adapter.process.log().contains("opens are watched again"), true)
    });
    let requests = || {
        let explained =
            service.cli("cache explain --cache proxy -o json site.test/100/other1").succeeds();
        serde_json::from_str::<serde_json::Value>(&explained).unwrap()["requests"].as_u64().unwrap()
    };
    let before = requests();
    ask("/100/other", "Cookie: a=1\r\n");
    eventually(|| equal("the open is counted", requests() > before, true));
}
