use std::io::Write;

use rustix::process::Signal;

use super::*;

fn start() -> (Proxy, Service) {
    (Proxy::start(Kind::Squid, BUDGET, |config| config), Service::start(""))
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_obeys_and_the_hit_counts_match() {
    let (proxy, service, adapter) = it_obeys(Kind::Squid, |config| config);
    let mut client = proxy.client();
    let requests = [
        ("/5000/page", "", 200),
        ("/5000/page", "Range: bytes=10-19\r\n", 206),
        ("/5000/page", "If-None-Match: \"1\"\r\n", 304),
        ("/5000/page", "Cache-Control: no-cache\r\n", 200),
        ("/5000/stale", "", 200),
        ("/5000/stale", "", 200),
        ("/5000/private", "", 200),
    ];
    for (path, headers, status) in requests {
        // The object may be purged in between, and then the origin answers in full.
        assert!(
            [status, 200].contains(&client(path.as_bytes(), headers).unwrap()),
            "{path} {headers}"
        );
    }
    eventually(|| equal("requests", service.cache("proxy").stats().requests, 2507));
    assert_eq!(
        service.cache("proxy").stats().hits as f64,
        proxy.squid_figure("counters", "client_http.hits")
    );
    agree(&proxy, &service);
    eventually(|| equal("drift", adapter.metric("drift_bytes", ""), 0.0));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Squid);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_survives_kills_and_rotation() {
    it_survives(Kind::Squid, |proxy| {
        proxy.process.signal(Signal::USR1);
        eventually(|| equal("rotated", proxy.folder.path().join("store.log.0").exists(), true));
        std::thread::sleep(Duration::from_millis(300));
        for log in ["store.log", "feed.log"] {
            std::fs::File::options()
                .write(true)
                .open(proxy.folder.path().join(log))
                .unwrap()
                .set_len(0)
                .unwrap();
        }
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_warm_squid_is_adopted_whole_and_observing_purges_nothing() {
    let (proxy, service) = start();
    send(&proxy, 0..300);
    let observer = proxy.adapter(&service, "--observe");
    send(&proxy, 300..400);
    let cache = service.cache("proxy");
    eventually(|| {
        equal("keys", cache.residents()?.into_keys().map(Vec::from).collect(), keys_on_disk(&proxy))
    });
    assert!(proxy.stored_bytes() > BUDGET);
    assert_eq!(observer.metric("purges_total", ""), 0.0);
    let comparison = service.cli("cache compare --cache proxy").json();
    assert_eq!(comparison["scores"].as_array().unwrap().len(), 4);

    drop(observer);
    let _adapter = proxy.adapter(&service, "");
    assert!(agree(&proxy, &service).len() > 50);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn variants_go_with_their_url_or_are_counted_as_unevictable() {
    let (proxy, service) = start();
    let (adapter, mut client) = (proxy.adapter(&service, "--policy lru"), proxy.client());
    let mut push_out = |path: &[u8], round: u32| {
        for headers in ["Accept-Language: en, de;q=0.5\r\n", "Accept-Language: fr\r\n", ""] {
            client(path, headers).unwrap();
        }
        eventually(|| equal("stored", agree(&proxy, &service).contains(&proxy.key(path)), true));
        (0..30).for_each(|n| _ = client(format!("/100000/big{round}-{n}").as_bytes(), "").unwrap());
    };
    push_out(b"/20000/vary", 1);
    are_evicted(&proxy, &service, &[b"/20000/vary"]);
    assert_eq!(adapter.metric("unevictable_bytes", ""), 0.0);

    // With two varying headers, Squid 5 lets one variant of the three be named, and later ones none.
    push_out(b"/20000/vary2", 2);
    let left = if proxy.read("cache.log").contains("Squid Cache version 5") { 2.0 } else { 3.0 };
    eventually(|| equal("unevictable", adapter.metric("unevictable_bytes", ""), left * 20_480.0));
    adapter.raises("purges_free_nothing");
    assert!(adapter.metric("scans_total", "") <= 2.0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn refused_purges_are_counted_and_shown() {
    let proxy = Proxy::start(Kind::Squid, BUDGET, |config| {
        config.replace("http_access allow evictd_adapter\n", "")
    });
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..400);
    eventually(|| equal("unevictable", adapter.metric("unevictable_bytes", "") > 0.0, true));
    assert!(adapter.metric("purges_total", "refused") > 0.0);
    adapter.raises("purges_free_nothing");
    assert!(adapter.process.log().contains("--check"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn memory_stays_bounded_while_the_service_is_down() {
    let (proxy, mut service) = start();
    let adapter = proxy.adapter(&service, "");
    service.process.kill();
    // Far more lines than a test could make Squid write.
    let mut log =
        std::fs::File::options().append(true).open(proxy.folder.path().join("feed.log")).unwrap();
    let lines: String = (0..100_000)
        .map(|n| format!("1.000 TCP_MISS 200 GET 9 99 5 - - - - http://site.test/{n:0100}\n"))
        .collect();
    let sizes: Vec<u64> = (1..=10)
        .map(|round| {
            log.write_all(lines.as_bytes()).unwrap();
            eventually(|| {
                equal("read", adapter.metric("lines_total", "") >= f64::from(round) * 1e5, true)
            });
            adapter.process.resident_bytes()
        })
        .collect();
    assert!(
        adapter.metric("pending_events", "") <= 110_000.0
            && adapter.metric("dropped_events_total", "") >= 800_000.0
    );
    assert!(sizes[9] < sizes[2] + (32 << 20), "{sizes:?}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn check_names_what_is_wrong_and_the_fix() {
    let (good, service) = (Proxy::start(Kind::Squid, BUDGET, |config| config), Service::start(""));
    let findings = good.adapt(&service, "--check").json();
    let removal =
        findings.as_array().unwrap().iter().find(|finding| finding["check"] == "removal").unwrap();
    assert_eq!((removal["passed"].as_bool(), removal["not_tested"].as_str()), (Some(true), None));
    assert!(good.complaints(&service, "--capacity 1GiB").contains("too little headroom"));
    assert!(
        good.complaints(&service, "--server http://127.0.0.1:1").contains("cannot talk to evictd")
    );
    let password = "auth_param basic program /usr/lib/squid/basic_fake_auth\nacl users proxy_auth REQUIRED\nhttp_access deny !users\nacl evictd_purge";
    let faults = [
        ("http_access allow evictd_adapter\n", "", "add the lines that --print-config gives"),
        (
            "acl evictd_purge",
            "http_access deny evictd_address\nacl evictd_purge",
            "comes before evictd's",
        ),
        ("acl evictd_purge", password, "asks for a password"),
        ("%#<ru", "%ru", "lacks query strings"),
        ("logformat=evictd", "logformat=squid", "logformat line"),
    ];
    for (from, to, advice) in faults {
        let proxy = Proxy::start(Kind::Squid, BUDGET, |config| config.replacen(from, to, 1));
        let report = proxy.complaints(&service, "");
        assert!(report.contains(advice) && report.contains("1 of"), "{report}");
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn any_squid_can_be_observed_and_steering_refuses_with_the_reason() {
    let sites = [
        ("", "memory only"),
        ("cache_dir rock @DIR@/rock 16\ncache_dir aufs @DIR@/files 16 4 16", "use one kind"),
        ("workers 2", "memory only"),
    ];
    for (site, reason) in sites {
        let site = format!("{site}\naccess_log none\n");
        let proxy = support::site::start(Kind::Squid, BUDGET, &site);
        let service = Service::start("");
        support::site::follow_guide(&proxy, &service, true);
        eventually(|| proxy.client()(b"/9/ready", "").map_err(|error| error.to_string()));
        assert!(proxy.complaints(&service, "").contains(reason));
        assert!(proxy.adapt(&service, "").fails().contains(reason));
        let _observer = proxy.adapter(&service, "--observe --capacity auto");
        let fetches = proxy.origin.fetches();
        send(&proxy, 0..200);
        let counts =
            || (service.cache("proxy").stats().requests, service.cache("proxy").stats().hits);
        eventually(|| equal(reason, counts(), (200, 200 + fetches - proxy.origin.fetches())));
    }
}

/// Lines for a helper that drops the query from every URL.
pub fn store_id_helper() -> String {
    "store_id_program /bin/sed -uE s/[?].*//;s/[[:space:]].*//;s/^/OK\\x20store-id=/\nstore_id_children 2 startup=1\n".into()
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn store_ids_name_both_demand_and_victims() {
    let site = format!(
        "cache_dir aufs @DIR@/cache 50 4 16\naccess_log none\ncollapsed_forwarding on\n{}",
        store_id_helper()
    );
    let token = AtomicU64::new(0);
    let request = |proxy: &Proxy, path: &str| {
        get(proxy, &format!("{path}?token={}", token.fetch_add(1, Relaxed)), "")
    };
    let (proxy, service, adapter) = it_holds(Kind::Squid, &site, request);
    let hottest = String::from_utf8(proxy.key(b"/500/object0")).unwrap();
    assert!(
        service.cli("cache explain --cache proxy").arg(hottest).json()["requests"]
            .as_u64()
            .unwrap()
            > 50
    );
    eventually(|| equal("drift", adapter.metric("drift_bytes", ""), 0.0));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn variants_by_several_headers_are_purged_where_squid_allows_blanks() {
    let site = "cache_dir aufs @DIR@/cache 50 4 16\naccess_log none\nuri_whitespace allow\n";
    it_holds(Kind::Squid, site, |proxy, path| {
        for language in ["en", "fr"] {
            get(proxy, &format!("{path}-vary2"), &format!("Accept-Language: {language}\r\n"));
        }
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn directories_are_taken_in_squids_order_and_its_own_evictions_raise_an_alarm() {
    let site = "cache_dir aufs @DIR@/cache 2 4 16\ncache_dir aufs @DIR@/other 2 4 16\naccess_log none\ncache_mem 0\n";
    let mut proxy = support::site::start(Kind::Squid, BUDGET, site);
    let service = Service::start("");
    support::site::follow_guide(&proxy, &service, false);
    proxy.adapt +=
        &format!(" --cache-dir {0}/other --cache-dir {0}/cache", proxy.folder.path().display());
    let adapter = proxy.adapter(&service, "--capacity 8MiB");
    let mut next = 0..;
    eventually(|| {
        next.by_ref().take(5).for_each(|n| get(&proxy, &format!("/20000/{n}"), ""));
        equal("alarm", adapter.metric("alarm", "proxy_evicts"), 1.0)
    });
    eventually(|| equal("bytes", adapter.metric("stored_bytes", ""), proxy.stored_bytes() as f64));
    assert!(proxy.complaints(&service, "--capacity 8MiB").contains("`cache_swap_low 90`"));
    drop(adapter);
    let _adapter = proxy.adapter(&service, "--capacity auto");
    assert_eq!(
        service.cache("proxy").info().unwrap().config.unwrap().capacity_bytes,
        (4 << 20) * 90 / 100
    );
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn what_is_stale_for_good_goes_first() {
    freshness_decides(Kind::Squid, |config| config + "minimum_expiry_time 0 seconds\n");
}

fn a_rock_store_is_adopted_and_held_with_its_variants(workers: &str) {
    let site =
        format!("cache_dir rock @DIR@/cache 64 slot-size=4096\naccess_log none\n{workers}\n");
    let request = |proxy: &Proxy, path: &str| {
        let variety = if path.ends_with('3') { "-vary" } else { "" };
        get(proxy, &format!("{path}{variety}?query"), "Accept-Language: en\r\n");
    };
    let (proxy, service, _adapter) = it_holds(Kind::Squid, &site, request);
    let report = proxy.adapt(&service, "--check").json();
    let removal = report.as_array().unwrap().iter().find(|row| row["check"] == "removal");
    assert!(removal.unwrap()["not_tested"].is_null(), "{report}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn one_worker_holds_a_rock_store() {
    a_rock_store_is_adopted_and_held_with_its_variants("");
}

#[test]
#[ignore = "the workers of Squid 5 leak locks on entries; tests/newer-squid runs it"]
fn two_workers_hold_a_rock_store_since_version_6() {
    a_rock_store_is_adopted_and_held_with_its_variants("workers 2\ncache_mem 1 MB");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn each_worker_holds_its_share_and_no_client_can_use_its_port() {
    let site = "workers 2\ncache_dir aufs @DIR@/cache${process_number} 50 4 16\ncache_mem 0\naccess_log none\n";
    let proxy = support::site::start(Kind::Squid, BUDGET, site);
    let service = Service::start("");
    assert!(proxy.complaints(&service, "").contains("logs and a port of its own"));
    support::site::follow_guide(&proxy, &service, false);
    let printed = proxy.read("conf.d/evictd.conf");
    assert_eq!(proxy.adapt(&service, "--print-config").succeeds(), printed);
    proxy.adapt(&service, "--check").succeeds();
    let _adapter = proxy.adapter(&service, "");
    eventually(|| equal("caches", service.cli("cache list").json().as_array().unwrap().len(), 2));
    let mut next = 0..;
    for worker in 1..=2 {
        let held = || files(&proxy.folder.path().join(format!("cache{worker}"))).len();
        let info = || service.cache(&format!("proxy-{worker}")).info().unwrap();
        eventually(|| {
            next.by_ref().take(20).for_each(|n| get(&proxy, &format!("/100000/{n}"), ""));
            equal("busy", service.cache(&format!("proxy-{worker}")).stats().requests > 30, true)
        });
        eventually(|| equal("held", (held(), info().objects), (10, 10)));
    }
    let port = printed.split("http_port 127.0.0.1:").nth(1).unwrap()[..5].parse().unwrap();
    assert_eq!(
        support::http::get(port, str::from_utf8(&proxy.key(b"/9/a")).unwrap()).unwrap().0,
        403
    );
}
