//! How to make a change: in lines where those are safe in any configuration, and otherwise in words.
//!
//! A line for a key or a lifetime means something else under each set of rules around it, and can serve
//! one user's page to another.

use super::setting::{Setting, show_seconds};
use crate::trace::ProxyKind;

/// Empty if there are none.
pub fn lines(proxy: ProxyKind, setting: &Setting) -> String {
    match (setting, proxy) {
        (Setting::Steer, _) => format!(
            "# Install evictd and follow its guide for {}, which begins by only observing.",
            proxy.name()
        ),
        (&Setting::Capacity { bytes, is_known: true }, _) => {
            capacity(proxy, bytes.div_ceil(1 << 20))
        }
        (Setting::MinUses(uses), ProxyKind::Nginx) => {
            format!("# In the http block:\nproxy_cache_min_uses {uses};")
        }
        (
            Setting::LowerSizeLimit(bytes) | Setting::RaiseSizeLimit { to: bytes, .. },
            ProxyKind::Squid,
        ) => {
            format!("# Before cache_dir:\nmaximum_object_size {bytes} bytes")
        }
        (&Setting::LowerSizeLimit(bytes), ProxyKind::Nginx) => nginx_size_limit(bytes),
        (Setting::LowerSizeLimit(bytes), ProxyKind::Varnish) => format!(
            "import std;\n# Before your own vcl_backend_response:\nsub vcl_backend_response {{\n    \
             if (std.integer(beresp.http.Content-Length, 0) >= {bytes}) {{\n        \
             set beresp.uncacheable = true;\n    }}\n}}"
        ),
        (Setting::ProxyPolicy(policy), ProxyKind::Squid) => format!(
            "# Before cache_dir. Squid needs a restart.\ncache_replacement_policy {}",
            policy.name()
        ),
        _ => String::new(),
    }
}

/// Empty for a change that has lines.
pub fn words(proxy: ProxyKind, setting: &Setting) -> String {
    match setting {
        Setting::IgnoreParams(_) | Setting::SortParams(_) => {
            let place = match proxy {
                ProxyKind::Squid => "with a Store-ID helper, which `evictd store-id` can be",
                ProxyKind::Nginx => "in each cache key that you have, keeping its other parts",
                ProxyKind::Varnish => "where your VCL builds the hash",
                ProxyKind::Cdn => "in the CDN's cache key",
            };
            format!(
                "Do this {place}. Keep redirects out of the cache where the keys merge, or one may lead to itself."
            )
        }
        Setting::Lifetime { seconds, .. } => format!(
            "If a copy that is {} old will do, have the origin send `Cache-Control: s-maxage={seconds}` for it.",
            show_seconds(*seconds)
        ),
        Setting::MakeCacheable { seconds, .. } => format!(
            "If every user gets the same reply, have the origin send `Cache-Control: public, max-age={seconds}` for it, and no cookie."
        ),
        Setting::Capacity { is_known: false, .. } => {
            "Give the store twice the size that it has.".into()
        }
        _ => String::new(),
    }
}

fn capacity(proxy: ProxyKind, mib: u64) -> String {
    match proxy {
        ProxyKind::Squid => format!("# In cache_dir, set the size to {mib} MB"),
        ProxyKind::Nginx => format!("# In proxy_cache_path, set max_size={mib}m"),
        ProxyKind::Varnish => format!("# In varnishd's -s, set the size to {mib}m"),
        ProxyKind::Cdn => String::new(),
    }
}

/// The limit is one digit and some zeros.
fn nginx_size_limit(bytes: u64) -> String {
    let zeros = bytes.ilog10();
    let digit = bytes / 10u64.pow(zeros);
    format!(
        "# In the http block. Add $too_large to any proxy_no_cache that you have.\n\
         map $upstream_http_content_length $too_large {{ \"~^([{digit}-9]|\\d\\d+)\\d{{{zeros}}}$\" 1; }}\n\
         proxy_no_cache $too_large;"
    )
}
