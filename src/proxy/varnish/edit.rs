//! Edits a VCL file.
//!
//! Varnish joins the subroutines of one name in the order of the file. The new ones come first and never
//! return, so the site's own code and the built-in code run as before.

use std::path::Path;

use anyhow::{bail, ensure};

use super::tokens::Tokens;
use crate::proxy::{
    Edit,
    edit::{ANALYTICS_COOKIES, any_of},
    patch::Patch,
};

/// A reply that its origin lets every user have, to a request that names no user.
const IS_SHARED: &str = r#"beresp.status == 200 && !beresp.uncacheable && !beresp.http.Set-Cookie && !bereq.http.Authorization && !bereq.http.Cookie && beresp.http.Cache-Control !~ "(?i)private|no-store|no-cache""#;

fn rule(subroutine: &str, condition: &str, statements: &[&str]) -> String {
    let statements: String =
        statements.iter().map(|statement| format!("        {statement};\n")).collect();
    format!("sub {subroutine} {{\n    if ({condition}) {{\n{statements}    }}\n}}\n")
}

/// The URL is changed only while it is hashed, so the site's rules and the origin see it as it came.
fn merge_keys(ignored_params: &[String], sorts_params: bool) -> String {
    let keep = r#"if (!req.http.X-Evictd-Url) { set req.http.X-Evictd-Url = req.url; }"#;
    let mut text = "# The key is simpler than the URL, which is put back after hashing.\nsub vcl_hash {\n    unset req.http.X-Evictd-Url;\n}\n".to_owned();
    let mut change = |condition: &str, statements: &[&str]| {
        text += &rule("vcl_hash", condition, statements).replacen(
            ") {\n",
            &format!(") {{\n        {keep}\n"),
            1,
        );
    };
    if !ignored_params.is_empty() {
        let name = any_of(ignored_params);
        change(
            &format!(r#"req.url ~ "^[^?&]*\?(.*&)?{name}=" && req.url !~ ";""#),
            &[
                &format!(r#"set req.url = regsuball(req.url, "&{name}=[^&]*", "")"#),
                &format!(r#"set req.url = regsub(req.url, "^([^?]*)\?{name}=[^&]*$", "\1")"#),
                &format!(r#"set req.url = regsub(req.url, "^([^?]*\?){name}=[^&]*&", "\1")"#),
            ],
        );
    }
    if sorts_params {
        // `querysort` also sorts the values of one name, whose order may matter.
        change(
            r#"req.url != std.querysort(req.url) && req.url !~ "[?&]([^=&]*)[=&](.*&)?\1(=|&|$)""#,
            &["set req.url = std.querysort(req.url)"],
        );
    }
    for subroutine in ["vcl_hit", "vcl_miss", "vcl_pass", "vcl_purge"] {
        text +=
            &rule(subroutine, "req.http.X-Evictd-Url", &["set req.url = req.http.X-Evictd-Url"]);
    }
    text += &rule("vcl_pipe", "req.http.X-Evictd-Url", &["set bereq.url = req.http.X-Evictd-Url"]);
    text += "# A redirect to the simpler URL would lead to itself.\n";
    let is_redirect = "bereq.http.X-Evictd-Url && beresp.status >= 300 && beresp.status < 400";
    text + &rule("vcl_backend_response", is_redirect, &["set beresp.uncacheable = true"])
}

fn subroutine_for(edit: &Edit, tokens: &Tokens) -> anyhow::Result<String> {
    Ok(match edit {
        Edit::StripAnalyticsCookies => {
            let strip = format!(
                r#"set req.http.Cookie = regsuball(req.http.Cookie, "(^|;) *({ANALYTICS_COOKIES})=[^;]*", "")"#
            );
            let is_lookup = r#"req.http.Cookie && (req.method == "GET" || req.method == "HEAD")"#;
            rule(
                "vcl_recv",
                is_lookup,
                &[&strip, r#"set req.http.Cookie = regsub(req.http.Cookie, "^[; ]+", "")"#],
            ) + &rule("vcl_recv", r#"req.http.Cookie == """#, &["unset req.http.Cookie"])
        }
        Edit::IgnoreAgent => rule(
            "vcl_backend_response",
            &format!(r#"{IS_SHARED} && beresp.http.Vary ~ "(?i)(^|,) *User-Agent *(,|$)""#),
            &[
                r#"set beresp.http.Vary = regsub(beresp.http.Vary, "(?i)^ *User-Agent *(, *|$)|, *User-Agent *(?=,|$)", "")"#,
            ],
        ),
        Edit::Lifetime { host, paths, seconds } => {
            ensure!(
                !tokens.has(&["set", "beresp.ttl"]),
                "your VCL sets beresp.ttl itself, so make the change there"
            );
            let mut condition = format!(
                r#"{IS_SHARED} && beresp.ttl > 0s && beresp.ttl < {seconds}s && beresp.http.Cache-Control !~ "(?i)revalidate" && bereq.url ~ "{paths}""#
            );
            if !host.is_empty() {
                condition +=
                    &format!(r#" && bereq.http.Host ~ "(?i)^{}(:|$)""#, host.replace('.', r"\."));
            }
            rule("vcl_backend_response", &condition, &[&format!("set beresp.ttl = {seconds}s")])
        }
        Edit::LowerSizeLimit(bytes) => {
            let condition = format!("std.integer(beresp.http.Content-Length, 0) >= {bytes}");
            rule("vcl_backend_response", &condition, &["set beresp.uncacheable = true"])
        }
        Edit::Capacity { .. } => bail!("the size is in varnishd's flags, and not in the VCL"),
        _ => bail!("Varnish has no setting for it"),
    })
}

pub fn patch(path: &Path, edits: &[&Edit]) -> anyhow::Result<Patch> {
    let tokens = Tokens::read(path)?;
    if let Some(file) = tokens.unread.first() {
        bail!("{} cannot be read, and may hold rules that matter", file.display());
    }
    let after_version = tokens.after_version(path)?;
    let mut text = String::new();
    let mut ignored_params = Vec::new();
    for edit in edits {
        match edit {
            Edit::IgnoreParams(names) => ignored_params.extend(names.iter().cloned()),
            Edit::SortParams => {}
            _ => text += &subroutine_for(edit, &tokens)?,
        }
    }
    let sorts_params = edits.contains(&&Edit::SortParams);
    if sorts_params || !ignored_params.is_empty() {
        ensure!(
            !tokens.has(&["req.http.X-Evictd-Url"]),
            "an earlier patch has changed the key; take that patch out first"
        );
        text += &merge_keys(&ignored_params, sorts_params);
    }
    if text.contains("std.") {
        text.insert_str(0, "import std;\n");
    }
    let mut patch = Patch::default();
    if !text.is_empty() {
        patch.replace(&after_version, format!("\n\n{}", text.trim_end()))?;
    }
    Ok(patch)
}
