use super::*;

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_obeys_and_passes_its_check() {
    let (proxy, service, _adapter) = it_obeys(Kind::Varnish, |config| config);
    // Each resident really is there: asking for all of them reaches no origin.
    let (fetches, mut client) = (proxy.origin.fetches(), proxy.client());
    for key in agree(&proxy, &service) {
        client(key.strip_prefix(b"site.test").unwrap(), "").unwrap();
    }
    assert_eq!(proxy.origin.fetches(), fetches);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Varnish);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn it_survives_kills() {
    it_survives(Kind::Varnish, |_| {});
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_overrun_of_the_log_loses_no_object() {
    let proxy = support::site::start(Kind::Varnish, BUDGET, "# varnishd -p vsl_space=1M");
    let service = Service::start("");
    support::site::follow_guide(&proxy, &service, false);
    let (adapter, mut client) = (proxy.adapter(&service, ""), proxy.client());
    let objects = || service.cache("proxy").info().unwrap().objects;
    (0..20).for_each(|n| _ = client(format!("/2000/{n}").as_bytes(), "").unwrap());
    eventually(|| equal("objects", objects(), 20));

    let signal =
        |signal| rustix::process::kill_process_group(adapter.process.pid(), signal).unwrap();
    signal(rustix::process::Signal::STOP);
    (0..4000).for_each(|_| _ = client(b"/2000/0", "").unwrap());
    client(b"/2000/missed", "").unwrap();
    signal(rustix::process::Signal::CONT);

    eventually(|| equal("objects", objects(), 21));
    assert!(adapter.process.log().contains("raise vsl_space"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn without_its_vcl_and_flags_the_adapter_will_not_start() {
    let bare = |config: String| config.split(" -p vsl_mask").next().unwrap().to_owned();
    let proxy = Proxy::start(Kind::Varnish, BUDGET, bare);
    let service = Service::start("");
    let report = proxy.complaints(&service, "");
    assert!(
        ["include the VCL", "+ExpKill", "vsl_reclen"].iter().all(|advice| report.contains(advice)),
        "{report}"
    );
    assert!(proxy.adapt(&service, "").fails().contains("include the VCL"));
    assert_eq!(proxy.origin.other_requests(), 0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn any_hash_is_held_to_the_budget_and_no_cookie_reaches_the_service() {
    let site = "sub vcl_recv { return (hash); }\n\
                sub vcl_hash { hash_data(req.http.absent); hash_data(req.http.cookie + \"-\" + req.proto); }\n";
    let request = |proxy: &Proxy, path: &str| {
        get(proxy, path, &format!("Cookie: secret={}\r\n", path.len() % 2))
    };
    let (_proxy, service, adapter) = it_holds(Kind::Varnish, site, request);
    assert_eq!(adapter.metric("purges_total", "absent"), 0.0);
    let keys = service.cache("proxy").residents().unwrap().into_keys();
    let keys: String = keys.map(|key| key.escape_ascii().to_string()).collect();
    assert!(keys.starts_with("site.test/") && !(keys + &adapter.process.log()).contains("secret"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn file_storage_and_large_headers_are_counted_and_survive_the_check() {
    let request = |proxy: &Proxy, path: &str| get(proxy, &format!("{path}-padded"), "");
    for site in ["# varnishd -s file,@DIR@/store,16m", ""] {
        let (proxy, service, _adapter) = it_holds(Kind::Varnish, site, request);
        let held = proxy.stored_bytes();
        proxy.adapt(&service, "--check").succeeds();
        eventually(|| equal("held", proxy.stored_bytes(), held));
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn superseded_banned_and_transient_objects_are_not_counted() {
    let site = "# varnishd -s malloc,64m -p ban_lurker_age=0.1\n\
                sub vcl_backend_response { if (bereq.url !~ \"long\") { set beresp.ttl = 0.2s; } if (bereq.url ~ \"grace\") { set beresp.grace = 1h; }\n\
                else { set beresp.grace = 0s; } if (bereq.url ~ \"keep\") { set beresp.keep = 1h; } }\n";
    let proxy = support::site::start(Kind::Varnish, BUDGET, site);
    let service = Service::start("");
    support::site::follow_guide(&proxy, &service, false);
    let (adapter, cache) = (proxy.adapter(&service, ""), service.cache("proxy"));
    for _ in 0..6 {
        for path in [
            "/400000/long",
            "/400000/grace-changing",
            "/400000/keep",
            "/400000/transient",
            "/400000/transient",
        ] {
            get(&proxy, path, "");
        }
        std::thread::sleep(Duration::from_millis(250));
    }
    let counted = || cache.info().unwrap().used_bytes;
    eventually(|| {
        equal(
            "counted, held",
            [counted(), proxy.stored_bytes()].map(|bytes| bytes / 10_000),
            [120, 120],
        )
    });
    support::site::varnishadm(&proxy, "ban obj.ttl > 1m");
    eventually(|| equal("counted", counted() / 10_000, 80));
    assert_eq!(adapter.metric("purges_total", ""), 0.0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_storage_that_is_too_small_raises_an_alarm_and_auto_fits_it() {
    let proxy = support::site::start(Kind::Varnish, BUDGET, "# varnishd -s malloc,2m");
    let service = Service::start("");
    support::site::follow_guide(&proxy, &service, false);
    let adapter = proxy.adapter(&service, "--capacity 8MiB");
    send(&proxy, 0..900);
    adapter.raises("proxy_evicts");
    assert!(proxy.complaints(&service, "--capacity 8MiB").contains("too little headroom"));
    drop(adapter);
    let _adapter = proxy.adapter(&service, "--capacity auto");
    assert_eq!(service.cache("proxy").info().unwrap().config.unwrap().capacity_bytes, 2 << 20);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn what_is_stale_for_good_goes_first() {
    freshness_decides(Kind::Varnish, |config| {
        config + "sub vcl_backend_response { set beresp.grace = 0s; set beresp.keep = 1h; }"
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_large_object_fails_no_client_and_pushes_out_nothing_of_a_store_full_of_small_ones() {
    let proxy = support::site::start(Kind::Varnish, BUDGET, "# varnishd -s malloc,3m");
    let service = Service::start("");
    support::site::follow_guide(&proxy, &service, false);
    let (adapter, mut client) =
        (proxy.adapter(&service, "--capacity auto --policy lru"), proxy.client());
    (0..1500).for_each(|n| _ = client(format!("/2000/{n}").as_bytes(), "").unwrap());
    assert_eq!(client(b"/500000/large", "").unwrap(), 200);
    assert_eq!(proxy.varnish_counter("MAIN.n_lru_limited"), 0);
    // It counts toward the budget, and is served from the cache.
    eventually(|| equal("held", proxy.stored_bytes() <= 3 << 20, true));
    let fetches = proxy.origin.fetches();
    client(b"/500000/large", "").unwrap();
    assert_eq!(proxy.origin.fetches(), fetches);

    // With the adapter gone, Varnish is its old self again.
    drop(adapter);
    std::thread::sleep(Duration::from_secs(3));
    let overflowed = proxy.varnish_counter("SMA.Transient.g_bytes");
    (0..100).for_each(|n| _ = client(format!("/50000/{n}").as_bytes(), "").unwrap());
    assert_eq!(proxy.varnish_counter("SMA.Transient.g_bytes"), overflowed);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_observer_counts_each_of_varnishs_own_evictions_and_a_fill_of_at_most_the_store() {
    let proxy = support::site::start(Kind::Varnish, BUDGET, "# varnishd -s malloc,2m");
    let service = Service::start("");
    // These are stored before the log shows enough, and most are never seen.
    (0..60).for_each(|n| get(&proxy, &format!("/30000/early{n}"), ""));
    support::site::follow_guide(&proxy, &service, true);
    let adapter = proxy.adapter(&service, "--observe --capacity auto");
    let before = proxy.varnish_counter("MAIN.n_lru_nuked");
    std::thread::scope(|scope| {
        let proxy = &proxy;
        (0..4).for_each(|client| {
            _ = scope.spawn(move || send(proxy, client * 500..client * 500 + 500))
        });
    });
    let evictions = (proxy.varnish_counter("MAIN.n_lru_nuked") - before) as f64;
    eventually(|| equal("evictions", adapter.metric("proxy_evictions_total", ""), evictions));
    let counted = || service.cache("proxy").info().unwrap().used_bytes;
    eventually(|| {
        equal("fill", counted().abs_diff(proxy.varnish_counter("SMA.s0.g_bytes")) < 20_000, true)
    });
}
