//! HR and BHR are what the proxy's clients got, on traffic with ranges and private replies.

use super::*;
use support::site;

const FILM_BYTES: u64 = 600_000;
const RANGE_BYTES: u64 = 30_000;
const REQUESTS: u64 = 600;

/// Returns HR and BHR, as the origin's count gives them.
fn send_modern_traffic(proxy: &Proxy) -> [f64; 2] {
    let range = format!("Range: bytes=1000-{}\r\n", 999 + RANGE_BYTES);
    let mut client = proxy.client();
    let (mut hits, mut hit_bytes, mut sent_bytes) = (0, 0, 0);
    for n in 0..REQUESTS {
        let (path, headers, bytes) = match n % 3 {
            // Squid keeps a film only once it has been asked for whole.
            0 if n < 6 => (format!("/{FILM_BYTES}/film{}", n % 2), "", FILM_BYTES),
            0 => (format!("/{FILM_BYTES}/film{}", n % 2), range.as_str(), RANGE_BYTES),
            1 => (format!("/40000/private{}", n % 5), "", 40_000),
            _ => (format!("/20000/image{}", n % 10), "", 20_000),
        };
        let before = proxy.origin.fetches();
        let status = client(path.as_bytes(), headers).unwrap();
        assert_eq!(status, if headers.is_empty() { 200 } else { 206 });
        let is_hit = u64::from(proxy.origin.fetches() == before);
        hits += is_hit;
        hit_bytes += is_hit * bytes;
        sent_bytes += bytes;
    }
    [hits as f64 / REQUESTS as f64, hit_bytes as f64 / sent_bytes as f64]
}

fn published(service: &Service) -> [Option<f64>; 2] {
    ["evictd_hit_ratio", "evictd_byte_hit_ratio"].map(|name| service.metric(name, ""))
}

fn they_are_the_proxy_s(kind: Kind, site: &str, observes: bool) {
    let proxy = site::start(kind, BUDGET, site);
    let service = Service::start("");
    site::follow_guide(&proxy, &service, observes);
    let _adapter = proxy.adapter(&service, if observes { "--observe" } else { "" });
    let truth = send_modern_traffic(&proxy);
    eventually(|| equal("requests", service.cache("proxy").stats().requests, REQUESTS));
    for (ratio, truth) in published(&service).into_iter().zip(truth) {
        assert!((ratio.unwrap() - truth).abs() < 0.01, "{ratio:?} for {truth}");
    }
}

fn nginx_site(location: &str) -> String {
    nginx::site("levels=1 keys_zone=site:1m inactive=7d max_size=4m", location)
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid() {
    they_are_the_proxy_s(Kind::Squid, "cache_dir aufs @DIR@/cache 20 4 4", false);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_s_clients_that_join_a_download_are_hits() {
    let proxy = site::start(Kind::Squid, BUDGET, "cache_dir aufs @DIR@/cache 20 4 4");
    let service = Service::start("");
    site::follow_guide(&proxy, &service, true);
    let _adapter = proxy.adapter(&service, "--observe");
    let fetches = proxy.origin.fetches();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| get(&proxy, "/50000/trickle", ""));
            std::thread::sleep(std::time::Duration::from_millis(700));
        }
    });
    assert_eq!(proxy.origin.fetches() - fetches, 1);
    eventually(|| equal("requests", service.cache("proxy").stats().requests, 4));
    assert_eq!(published(&service), [Some(0.75); 2]);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish() {
    they_are_the_proxy_s(Kind::Varnish, "", false);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_with_the_printed_log() {
    they_are_the_proxy_s(Kind::Nginx, &nginx_site(""), false);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_with_a_log_of_its_own() {
    let format = "log_format own '$request $status $body_bytes_sent $upstream_cache_status';";
    let site = nginx_site("access_log @DIR@/own.log own;");
    they_are_the_proxy_s(Kind::Nginx, &format!("{format}\n{site}"), true);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_with_no_log_that_will_do_has_none_published() {
    let proxy = site::start(Kind::Nginx, BUDGET, &nginx_site(""));
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "--observe");
    send_modern_traffic(&proxy);
    eventually(|| equal("has seen demand", service.cache("proxy").stats().requests > 0, true));
    assert_eq!(published(&service), [None; 2]);
    assert!(service.cli("cache stats --cache proxy").json()["hit_ratio"].is_null());
}
