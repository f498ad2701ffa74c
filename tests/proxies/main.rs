//! Debian's real proxies, obeying a real service.

mod advice;
mod alone;
mod apache;
mod confirming;
mod directory;
mod dropping;
mod following;
mod groups;
mod harmless;
mod incidents;
mod model;
mod nginx;
mod patches;
mod ratios;
mod restarting;
mod running;
mod squid;
mod stirring;
#[path = "../support/mod.rs"]
mod support;
mod twins;
mod varnish;
mod warming;
mod ways_in;
mod zones;

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use support::{
    Run, equal, eventually,
    proxy::{Adapter, Kind, Proxy, files},
    service::Service,
};

/// Makes a test for each of these proxies, from a function that takes the proxy's kind.
#[macro_export]
macro_rules! on_each {
    ($test:ident, $($name:ident: $kind:ident),*) => {
        mod $test {$(
            #[test]
            #[ignore = "needs other programs; tests/run runs it"]
            fn $name() {
                super::$test(super::Kind::$kind);
            }
        )*}
    };
}

const BUDGET: u64 = 2 << 20;

/// Paths with query strings, quotes, escapes, dots and bytes that are not UTF-8.
const ODD_PATHS: [&[u8]; 7] = [
    b"/9000/a?x=1&y=2",
    b"/9000/a?x=1&y=3",
    b"/9000/\"quoted\"[1]|~\\x41",
    b"/9000/caf\xE9\xFF",
    b"/9000/a%0d%0aPURGE%20/b%20HTTP/1.1",
    b"/9000/%2e%2e/x/..%2f%25",
    b"/9000/?",
];

/// The nth request of a skewed workload over about five times the budget.
fn path(n: u64) -> Vec<u8> {
    let draw = (n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as f64 / f64::from(1 << 24);
    let object = (600.0 * draw.powi(3)) as u64;
    let name = if object % 17 == 5 { "private" } else { "object" };
    format!("/{}/{name}{object}", 500 + object * 7919 % 30_000).into_bytes()
}

fn send(proxy: &Proxy, requests: std::ops::Range<u64>) {
    let mut client = proxy.client();
    requests.for_each(|n| assert_eq!(client(&path(n), "").unwrap(), 200));
}

/// The keys in the proxy's cache files, found without the adapter's own parsers.
fn keys_on_disk(proxy: &Proxy) -> BTreeSet<Vec<u8>> {
    let (site, end) = (proxy.key(b"/"), if proxy.kind == Kind::Squid { 0 } else { b'\n' });
    let key = |bytes: Vec<u8>| {
        Some(
            bytes[memchr::memmem::find(&bytes, &site)?..]
                .split(|&byte| byte == end)
                .next()?
                .to_vec(),
        )
    };
    files(&proxy.folder.path().join("cache"))
        .iter()
        .filter_map(|path| key(std::fs::read(path).ok()?))
        .collect()
}

/// Waits until the service's residents are the proxy's, and the proxy is within its budget.
#[track_caller]
fn agree(proxy: &Proxy, service: &Service) -> BTreeSet<Vec<u8>> {
    eventually(|| {
        let cache = service.cache("proxy");
        let residents: BTreeSet<Vec<u8>> = cache.residents()?.into_keys().map(Vec::from).collect();
        let (used, stored) = (cache.info().unwrap().used_bytes, proxy.stored_bytes());
        if proxy.kind == Kind::Varnish {
            // It counts headers, which the adapter can only estimate. Uncacheable replies leave markers.
            let others = proxy.varnish_counter("MAIN.n_object").checked_sub(residents.len() as u64);
            let in_transient = proxy.varnish_counter("SMA.Transient.g_alloc");
            equal(
                "no more objects than markers",
                others.is_some_and(|others| others <= in_transient),
                true,
            )?;
            equal("bytes within 1%", stored.abs_diff(used) <= used / 100, true)?;
        } else {
            let differing: Vec<_> = residents
                .symmetric_difference(&keys_on_disk(proxy))
                .map(|key| key.escape_ascii().to_string())
                .collect();
            equal("keys on one side only", differing, Vec::new())?;
            equal("bytes", stored, used)?;
        }
        equal("within the budget", used <= BUDGET, true).map(|()| residents)
    })
}

/// Waits until these paths have left the service, and then the proxy.
#[track_caller]
fn are_evicted(proxy: &Proxy, service: &Service, paths: &[&[u8]]) {
    eventually(|| {
        let residents = service.cache("proxy").residents()?;
        let left = paths.iter().filter(|path| residents.contains_key(&proxy.key(path)[..]));
        equal("keys left", left.count(), 0)
    });
    // Only now, since reading nginx's files looks like demand.
    agree(proxy, service);
}

/// Stores the odd paths, and then pushes them out under LRU.
fn odd_urls_are_tracked_and_purged(kind: Kind) {
    let proxy = Proxy::start(kind, BUDGET, |config| config);
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "--policy lru");
    let (mut client, long) = (proxy.client(), format!("/9000/{}", "x".repeat(3000)));
    let paths = || ODD_PATHS.into_iter().chain([long.as_bytes()]);
    paths().for_each(|path| assert_eq!(client(path, "").unwrap(), 200));
    eventually(|| {
        equal("residents", agree(&proxy, &service), paths().map(|path| proxy.key(path)).collect())
    });

    (0..40)
        .for_each(|n| assert_eq!(client(format!("/100000/big{n}").as_bytes(), "").unwrap(), 200));

    are_evicted(&proxy, &service, &paths().collect::<Vec<_>>());
    assert_eq!(adapter.metric("skipped_lines_total", ""), 0.0);
    assert_eq!(adapter.metric("unevictable_bytes", ""), 0.0);
    assert_eq!(proxy.origin.other_requests(), 0);
}

