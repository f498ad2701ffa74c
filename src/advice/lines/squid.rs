//! Lines for `squid.conf`.

use super::{KeyChanges, mib};
use crate::{
    advice::{
        scope::{Scope, is_plain},
        setting::Setting,
    },
    base::tag_of,
};

/// Squid can change a key only through a helper.
pub fn keys(changes: &KeyChanges) -> String {
    let own =
        std::env::current_exe().ok().and_then(|path| path.into_os_string().into_string().ok());
    let program =
        own.filter(|path| is_plain(path.as_bytes(), b"/._-")).unwrap_or("/usr/bin/evictd".into());
    let ignored: String =
        changes.ignored.iter().map(|name| format!(" --ignore-param={name}")).collect();
    let sorting = if changes.sorted_sets.is_empty() { "" } else { " --sort-params" };
    format!(
        "# Squid has one such helper, and its user must be able to run it. It needs no evictd service.\n\
         store_id_program {program} store-id{ignored}{sorting}\n\
         store_id_children 2 startup=1 concurrency=1000"
    )
}

fn url_regex(scope: &Scope) -> String {
    format!("^https?://{}{}", scope.host_regex(), scope.path_regex())
}

/// Squid goes by `Last-Modified` where a reply states no lifetime, so that is overridden too.
fn refresh_pattern(scope: &Scope, seconds: u32, options: &str) -> String {
    let minutes = seconds / 60;
    format!(
        "# Before your other refresh_pattern lines:\nrefresh_pattern {} {minutes} 0% {minutes} override-expire override-lastmod{options}",
        url_regex(scope)
    )
}

pub fn other(setting: &Setting) -> String {
    match setting {
        Setting::Lifetime { scope, seconds } => refresh_pattern(scope, *seconds, ""),
        Setting::MakeCacheable { scope, seconds } => format!(
            "{}\nacl {name} url_regex {}\nacl has_cookie req_header Cookie .\nacl sets_cookie rep_header Set-Cookie .\n\
             cache deny {name} has_cookie\nstore_miss deny {name} sets_cookie",
            refresh_pattern(scope, *seconds, " ignore-no-store"),
            url_regex(scope),
            name = format!("shared_{:x}", tag_of(scope.to_string().as_bytes()) >> 16),
        ),
        Setting::LowerSizeLimit(bytes) | Setting::RaiseSizeLimit { to: bytes, .. } => {
            format!("# Before cache_dir:\nmaximum_object_size {bytes} bytes")
        }
        Setting::Capacity(bytes) => format!("# In cache_dir, set the size to {} MB", mib(*bytes)),
        Setting::ProxyPolicy(policy) => {
            format!(
                "# Before cache_dir. Squid needs a restart.\ncache_replacement_policy {}",
                policy.name()
            )
        }
        _ => String::new(),
    }
}
