use evictd::internals::Edit;

use super::*;

const COMMON: &str = "# varnishd -s malloc,64m -p default_grace=0
backend app { .host = \"127.0.0.1\"; .port = \"@TRAPS@\"; }
sub vcl_recv { set req.backend_hint = app; }
sub vcl_hash { hash_data(req.http.X-Tenant); }
@SITE@
";

const SITES: [Site; 8] = [
    ("", &[]),
    // Cookies do not keep a request from the cache, so only the reply's headers guard it.
    ("sub vcl_recv { return (hash); }", &[]),
    (
        "sub vcl_backend_response { if (beresp.http.Content-Type ~ \"html\") { set beresp.do_esi = true; } }",
        &[],
    ),
    ("sub vcl_recv { if (req.url ~ \"/\\.|\\.json$\") { return (synth(403)); } }", &[]),
    (
        "sub vcl_hash { hash_data(req.url); hash_data(req.http.Accept-Language); return (lookup); }",
        &[],
    ),
    (
        "import std;\nsub vcl_recv { set req.url = \"/tenant-\" + std.tolower(req.http.X-Tenant) + req.url; }",
        &[],
    ),
    (
        "sub vcl_recv { if (req.url ~ \"^/a\") { return (pipe); } if (req.url ~ \"^/home\") { return (pass); } }",
        &[],
    ),
    (
        "sub vcl_backend_response { if (bereq.url ~ \"^/js/app\") { set beresp.ttl = 1h; return (deliver); } }",
        &[("Lifetime", "sets beresp.ttl itself")],
    ),
];

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn no_site_changes() {
    let edits = [
        ignore_tags(),
        Edit::SortParams,
        Edit::StripAnalyticsCookies,
        Edit::IgnoreAgent,
        lifetime(),
        Edit::LowerSizeLimit(1_000_000),
    ];
    no_site_changes_for_a_client(Kind::Varnish, COMMON, &SITES, &edits);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn stripping_cookies_saves_what_was_predicted() {
    the_origin_saves_what_was_predicted(Kind::Varnish, "cookies");
}