/// Runs a workload, and checks the budget, the residents and the counts.
fn it_obeys(kind: Kind, edit: impl Fn(String) -> String) -> (Proxy, Service, Adapter) {
    let (proxy, service) = (Proxy::start(kind, BUDGET, edit), Service::start(""));
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..2500);
    let cache = service.cache("proxy");
    eventually(|| equal("requests", cache.stats().requests, 2500));
    assert_eq!(cache.stats().hits, 2500 - proxy.origin.fetches());
    // Only now, since reading nginx's files looks like demand.
    assert!(agree(&proxy, &service).len() > 50);
    assert!(adapter.metric("purges_total", "removed") > 100.0);
    assert_eq!(
        adapter.metric("purges_total", "refused") + adapter.metric("skipped_lines_total", ""),
        0.0
    );
    proxy.adapt(&service, "--check").succeeds();
    (proxy, service, adapter)
}

/// Steers a site's own proxy under `request`, which is given a path, and checks the budget from its side.
fn it_holds(kind: Kind, site: &str, request: impl Fn(&Proxy, &str)) -> (Proxy, Service, Adapter) {
    let (proxy, service) = (support::site::start(kind, BUDGET, site), Service::start(""));
    support::site::follow_guide(&proxy, &service, false);
    let send = |n| request(&proxy, str::from_utf8(&path(n)).unwrap());
    // Squid's workers serve for a moment before they can write to a rock store.
    eventually(|| {
        (0..100).for_each(send);
        equal("is warm", proxy.stored_bytes() > BUDGET / 20, true)
    });
    let adapter = proxy.adapter(&service, "");
    (100..700).for_each(send);
    eventually(|| {
        let (held, counted) =
            (proxy.stored_bytes(), service.cache("proxy").info().unwrap().used_bytes);
        let is_held = (BUDGET * 9 / 10..=BUDGET * 103 / 100).contains(&held)
            && held.abs_diff(counted) < BUDGET / 30;
        is_held
            .then_some(())
            .ok_or(format!("{held} held, {counted} counted: {}", adapter.process.log()))
    });
    assert!(adapter.metric("purges_total", "removed") > 20.0);
    assert_eq!(adapter.metric("unevictable_bytes", ""), 0.0);
    assert_eq!(proxy.origin.other_requests(), 0);
    (proxy, service, adapter)
}

