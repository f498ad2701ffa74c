//! Following a guide on a warm proxy changes nothing that a client or another tool can see.

use super::*;
use crate::support::site;

const LOCAL: [u8; 4] = [127, 0, 0, 1];
const LAN: [u8; 4] = [127, 0, 0, 2];

/// Each reply's status and the names of its headers, who may purge, and what reached the origin.
fn behaviour(proxy: &Proxy, round: u32) -> (Vec<(u16, Vec<String>)>, u64, u64) {
    let before = (proxy.origin.fetches(), proxy.origin.other_requests());
    let mut requests: Vec<_> =
        (0..20).map(|n| (LOCAL, "GET", format!("/9000/warm{n}?user=secret"))).collect();
    requests
        .extend([(LAN, "GET", "/900/private".into()), (LAN, "GET", format!("/900/new{round}"))]);
    requests.extend([LOCAL, LAN].map(|source| (source, "PURGE", format!("/900/new{round}"))));
    let reply = |(source, method, path): ([u8; 4], &str, String)| {
        let (status, head) = proxy.send(source, method, &path, "");
        (
            status,
            head.lines().skip(1).map(|line| line.split(':').next().unwrap().to_owned()).collect(),
        )
    };
    let replies = requests.into_iter().map(reply).collect();
    (replies, proxy.origin.fetches() - before.0, proxy.origin.other_requests() - before.1)
}

/// `logged` gives the lines of the site's own log.
fn guide_is_harmless(proxy: &Proxy, logged: impl Fn() -> Vec<String>) {
    let service = Service::start("");
    let (mut round, mut lines) = (0, 0);
    let mut observe = || {
        round += 1;
        let seen = behaviour(proxy, round);
        lines += seen.0.len();
        eventually(|| equal("lines logged", logged().len(), lines));
        let shapes = logged()
            .split_off(lines - seen.0.len())
            .into_iter()
            .map(|line| (line.split_whitespace().count(), line.contains("secret")));
        (seen, shapes.collect::<BTreeSet<_>>())
    };
    observe();
    let before = observe();

    site::follow_guide(proxy, &service, true);
    proxy.adapt(&service, "--check --observe --capacity auto").succeeds();
    let observer = proxy.adapter(&service, "--observe --capacity auto");
    assert_eq!(observe(), before);
    let cache = service.cache("proxy");
    eventually(|| equal("hits", cache.stats().hits, 20));
    assert!(cache.info().unwrap().objects >= 20);
    assert_eq!(observer.metric("purges_total", "") + observer.metric("alarm", ""), 0.0);
    drop(observer);

    site::follow_guide(proxy, &service, false);
    let _adapter = proxy.adapter(&service, "");
    assert_eq!(observe(), before);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_keeps_its_default_log_its_store_and_its_refusal_to_purge() {
    let site = "cache_replacement_policy heap LFUDA\ncache_dir aufs @DIR@/cache 50 4 16\n";
    let proxy = site::start(Kind::Squid, BUDGET, site);
    let log = "access.log";
    let (old, origin) = (proxy.read(log).len(), format!(":{}/", proxy.origin.port));
    guide_is_harmless(&proxy, || {
        let text = proxy.read(log).split_off(old);
        assert!(
            !text.contains("evictd-check")
                && !text.contains(&format!(":{}/squid-internal", proxy.port)),
            "{text}"
        );
        text.lines().filter(|line| line.contains(&origin)).map(String::from).collect()
    });
    let printed = proxy.read("conf.d/evictd.conf");
    assert!(
        ["cache_dir", "cache_swap", "cache_replacement_policy", "strip_query_terms"]
            .iter()
            .all(|name| !printed.contains(name)),
        "{printed}"
    );
    std::net::TcpStream::connect(("127.0.0.1", proxy.port)).unwrap();
    proxy.send(LOCAL, "GET", "/9/after", "");
    assert!(!proxy.read("cache.log").contains("ACL is used in context"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid_keeps_a_sites_own_log_and_its_own_rule_for_purges() {
    let site = "cache_dir ufs @DIR@/cache 50 4 16\naccess_log stdio:@DIR@/access.log\ncache_store_log stdio:@DIR@/store.log\n\
                acl purge method PURGE\nhttp_access deny purge\n";
    let proxy = site::start(Kind::Squid, BUDGET, site);
    guide_is_harmless(&proxy, || {
        proxy
            .read("access.log")
            .lines()
            .filter(|line| !line.contains("error:"))
            .map(String::from)
            .collect()
    });
    assert_eq!(proxy.send(LAN, "PURGE", "/9000/warm1?user=secret", "").0, 200);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_needs_no_change_at_all() {
    let site = "proxy_cache_path @DIR@/cache levels=1:2 keys_zone=site:1m max_size=100m inactive=7d;\n\
                server { listen 127.0.0.1:@PORT@; location / { proxy_cache site; proxy_pass http://127.0.0.1:@ORIGIN@; } }";
    let proxy = site::start(Kind::Nginx, BUDGET, site);
    guide_is_harmless(&proxy, || proxy.read("access.log").lines().map(String::from).collect());
    assert_eq!(proxy.read("error.log").matches("[crit]").count(), 0);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_keeps_a_sites_own_rule_for_purges() {
    let site = "acl purge { \"127.0.0.2\"; }\nsub vcl_recv { if (req.method == \"PURGE\") {\n\
                if (client.ip ~ purge) { return (purge); } return (synth(405)); } }\n";
    let proxy = site::start(Kind::Varnish, BUDGET, site);
    guide_is_harmless(&proxy, || {
        let mut log = std::process::Command::new("varnishncsa");
        let text = log.arg("-d").arg("-n").arg(proxy.folder.path().join("varnish")).succeeds();
        text.lines().filter(|line| !line.starts_with("127.69.86.68 ")).map(String::from).collect()
    });

    // The adapter's own request, as a proxy on the same host would pass it on.
    let fetches = proxy.origin.fetches();
    let headers = "evictd-1: /9000/warm1?user=secret\r\nevictd-2: site.test\r\nX-Forwarded-For: 127.69.86.68\r\n";
    proxy.send(LOCAL, "EVICTD", "/0/", &format!("{headers}Content-Length: 0\r\n"));
    proxy.send(LOCAL, "GET", "/9000/warm1?user=secret", "");
    assert_eq!(proxy.origin.fetches(), fetches);
}
