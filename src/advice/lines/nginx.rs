//! Lines for nginx's `http` block.

use super::{KeyChanges, escaped, mib};
use crate::{
    advice::{
        scope::{PathMatch, Scope},
        setting::{Setting, show_seconds},
    },
    base::tag_of,
};

/// A map's patterns, which take one parameter out wherever it stands.
fn without(name: &str) -> Vec<String> {
    let param = format!("{}(?:=[^&]*)?", escaped(name));
    vec![
        format!(r#""~^([^?]*)\?{param}$" $1"#),
        format!(r#""~^([^?]*\?(?:.*&)?){param}&(.*)$" $1$2"#),
        format!(r#""~^([^?]*\?.*)&{param}$" $1"#),
    ]
}

/// nginx cannot sort, so this matches a query that has exactly these names, in any order.
fn sorted(names: &[String]) -> String {
    let finds: String =
        names.iter().map(|name| format!("(?=(?:.*&)?{}=([^&]*))", escaped(name))).collect();
    let values: Vec<_> = (2..).zip(names).map(|(group, name)| format!("{name}=${group}")).collect();
    format!(
        r#""~^([^?]*)\?{finds}{}$" $1?{}"#,
        vec!["[^&]*"; names.len()].join("&"),
        values.join("&")
    )
}

pub fn keys(changes: &KeyChanges) -> String {
    let sorting = changes.sorted_sets.iter().map(|names| sorted(names)).collect::<Vec<_>>();
    let maps = changes.ignored.iter().map(|name| without(name)).chain([sorting]);
    let (mut lines, mut source) = (String::new(), "$request_uri".to_owned());
    for (number, patterns) in (1..).zip(maps.filter(|patterns| !patterns.is_empty())) {
        let patterns = patterns.join(";\n    ");
        lines += &format!(
            "map {source} $key_uri{number} {{\n    default {source};\n    {patterns};\n}}\n"
        );
        source = format!("$key_uri{number}");
    }
    format!(
        "# In the http block. If you have a proxy_cache_key, put {source} in place of its $request_uri.\n\
         {lines}proxy_cache_key $scheme$proxy_host{source};"
    )
}

/// Overrides the origin's lifetime, but not for a reply whose `Cache-Control` matches `refused`.
fn kept_for(scope: &Scope, seconds: u32, refused: &str, personal: &str) -> String {
    let variable = format!("$refused_{:x}", tag_of(scope.to_string().as_bytes()) >> 16);
    let location = match scope.matching {
        PathMatch::Extension => format!(r"~ \.{}$", escaped(&scope.path)),
        PathMatch::Prefix => format!("^~ {}", scope.path),
        PathMatch::Exact => format!("= {}", scope.path),
    };
    let server = if scope.host.is_empty() { "each server" } else { &scope.host };
    let bypass = if personal.is_empty() {
        String::new()
    } else {
        format!("\n    proxy_cache_bypass{personal};")
    };
    format!(
        "# In the http block:\nmap $upstream_http_cache_control {variable} {{ \"~*{refused}\" 1; }}\n\
         # In {server}:\nlocation {location} {{\n    # Repeat your proxy_pass and proxy_cache here.\n    \
         proxy_ignore_headers Cache-Control Expires;\n    proxy_cache_valid 200 {};\n    \
         proxy_no_cache {variable}{personal};{bypass}\n}}",
        show_seconds(seconds)
    )
}

pub fn other(setting: &Setting) -> String {
    match setting {
        Setting::Lifetime { scope, seconds } => {
            kept_for(scope, *seconds, "private|no-store|no-cache", "")
        }
        Setting::MakeCacheable { scope, seconds } => {
            kept_for(scope, *seconds, "private", " $http_authorization $http_cookie")
        }
        Setting::MinUses(uses) => format!("# In the http block:\nproxy_cache_min_uses {uses};"),
        Setting::LowerSizeLimit(bytes) => {
            let zeros = bytes.ilog10();
            let digit = bytes / 10u64.pow(zeros);
            format!(
                "# In the http block. Add $too_large to any proxy_no_cache that you have.\n\
                 map $upstream_http_content_length $too_large {{ \"~^([{digit}-9]|\\d\\d+)\\d{{{zeros}}}$\" 1; }}\n\
                 proxy_no_cache $too_large;"
            )
        }
        Setting::Capacity(bytes) => format!("# In proxy_cache_path, set max_size={}m", mib(*bytes)),
        _ => String::new(),
    }
}
