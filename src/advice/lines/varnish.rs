//! Lines of VCL. Varnish runs subroutines of one name in turn, so these go before the site's own.

use super::{KeyChanges, escaped, mib};
use crate::advice::{
    scope::Scope,
    setting::{Setting, show_seconds},
};

pub fn keys(changes: &KeyChanges) -> String {
    let (mut imports, mut body) = ("", String::new());
    if !changes.ignored.is_empty() {
        let names = changes.ignored.iter().map(|name| escaped(name)).collect::<Vec<_>>().join("|");
        body += &format!(
            "        set req.url = regsuball(req.url, \"(?<=[?&])({names})(=[^&]*)?(&|$)\", \"\");\n        \
             set req.url = regsub(req.url, \"[?&]$\", \"\");\n"
        );
    }
    if !changes.sorted_sets.is_empty() {
        imports = "import std;\n";
        body += "        set req.url = std.querysort(req.url);\n";
    }
    format!(
        "# Before your own vcl_recv. The origin gets the changed URL too.\n\
         {imports}sub vcl_recv {{\n    if (req.url ~ \"^[^&]*\\?\") {{\n{body}    }}\n}}"
    )
}

fn on_response(condition: &str, actions: &str) -> String {
    format!(
        "# Before your own vcl_backend_response:\n\
         sub vcl_backend_response {{\n    if ({condition}) {{\n        {actions}\n    }}\n}}"
    )
}

fn within(scope: &Scope) -> String {
    let host = match scope.host.is_empty() {
        true => String::new(),
        false => format!("bereq.http.Host ~ \"^{}$\" && ", scope.host_regex()),
    };
    format!("{host}bereq.url ~ \"^{}\" && beresp.status == 200", scope.path_regex())
}

pub fn other(setting: &Setting) -> String {
    match setting {
        Setting::Lifetime { scope, seconds } => {
            let ttl = show_seconds(*seconds);
            let condition =
                format!("{}\n        && beresp.ttl > 0s && beresp.ttl < {ttl}", within(scope));
            on_response(&condition, &format!("set beresp.ttl = {ttl};"))
        }
        Setting::MakeCacheable { scope, seconds } => {
            let is_shared = "!beresp.http.Set-Cookie && beresp.http.Cache-Control !~ \"(?i)private\" \
                && beresp.http.Vary != \"*\"";
            let actions =
                format!("set beresp.ttl = {};\n        return (deliver);", show_seconds(*seconds));
            on_response(&format!("{}\n        && {is_shared}", within(scope)), &actions)
        }
        Setting::LowerSizeLimit(bytes) => {
            let condition = format!("std.integer(beresp.http.Content-Length, 0) >= {bytes}");
            format!("import std;\n{}", on_response(&condition, "set beresp.uncacheable = true;"))
        }
        Setting::Capacity(bytes) => format!("# In varnishd's -s, set the size to {}m", mib(*bytes)),
        _ => String::new(),
    }
}
