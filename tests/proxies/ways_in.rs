//! What the printed lines must not let a client or a local user do.

use super::*;
use support::{http, site};

const ADAPTER_ADDRESS: [u8; 4] = [127, 69, 86, 68];
const ZONE: &str = "levels=1 keys_zone=site:1m inactive=7d max_size=2m";

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_fetches_nothing_for_whoever_takes_the_adapter_s_address() {
    let proxy = Proxy::start(Kind::Squid, BUDGET, |config| config + "\nhttp_access deny all");
    let status = |method, headers| proxy.send(ADAPTER_ADDRESS, method, "/9/secret", headers).0;
    let offline = "Cache-Control: only-if-cached\r\n";
    assert_eq!([status("GET", ""), status("GET", offline), status("EVICTD", "")], [403; 3]);
    let tunnel = format!("CONNECT 127.0.0.1:{} HTTP/1.1\r\n\r\n", proxy.origin.port);
    let mut stream = http::connect_from(ADAPTER_ADDRESS, proxy.port).unwrap();
    std::io::Write::write_all(stream.get_mut(), tunnel.as_bytes()).unwrap();
    assert!(http::read_head(&mut stream).unwrap().contains(" 403 "));
    assert_eq!(status("PURGE", ""), 404);
    assert_eq!(proxy.origin.fetches() + proxy.origin.other_requests(), 0);
}

fn steered_nginx(http_block: &str, key: &str) -> (Proxy, Service, Adapter) {
    nginx::require_purge_module();
    let site = nginx::site(ZONE, &format!("proxy_cache_key \"{key}\";"));
    let proxy = site::start(Kind::Nginx, BUDGET, &format!("{http_block}\n{site}"));
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    let adapter = proxy.adapter(&service, "");
    (proxy, service, adapter)
}

fn file_count(proxy: &Proxy) -> usize {
    files(&proxy.folder.path().join("cache")).len()
}

/// The purge module reads a last `*` as a wildcard from 2.4 on, and a header loses its last blanks.
#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_loses_no_neighbour_of_a_key_that_a_header_cannot_name() {
    let (proxy, service, _adapter) = steered_nginx("", "$host$request_uri$cookie_b");
    let request_neighbours = || {
        (0..20).for_each(|n| get(&proxy, &format!("/900/{n}"), ""));
        get(&proxy, "/900/3", "Cookie: b=x\r\n");
    };
    request_neighbours();
    get(&proxy, "/900/*", "");
    get(&proxy, "/900/3", "Cookie: b=x ; c=\r\n");
    let before = (file_count(&proxy), proxy.origin.fetches());

    for prefix in ["site.test/900/*", "site.test/900/3x "] {
        service.cli("cache evict --cache proxy --key-prefix").arg(prefix).succeeds();
    }

    request_neighbours();
    assert_eq!((file_count(&proxy) + 2, proxy.origin.fetches()), before);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_is_told_of_each_eviction_when_its_keys_end_in_a_blank() {
    let (proxy, service, _adapter) = steered_nginx("", "$host$request_uri $cookie_user");
    let mut client = proxy.client();
    for n in 0..400 {
        client(format!("/20000/{n}").as_bytes(), "").unwrap();
        std::thread::sleep(Duration::from_millis(5));
    }
    // If nginx's manager still counted the files that have gone, it would now empty the zone.
    std::thread::sleep(Duration::from_secs(11));
    assert!(agree(&proxy, &service).len() > 80);
    assert!(!proxy.read("error.log").contains("[crit]"), "{}", proxy.read("error.log"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_purges_whatever_its_http_block_sets() {
    let http_block = "aio threads; error_page 404 /900/sorry; auth_basic closed; auth_basic_user_file /dev/null;\n\
         map $server_port $limited { @PORT@ ''; default all; }\n\
         limit_req_zone $limited zone=slow:1m rate=1r/m; limit_req zone=slow;";
    let site = nginx::site(ZONE, "auth_basic off;");
    let proxy = site::start(Kind::Nginx, BUDGET, &format!("{http_block}\n{site}"));
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..900);
    eventually(|| equal("purged", adapter.metric("purges_total", "removed") > 20.0, true));
    assert_eq!(adapter.metric("purges_total", "refused"), 0.0);
    let before = file_count(&proxy);
    proxy.adapt(&service, "--check").succeeds();
    assert!(file_count(&proxy) < before, "the check has purged no real file");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_that_begins_to_refuse_purges_raises_an_alarm() {
    let (proxy, _service, adapter) = steered_nginx("", "$host$request_uri");
    let refusing = proxy.read("conf.d/evictd.conf").replace("deny all;", "deny all; return 403;");
    std::fs::write(proxy.folder.path().join("conf.d/evictd.conf"), refusing).unwrap();
    site::reload_nginx(&proxy);
    let mut sent = 0;
    eventually(|| {
        send(&proxy, sent..sent + 50);
        sent += 50;
        equal("alarm", adapter.metric("alarm", "purges_refused"), 1.0)
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_s_query_strings_are_not_for_every_user_to_read() {
    use std::os::unix::fs::PermissionsExt;
    let proxy = Proxy::start(Kind::Squid, BUDGET, |config| config);
    let log = proxy.folder.path().join("feed.log");
    std::fs::set_permissions(&log, PermissionsExt::from_mode(0o644)).unwrap();
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "");
    eventually(|| equal("for others", log.metadata().unwrap().permissions().mode() & 0o007, 0));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_holds_no_more_in_transient_than_in_its_storage() {
    let proxy = site::start(Kind::Varnish, 4 << 20, "# varnishd -s malloc,4m");
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    let _adapter = proxy.adapter(&service, "--capacity auto");
    (0..50).for_each(|n| get(&proxy, &format!("/100000/{n}"), ""));
    let before = proxy.varnish_counter("SMA.Transient.c_bytes");
    // Varnish alone cannot store this either, and breaks the reply off.
    let _ = proxy.client()(b"/40000000/image", "");
    assert!(proxy.varnish_counter("SMA.Transient.c_bytes") - before < 4 << 20);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_without_the_include_passes_nothing_of_the_adapter_s_to_the_origin() {
    let proxy = site::start(Kind::Varnish, BUDGET, "");
    let service = Service::start("");
    site::follow_guide(&proxy, &service, false);
    let adapter = proxy.adapter(&service, "");
    send(&proxy, 0..100);
    site::varnishadm(&proxy, "vcl.use boot");
    send(&proxy, 100..900);
    adapter.raises("purges_refused");
    assert_eq!(proxy.origin.other_requests(), 0);
}
