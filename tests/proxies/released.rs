//! What earlier releases printed still works.

use super::*;

const SQUID: &str = "# For evictd. Put these lines before your own http_access rules, and remove other cache_dir lines.
cache_replacement_policy heap GDSF
cache_dir aufs @DIR@/cache 7 16 256
cache_swap_low 95
cache_swap_high 98
acl purge method PURGE
http_access allow purge localhost
http_access deny purge
http_access allow manager localhost
strip_query_terms off
buffered_logs off
logformat evictd %ts.%03tu %Ss %03>Hs %rm %<sS %<st %<tt %#mt %#{Cache-Control}<h %#{Vary}<h %#{Accept-Encoding}>h %ru
access_log stdio:@DIR@/feed.log logformat=evictd !purge !manager
cache_store_log stdio:@DIR@/store.log
";

const NGINX: &str = r#"proxy_cache_path @DIR@/cache levels=1:2 keys_zone=evictd:16m inactive=30d use_temp_path=off;
map $sent_http_content_type $evictd_type { "~^(?<evictd_bare>[\w.+/-]+)" $evictd_bare; default -; }
log_format evictd '$msec nginx:$upstream_cache_status $status $request_method $body_bytes_sent $request_time $evictd_type $host$request_uri';
access_log @DIR@/feed.log evictd;
"#;

const VARNISH: &str = r#"#   -s s0=malloc,6m -p vsl_mask=+ExpKill -p vsl_reclen=4084b
import std;
acl evictd { "127.0.0.1"; "::1"; }
sub vcl_recv {
    if (req.method == "PURGE") {
        if (client.ip !~ evictd) { return (synth(403)); }
        if (req.http.host == "evictd.invalid") {
            return (synth(200, "evictd " + storage.s0.used_space + " " + storage.s0.free_space));
        }
        return (purge);
    }
}
sub vcl_hash { std.log("evictd-key:" + req.http.host + req.url); }
sub vcl_backend_fetch { std.log("evictd-key:" + bereq.http.host + bereq.url); }
sub vcl_deliver { std.log("evictd-type:" + regsub(resp.http.content-type + "", "^([\w.+/-]*).*$", "\1")); }
"#;

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid() {
    it_obeys(Kind::Squid, |_| SQUID.into());
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx() {
    it_obeys(Kind::Nginx, |_| NGINX.into());
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish() {
    it_obeys(Kind::Varnish, |_| VARNISH.into());
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn printing_squids_lines_again_keeps_the_store_that_the_old_ones_made() {
    let proxy = support::site::start(Kind::Squid, BUDGET, SQUID);
    let printed = proxy.adapt(&Service::start(""), "--print-config").succeeds();
    assert!(printed.contains("/cache 7 16 256") && printed.contains("heap GDSF"), "{printed}");
    assert!(!printed.contains("strip_query_terms"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_old_format_cannot_follow_store_ids_and_says_so() {
    let proxy = Proxy::start(Kind::Squid, BUDGET, |_| SQUID.to_owned() + &squid::store_id_helper());
    let service = Service::start("");
    let adapter = proxy.adapter(&service, "");
    (0..60).for_each(|n| {
        _ = proxy.client()(format!("/900/{}?token={n}", n % 3).as_bytes(), "").unwrap()
    });
    adapter.raises("demand_mismatch");
    assert!(proxy.complaints(&service, "").contains("with Store-ID"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_varnish_lines_that_cannot_ban_or_overflow_still_steer() {
    let (proxy, service, _adapter) =
        it_obeys(Kind::Varnish, |_| include_str!("released.vcl").into());
    assert!(
        proxy
            .adapt(&service, "--check")
            .succeeds()
            .contains("replace it with the one from --print-config")
    );
}
