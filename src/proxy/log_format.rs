//! A log format for each proxy that has all that the model can use, and no cookie's value.

use crate::trace::ProxyKind;

/// Each field's name, and its code for Squid, nginx and Varnish. One that a proxy cannot give is empty.
const FIELDS: [(&str, [&str; 3]); 21] = [
    ("time", ["%ts.%03tu", "$msec", "%{msec}t"]),
    ("client", ["%>a", "$remote_addr", "%h"]),
    ("host", ["", "$host", "%{Host}i"]),
    ("method", ["%rm", "$request_method", "%m"]),
    ("url", ["%\"ru", "$request_uri", "%U%q"]),
    ("status", ["%03>Hs", "$status", "%s"]),
    ("bytes", ["%<st", "$body_bytes_sent", "%b"]),
    ("cache_status", ["%Ss:%Sh", "$upstream_cache_status", "%{Varnish:handling}x"]),
    ("elapsed_ms", ["%tr", "", ""]),
    ("request_time", ["", "$request_time", ""]),
    ("duration_us", ["", "", "%D"]),
    ("cache_control", ["%\"{Cache-Control}<h", "$sent_http_cache_control", "%{Cache-Control}o"]),
    ("etag", ["%\"{ETag}<h", "$sent_http_etag", "%{ETag}o"]),
    ("vary", ["%\"{Vary}<h", "$sent_http_vary", "%{Vary}o"]),
    (
        "content_encoding",
        ["%\"{Content-Encoding}<h", "$sent_http_content_encoding", "%{Content-Encoding}o"],
    ),
    ("content_range", ["%\"{Content-Range}<h", "$sent_http_content_range", "%{Content-Range}o"]),
    ("accept_encoding", ["%\"{Accept-Encoding}>h", "$http_accept_encoding", "%{Accept-Encoding}i"]),
    ("accept_language", ["%\"{Accept-Language}>h", "$http_accept_language", "%{Accept-Language}i"]),
    ("user_agent", ["%\"{User-Agent}>h", "$http_user_agent", "%{User-Agent}i"]),
    ("cookie", ["", "$evictd_has_cookie", ""]),
    ("set_cookie", ["", "$evictd_sets_cookie", ""]),
];

/// The lines that define it. `None` for a CDN.
pub fn log_format(proxy: ProxyKind) -> Option<String> {
    let field = |(name, codes): &(&str, [&str; 3])| {
        codes
            .get(proxy as usize)
            .filter(|code| !code.is_empty())
            .map(|code| format!(r#""{name}":"{code}""#))
    };
    let json = format!("{{{}}}", FIELDS.iter().filter_map(field).collect::<Vec<_>>().join(","));
    Some(match proxy {
        ProxyKind::Squid => {
            format!("# Then name `full` on an access_log line.\nlogformat full {json}")
        }
        ProxyKind::Nginx => format!(
            "# At the end of the http block. Then add `access_log FILE full;` beside the access_log lines in force.\n\
             map $http_cookie $evictd_has_cookie {{ \"\" \"\"; default 1; }}\n\
             map $upstream_http_set_cookie $evictd_sets_cookie {{ \"\" \"\"; default 1; }}\n\
             log_format full escape=json '{json}';"
        ),
        ProxyKind::Varnish => format!("varnishncsa -j -F '{json}'"),
        ProxyKind::Apache => r#"# Then name `full` on a CustomLog line.
LogFormat "%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\" \"%{cache-status}e\"" full"#
            .into(),
        ProxyKind::Cdn => return None,
    })
}