fn get(proxy: &Proxy, path: &str, headers: &str) {
    assert_eq!(proxy.send([127, 0, 0, 1], "GET", path, headers).0, 200);
}

/// With little room, an object that is stale for good goes before one that can be revalidated.
fn freshness_decides(kind: Kind, edit: impl Fn(String) -> String) {
    let (proxy, service) = (Proxy::start(kind, BUDGET, edit), Service::start(""));
    let _adapter = proxy.adapter(&service, "--policy lru");
    let ends = |path: &str| {
        let explained = service
            .cli("cache explain --cache proxy")
            .arg(String::from_utf8(proxy.key(path.as_bytes())).unwrap())
            .json();
        explained["resident"].as_bool().unwrap().then(|| !explained["expires_unix_ms"].is_null())
    };
    for path in ["/500000/brief-kept", "/500000/brief-bare"] {
        get(&proxy, path, "");
    }
    eventually(|| {
        equal(
            "has an end",
            ["/500000/brief-kept", "/500000/brief-bare"].map(ends),
            [Some(false), Some(true)],
        )
    });
    std::thread::sleep(Duration::from_millis(4200));
    // Expiry alone evicts nothing.
    get(&proxy, "/1000/first", "");
    eventually(|| {
        equal(
            "held",
            ["/1000/first", "/500000/brief-bare"].map(|path| ends(path).is_some()),
            [true, true],
        )
    });
    get(&proxy, "/1400000/second", "");
    eventually(|| {
        equal(
            "held",
            ["/500000/brief-kept", "/500000/brief-bare"].map(|path| ends(path).is_some()),
            [true, false],
        )
    });
}

/// Requests that keep coming while `faults` runs. It is given a way to let some pass, and the count of failures.
fn under_traffic(
    mut client: impl FnMut(&[u8], &str) -> std::io::Result<u16> + Send,
    faults: impl FnOnce(&dyn Fn(), &AtomicU64),
) {
    let (sent, failed, done) = (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) && sent.load(Relaxed) < 60_000 {
                let status = client(&path(sent.fetch_add(1, Relaxed)), "");
                failed.fetch_add(u64::from(!matches!(status, Ok(200))), Relaxed);
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let let_some_pass = || {
            let until = sent.load(Relaxed) + 300;
            eventually(|| equal("traffic", sent.load(Relaxed) >= until, true));
        };
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            faults(&let_some_pass, &failed)
        }));
        done.store(true, Relaxed);
        result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}

/// Kills the service, the adapter and the proxy in turn, with `rotate` in between.
fn it_survives(kind: Kind, rotate: impl Fn(&Proxy)) {
    let mut proxy = Proxy::start(kind, BUDGET, |config| config);
    let port = support::free_port();
    let mut service = Service::start_on(port, "");
    let mut adapter = proxy.adapter(&service, "");
    under_traffic(proxy.client(), |let_some_pass, failed| {
        let_some_pass();
        service.process.kill();
        let_some_pass();
        eventually(|| equal("connected", adapter.metric("connected", ""), 0.0));
        service = Service::start_on(port, "");
        let_some_pass();
        rotate(&proxy);
        let_some_pass();
        adapter.process.kill();
        let_some_pass();
        adapter = proxy.adapter(&service, "");
        let_some_pass();
        assert_eq!(failed.load(Relaxed), 0);
    });
    agree(&proxy, &service);
    under_traffic(proxy.client(), |let_some_pass, failed| {
        let_some_pass();
        proxy.kill_and_restart();
        let_some_pass();
        failed.store(0, Relaxed);
        let_some_pass();
        assert_eq!(failed.load(Relaxed), 0);
    });
    agree(&proxy, &service);
}
