use std::io::Write;

use rustix::process::Signal;

use super::*;
use crate::support::{Run, evictd};

fn start() -> Option<(Proxy, Service)> {
    Some((Proxy::start(Kind::Squid, BUDGET, |config| config)?, Service::start("")))
}

#[test]
fn it_obeys_and_the_hit_counts_match() {
    let Some((proxy, service, adapter)) = it_obeys(Kind::Squid) else { return };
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
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Squid);
}

#[test]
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
fn a_warm_squid_is_adopted_whole_and_observing_purges_nothing() {
    let Some((proxy, service)) = start() else { return };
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
fn variants_go_with_their_url_or_are_counted_as_unevictable() {
    let Some((proxy, service)) = start() else { return };
    let (adapter, mut client) = (proxy.adapter(&service, "--policy lru"), proxy.client());
    let mut push_out = |path: &[u8], round: u32| {
        for headers in ["Accept-Language: en, de;q=0.5\r\n", "Accept-Language: fr\r\n", ""] {
            client(path, headers).unwrap();
        }
        eventually(|| equal("stored", agree(&proxy, &service).contains(&proxy.key(path)), true));
        (0..30).for_each(|n| _ = client(format!("/100000/big{round}-{n}").as_bytes(), "").unwrap());
    };
    push_out(b"/20000/vary", 1);
    eventually(|| {
        equal("held", agree(&proxy, &service).contains(&proxy.key(b"/20000/vary")), false)
    });
    assert_eq!(adapter.metric("unevictable_bytes", ""), 0.0);

    // With two varying headers, one variant of the three can be named.
    push_out(b"/20000/vary2", 2);
    eventually(|| equal("unevictable", adapter.metric("unevictable_bytes", ""), 2.0 * 20_480.0));
}

#[test]
fn refused_purges_are_counted_and_shown() {
    let Some(proxy) = Proxy::start(Kind::Squid, BUDGET, |config| {
        config.replace("http_access allow purge localhost\n", "")
    }) else {
        return;
    };
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..400);
    eventually(|| equal("unevictable", adapter.metric("unevictable_bytes", "") > 0.0, true));
    assert!(adapter.metric("purges_total", "refused") > 0.0);
    assert!(adapter.process.log().contains("--check"));
}

#[test]
fn memory_stays_bounded_while_the_service_is_down() {
    let Some((proxy, mut service)) = start() else { return };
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
fn check_names_what_is_wrong_and_the_fix() {
    let replace =
        |from: &'static str, to: &'static str| move |config: String| config.replace(from, to);
    let Some(good) = Proxy::start(Kind::Squid, BUDGET, replace("", "")) else { return };
    evictd(&format!("{} --check", good.adapt)).succeeds();
    let greedy = good.adapt.replace(&format!("--capacity {BUDGET}"), "--capacity 1GiB");
    assert!(evictd(&format!("{greedy} --check")).fails().contains("too little headroom"));
    let faults = [
        ("http_access allow purge localhost\n", "", "PURGE is denied"),
        ("strip_query_terms off\n", "", "strip_query_terms off"),
        ("logformat=evictd", "logformat=squid", "logformat line"),
    ];
    for (from, to, advice) in faults {
        let proxy = Proxy::start(Kind::Squid, BUDGET, replace(from, to)).unwrap();
        let report = evictd(&format!("{} --check", proxy.adapt)).fails();
        assert!(report.contains(advice) && report.contains("1 of"), "{report}");
    }
}

#[test]
fn check_refuses_stores_that_cannot_be_steered() {
    let without_disk = |config: String| config.replace("cache_dir aufs", "#");
    let rock = |config: String| config.replace("aufs", "rock").replace(" 16 256\n", "\n");
    let edits: [(&dyn Fn(String) -> String, &str); 2] =
        [(&without_disk, "memory only"), (&rock, "a rock store")];
    for (edit, advice) in edits {
        let Some(proxy) = Proxy::start(Kind::Squid, BUDGET, edit) else { return };
        let report = evictd(&format!("{} --check", proxy.adapt)).fails();
        assert!(report.contains(advice), "{report}");
    }
}

#[test]
fn check_refuses_several_workers() {
    let Some(proxy) = Proxy::start(Kind::Squid, BUDGET, |config| {
        config.replace("cache_dir aufs", "workers 2\n#")
    }) else {
        return;
    };
    eventually(|| {
        let report = evictd(&format!("{} --check", proxy.adapt)).fails();
        report.contains("workers 1").then_some(()).ok_or(report)
    });
}
