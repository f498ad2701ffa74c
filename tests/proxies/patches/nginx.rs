use evictd::internals::{Edit, ProxyKind, log_format};

use super::*;
use crate::support::{Run, evictd};

const COMMON: &str = "proxy_cache_path @DIR@/cache keys_zone=site:1m max_size=64m;
map $cookie_session$http_authorization $is_known { \"\" 0; default 1; }
proxy_set_header X-Tenant \"\";
upstream app { server 127.0.0.1:@TRAPS@; }
server {
    listen 127.0.0.1:@PORT@;
    gzip off;
    proxy_cache site;
    add_header X-Cache $upstream_cache_status always;
    @SITE@
}
";
const PLAIN: &str = "proxy_set_header Host $http_host;\n    proxy_set_header X-Tenant \"\";\n    location / {\n        proxy_pass http://app;\n    }";
const DEFAULT_KEY: &str = "its default key cannot be written out";

const SITES: [Site; 9] = [
    (PLAIN, &[]),
    // Lists that a block would stop inheriting, with a guard that a lifetime for everything relies on.
    (
        "proxy_ignore_headers Cache-Control; proxy_cache_valid 200 10m; proxy_no_cache $is_known; proxy_cache_bypass $is_known;
         proxy_set_header X-Tenant 'a b;c'; location / { proxy_pass http://app/; }",
        &[],
    ),
    // Rules that a new location would get round.
    (
        r"proxy_cache_key $scheme$host$request_uri$http_x_tenant; location ~ /\. { deny all; } location ~ \.json$ { deny all; }
         location /video/staff/ { deny all; } location / { proxy_pass http://app; } # { ; }",
        &[],
    ),
    (
        r"proxy_cache_key $host$uri$is_args${args}$http_x_tenant; location ^~ /shop/ { deny 127.0.0.1; proxy_pass http://app; }
         location /video/ { proxy_cache_key $uri?$args; proxy_cache_valid 200 1h; proxy_set_header X-Tenant ''; proxy_pass http://app; }
         location / { proxy_pass http://app/; location ~ ^/js/ { proxy_set_header X-Tenant js; proxy_pass http://app; } }",
        &[],
    ),
    // Two sites on one upstream.
    (
        "location /one/ { proxy_pass http://app/first/; } location /two/ { proxy_pass http://app/second/; } location / { proxy_pass http://app; }",
        &[("IgnoreParams", DEFAULT_KEY), ("MergeEncodings", DEFAULT_KEY)],
    ),
    (
        "location / { rewrite ^ /tenant-$http_x_tenant$uri break; proxy_pass http://app; }",
        &[("IgnoreParams", DEFAULT_KEY), ("MergeEncodings", DEFAULT_KEY), ("Slice", "would not inherit its `rewrite`")],
    ),
    (
        "ssi on; proxy_set_header Accept-Encoding ''; proxy_set_header X-Tenant ''; location / { proxy_pass http://app; }",
        &[("IgnoreParams", DEFAULT_KEY), ("MergeEncodings", DEFAULT_KEY), ("Slice", DEFAULT_KEY)],
    ),
    (
        "proxy_cache_key $request_uri; location ~ ^/([a-z]*) { proxy_set_header X-Tenant $1; proxy_pass http://app; }",
        &[("IgnoreParams", "capture"), ("MergeEncodings", "capture"), ("CacheErrors", "capture"), ("LowerSizeLimit", "capture")],
    ),
    (
        "proxy_cache_key $request_uri$http_x_tenant; location / { if ($is_known) { return 403; } limit_except GET { deny all; } proxy_pass http://app; }",
        &[("Slice", "would not inherit its `if`")],
    ),
];

fn edits() -> [Edit; 10] {
    [
        ignore_tags(),
        Edit::MergeEncodings { directories: vec!["/js/".into()], has_brotli: true },
        Edit::Slice {
            directory: "/video/".into(),
            example: b"/video/film.mp4".into(),
            bytes: 1 << 20,
        },
        Edit::Lock,
        Edit::Revalidate,
        Edit::Inactive { seconds: 86_400 },
        Edit::Capacity { bytes: 128 << 20 },
        Edit::CacheErrors { statuses: vec![404, 301], seconds: 60 },
        Edit::MinUses(2),
        Edit::LowerSizeLimit(3_000_000),
    ]
}

fn is_hit(site: &Visited, path: &str, headers: &str) -> bool {
    site.ask(path, headers).0.contains("X-Cache: HIT")
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn no_site_changes() {
    no_site_changes_for_a_client(Kind::Nginx, COMMON, &SITES, &edits());
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_cache_stays_warm_and_each_edit_has_its_effect() {
    let mut site = Visited::start(Kind::Nginx, &COMMON.replace("@SITE@", PLAIN));
    site.ask("/a?id=1&b=2", "");
    let edits = edits();
    let diff = site.diff(&edits[..8].iter().collect::<Vec<_>>()).unwrap();
    site::apply_patch(&mut site.proxy, &diff);
    for path in ["/a?id=1&b=2", "/a?utm_source=x&id=1&utm_medium=&b=2", "/a?id=1&b=2&utm_source=y"]
    {
        assert!(is_hit(&site, path, ""), "{path}, with\n{diff}");
    }
    for (path, first, second) in [
        (
            "/js/app.js",
            "Accept-Encoding: gzip, br\r\n",
            "Accept-Encoding: br, zstd, gzip;q=0.5\r\n",
        ),
        ("/video/film.mp4", "Range: bytes=0-9\r\n", "Range: bytes=50-59\r\n"),
        ("/missing", "Cookie: _ga=1\r\n", ""),
    ] {
        assert!(!is_hit(&site, path, first) && is_hit(&site, path, second), "{path}, with\n{diff}");
    }
    assert!(!is_hit(&site, "/video/film.mp4", "Range: bytes=1400000-1400009\r\n"));
    assert!(format!("{:#}", site.diff(&[&lifetime()]).unwrap_err()).contains("personal ones too"));
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn with_a_configuration_alone_its_fullest_log_is_read() {
    let logs = "access_log @DIR@/short.log; access_log @DIR@/full.log full;";
    let lines = log_format(ProxyKind::Nginx).unwrap()
        + "\n"
        + &COMMON.replace("@SITE@", &format!("{logs} {PLAIN}"));
    let site = Visited::start(Kind::Nginx, &lines);
    site.replies();
    assert!(!site.proxy.read("full.log").contains("session="));
    let advice = evictd("advise --config").arg(site.proxy.folder.path().join("proxy.conf")).json();
    assert_eq!(advice["requests"], site.proxy.read("full.log").lines().count());
    assert!(advice["causes"].to_string().contains("set_cookie"), "{advice:#}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn the_lock_saves_what_was_predicted() {
    the_origin_saves_what_was_predicted(Kind::Nginx, "lock");
}
