//! The same clients against a proxy alone and a steered twin, each with the settings of a site's own.

use rand::{RngExt, SeedableRng};

use super::*;
use support::site;

const STORE: u64 = 12 << 20;
const CLIENTS: u64 = 6;
const CROWD: u64 = 20;

/// Sends each client's requests at once, and counts those that fail or bring a wrong body.
fn failures(proxy: &Proxy, clients: u64, each: u64, path: impl Fn(u64) -> String + Sync) -> usize {
    let run = |first: u64| {
        let mut client = proxy.client();
        let requests = (0..each).map(|n| path(n * clients + first));
        requests.filter(|path| !matches!(client(path.as_bytes(), ""), Ok(200))).count()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..clients).map(|first| scope.spawn(move || run(first))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

/// Many small objects that are worth keeping, and now and then one of up to a sixth of the store.
fn mixed(n: u64) -> String {
    let draw = n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40;
    match draw % 60 {
        0 => format!("/{}/large{}", STORE / 6 - draw % 7 * 100_000, draw % 7 + n / 1000 * 7),
        _ => format!("/{}/small{}", 2000 + draw % 2500 * 3, draw % 2500),
    }
}

fn crowd_fetches(proxy: &Proxy) -> u64 {
    let before = proxy.origin.fetches();
    assert_eq!(failures(proxy, CROWD, 1, |_| "/50000/slow".into()), 0);
    proxy.origin.fetches() - before
}

/// `sites` are the settings alone and steered. With evictd gone, the store stays within `bound_bytes`.
fn steering_does_no_harm(kind: Kind, sites: [&str; 2], follows_guide: bool, bound_bytes: u64) {
    let [alone, steered] = sites.map(|lines| site::start(kind, STORE, lines));
    let mut service = Service::start("");
    if follows_guide {
        site::follow_guide(&steered, &service, false);
    }
    let capacity = if follows_guide { "--capacity auto" } else { "" };
    let mut adapter = steered.adapter(&service, capacity);

    let [failed_alone, failed_steered] =
        [&alone, &steered].map(|proxy| failures(proxy, CLIENTS, 1000, mixed));
    assert!(
        failed_steered <= failed_alone,
        "{failed_steered} failed steered, and {failed_alone} alone"
    );
    // A rock store evicts by itself until `auto` has found how much headroom it needs.
    eventually(|| {
        let has_steered = adapter.metric("purges_total", "removed") > 10.0;
        has_steered
            .then_some(())
            .ok_or_else(|| format!("{} more failed", failures(&steered, CLIENTS, 200, mixed)))
    });
    eventually(|| {
        equal("within the store", (STORE / 3..=STORE).contains(&steered.stored_bytes()), true)
    });

    get(&steered, "/50000/slow", "");
    let key = String::from_utf8(steered.key(b"/50000/slow")).unwrap();
    for cache in service.cli("cache list").json().as_array().unwrap() {
        service
            .cli("cache evict --key-prefix")
            .args([&key, "--cache", cache["cache"].as_str().unwrap()])
            .succeeds();
    }
    let fetches = [&alone, &steered].map(crowd_fetches);
    // Each worker of Squid may fetch for itself.
    assert!((1..=fetches[0].max(2)).contains(&fetches[1]), "{fetches:?}");

    adapter.process.kill();
    service.process.kill();
    // A lease of Varnish's runs out within three seconds.
    std::thread::sleep(Duration::from_secs(if kind == Kind::Varnish { 3 } else { 0 }));
    assert_eq!(
        failures(&steered, CLIENTS, 3 * STORE / 50_000 / CLIENTS, |n| format!("/50000/new{n}")),
        0
    );
    eventually(|| equal("within the bound", steered.stored_bytes() <= bound_bytes, true));
    assert_eq!(steered.origin.other_requests(), 0);
}

fn nginx_site(max_bytes: u64) -> String {
    let zone = format!("levels=1 keys_zone=site:4m inactive=7d max_size={max_bytes}");
    nginx::site(&zone, "proxy_cache_lock on; proxy_cache_key $host$request_uri;")
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_with_its_purge_module() {
    nginx::require_purge_module();
    steering_does_no_harm(Kind::Nginx, [&nginx_site(STORE); 2].map(String::as_str), true, STORE);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_without_it() {
    let backstop = 4 * STORE;
    steering_does_no_harm(
        Kind::Nginx,
        [&nginx_site(STORE), &nginx_site(backstop)],
        false,
        backstop,
    );
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish() {
    steering_does_no_harm(Kind::Varnish, ["# varnishd -s malloc,12m"; 2], true, 2 * STORE);
}

fn squid_with(stores: &str) {
    let site = format!("{stores}\ncache_mem 0\ncollapsed_forwarding on\naccess_log none\n");
    steering_does_no_harm(Kind::Squid, [&site; 2].map(String::as_str), true, STORE);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid() {
    squid_with("cache_dir aufs @DIR@/cache 12 4 16");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_with_two_workers() {
    squid_with("workers 2\ncache_dir aufs @DIR@/cache${process_number} 6 4 16");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_on_rock() {
    squid_with("cache_dir rock @DIR@/cache 12");
}

/// Skewed demand for some ten times the store, in objects of 2 to 60 KB.
fn skewed(n: u64) -> String {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(n);
    let object = (4000.0 * random.random::<f64>().powi(4)) as u64;
    format!("/{}/object{object}", 2000 + object * 7919 % 58_000)
}

/// The steered proxy has no flags but the store's own size.
fn steering_fetches_less(kind: Kind, site: &str) {
    let [alone, steered] = [(); 2].map(|()| site::start(kind, STORE, site));
    let services = [(); 2].map(|()| Service::start(""));
    site::follow_guide(&steered, &services[0], false);
    let _adapter = steered.adapter(&services[0], "--capacity auto");
    // nginx evicts on a timer, which this traffic would outrun by several stores. So its LRU is done for it.
    let _prompter = (kind == Kind::Nginx).then(|| {
        site::follow_guide(&alone, &services[1], false);
        alone.adapter(&services[1], "--capacity auto --policy lru")
    });
    let counts = |proxy: &Proxy| [proxy.origin.fetches(), proxy.origin.fetched_bytes()];
    let run = |rounds: std::ops::Range<u64>| {
        for round in rounds {
            for proxy in [&alone, &steered] {
                assert_eq!(failures(proxy, 2, 20, |n| skewed(round * 40 + n)), 0);
            }
            std::thread::sleep(Duration::from_millis(60));
        }
        [&alone, &steered].map(counts)
    };
    let warm = run(0..150);
    let end = run(150..450);
    let [fetches, bytes] =
        [0, 1].map(|at| (end[1][at] - warm[1][at]) as f64 / (end[0][at] - warm[0][at]) as f64);
    println!("{kind:?}: {fetches:.3} of the twin's fetches, and {bytes:.3} of its bytes");
    assert!(fetches < 0.96 && bytes <= 1.0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn steered_nginx_fetches_less() {
    nginx::require_purge_module();
    steering_fetches_less(Kind::Nginx, &nginx_site(STORE));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn steered_varnish_fetches_less() {
    steering_fetches_less(Kind::Varnish, "# varnishd -s malloc,12m -p lru_interval=0");
}
