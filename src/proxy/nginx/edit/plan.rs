//! The lines that every caching location is to get, and the maps that those need.
//!
//! Each map is `volatile`, since nginx would otherwise keep its value through a subrequest or a redirect.

use anyhow::bail;

use super::key;
use crate::proxy::{
    Edit,
    edit::{ANALYTICS_COOKIES, any_of},
    nginx::{keys::REWRITTEN, locations::Location},
};

/// Each step takes one run of ignored parameters out of a query. Those of a third run stay in the key.
const STEPS: [&str; 2] = ["_once", ""];
/// Before 1.23, a variable has only the first of a header's lines.
const OLD_VERSIONS: &str = r"1\.(?:1?[0-9]|2[0-2])\.";

pub struct Slice {
    pub directory: String,
    pub example: Vec<u8>,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Plan {
    /// Directives that have one value. Their names lack the module's, such as `proxy_`.
    pub settings: Vec<(&'static str, String)>,
    /// Directives that add to a list. A block that has any inherits none.
    pub additions: Vec<(&'static str, String)>,
    pub ignored_params: Vec<String>,
    pub merges_encodings: bool,
    pub slices: Vec<Slice>,
    pub zone_options: Vec<(&'static str, String)>,
    /// Each with the variable that it defines.
    pub maps: Vec<(String, String)>,
}

impl Plan {
    fn map(&mut self, why: &str, source: &str, variable: &str, cases: &[&str]) {
        let comment = if why.is_empty() { String::new() } else { format!("# {why}\n") };
        let cases: String = cases.iter().map(|case| format!("    {case};\n")).collect();
        self.maps.push((
            variable.into(),
            format!("{comment}map {source} ${variable} {{\n    volatile;\n{cases}}}"),
        ));
    }

    /// Defines a variable that keeps a reply out of the cache.
    fn guard(&mut self, why: &str, source: &str, variable: &str, cases: &[&str]) {
        self.map(why, source, variable, cases);
        self.additions.push(("no_cache", format!("${variable}")));
    }

    pub fn add(&mut self, edit: &Edit) -> anyhow::Result<()> {
        match edit {
            Edit::Lock => self.settings.push(("cache_lock", "on".into())),
            Edit::Revalidate => self.settings.push(("cache_revalidate", "on".into())),
            Edit::MinUses(uses) => self.settings.push(("cache_min_uses", uses.to_string())),
            Edit::Inactive { seconds } => {
                self.zone_options.push(("inactive=", format!("{}h", seconds.div_ceil(3600))))
            }
            Edit::Capacity { bytes } => {
                self.zone_options.push(("max_size=", format!("{}m", bytes.div_ceil(1 << 20))))
            }
            Edit::IgnoreParams(names) => self.ignored_params.extend(names.iter().cloned()),
            Edit::Slice { directory, example, bytes } => {
                self.slices.push(Slice {
                    directory: directory.clone(),
                    example: example.clone(),
                    bytes: *bytes,
                });
            }
            Edit::MergeEncodings { directories, has_brotli } => {
                self.merge_encodings(directories, *has_brotli)
            }
            Edit::CacheErrors { statuses, seconds } => self.cache_errors(statuses, *seconds),
            &Edit::LowerSizeLimit(bytes) => {
                let zeros = bytes.max(1).ilog10();
                let digit = bytes / 10u64.pow(zeros);
                let case = format!(r#""~^(?:[{digit}-9]|\d\d+)\d{{{zeros}}}$" 1"#);
                self.guard(
                    &format!("Nothing of {bytes} bytes or more is stored."),
                    "$upstream_http_content_length",
                    "evictd_too_large",
                    &[&case],
                );
            }
            Edit::Lifetime { .. } | Edit::IgnoreAgent => {
                bail!(
                    "nginx can only ignore that header of the origin's for every reply, personal ones too"
                )
            }
            Edit::StripAnalyticsCookies => {
                bail!("your own proxy_cache_bypass decides which cookies count")
            }
            _ => bail!("nginx has no setting for it"),
        }
        Ok(())
    }

    fn cache_errors(&mut self, statuses: &[u16], seconds: u32) {
        let statuses: Vec<_> = statuses.iter().map(u16::to_string).collect();
        self.additions.push(("cache_valid", format!("{} {seconds}s", statuses.join(" "))));
        let status = any_of(&statuses);
        self.guard(
            "Such a reply to a user who may be known is not shared.",
            r#""$status $http_authorization;$http_cookie""#,
            "evictd_personal_error",
            &[
                &format!(r#""~^{status} ;(?: *(?:{ANALYTICS_COOKIES})=[^;]*(?:;|$))*$" 0"#),
                &format!(r#""~^{status} " 1"#),
            ],
        );
    }

    /// nginx keeps a copy for each spelling of a header that `Vary` names. So it is told to ignore `Vary`,
    /// the coding goes in the key, and whatever varies by more than that is not stored.
    fn merge_encodings(&mut self, directories: &[String], has_brotli: bool) {
        self.merges_encodings = true;
        let accepts = |coding: &str, value: &str| {
            format!(
                r#""~*(?:^|,) *{coding} *(?:; *q=(?:1|0\.0*[1-9])[0-9.]*)? *(?:,|$)" "{value}""#
            )
        };
        self.map(
            "The codings that a client takes, in one spelling.",
            "$http_accept_encoding",
            "evictd_gzip",
            &[&accepts("gzip", "gzip")],
        );
        let mut codings = "$evictd_gzip";
        if has_brotli {
            self.map("", "$http_accept_encoding", "evictd_brotli", &[&accepts("br", "br,")]);
            codings = "$evictd_brotli$evictd_gzip";
        }
        let in_key = format!(r#""~^{}" " {codings} $http_origin""#, any_of(directories));
        self.map("", "$uri", "evictd_coding", &[&in_key]);
        self.map(
            "",
            "$evictd_coding",
            "evictd_accept_encoding",
            &[r#""" $http_accept_encoding"#, &format!("default {codings}")],
        );
        self.additions.push(("set_header", "Accept-Encoding $evictd_accept_encoding".into()));
        self.additions.push(("ignore_headers", "Vary".into()));
        self.map(
            "An nginx before 1.23 shows only the first Vary line, so it stores only what is plainly the same for all.",
            r#""$nginx_version|$upstream_http_content_language|$upstream_http_content_type|$upstream_http_cache_control""#,
            "evictd_may_vary_more",
            &[
                r#""~*^[^|]*\|\|(?:[^|]*(?:css|javascript|image/|font/)|[^|]*\|.*public)" 0"#,
                &format!(r#""~^{OLD_VERSIONS}" 1"#),
                "default 0",
            ],
        );
        self.guard(
            "A reply is stored only if it varies by nothing that the key lacks.",
            r#""$upstream_http_vary|$evictd_may_vary_more|$evictd_coding""#,
            "evictd_varies",
            &[r#""~^\|" 0"#, r#""~*^accept-encoding\|0\|." 0"#, "default 1"],
        );
    }

    /// Defines `variable` as `source`, which is a URI or starts with `?`, without the ignored parameters.
    fn strip(&mut self, source: &str, variable: &str) {
        let param = format!("{}=[^&;]*", any_of(&self.ignored_params));
        let cases = [
            format!(r#""~^(?<evictd_a>[^?]*)\?{param}(?:&{param})*$" $evictd_a"#),
            format!(r#""~^(?<evictd_a>[^?]*\?)(?:{param}&)+(?<evictd_b>.*)$" $evictd_a$evictd_b"#),
            format!(
                r#""~^(?<evictd_a>[^?]*\?.*?)(?:&{param})+(?<evictd_b>(?:&.*)?)$" $evictd_a$evictd_b"#
            ),
        ];
        let mut source = source.to_owned();
        for step in STEPS {
            let default = format!("default {source}");
            let why = if step.is_empty() {
                ""
            } else {
                "The key leaves out the ignored parameters. The origin still gets them."
            };
            self.map(
                why,
                &source,
                &format!("{variable}{step}"),
                &[&cases[0], &cases[1], &cases[2], &default],
            );
            source = format!("${variable}{step}");
        }
    }

    /// Adds the maps that the keys of these locations need.
    pub fn finish(&mut self, targets: &[Location]) {
        let uses = |names: &[&str]| targets.iter().any(|target| key::uses(target.key(), names));
        let has_default_key = targets.iter().any(|target| target.value("cache_key").is_none());
        if has_default_key && (self.changes_keys() || !self.slices.is_empty()) {
            self.map(
                "The default key is the URI that is sent upstream. It differs from $request_uri only after a rewrite.",
                r#""$request_uri $uri$is_args$args""#,
                REWRITTEN,
                &[r#""~^(?<evictd_a>\S*) \k<evictd_a>$" """#, r#"default " $uri?$args""#],
            );
        }
        if self.ignored_params.is_empty() {
            return;
        }
        if uses(&["request_uri"]) {
            self.strip("$request_uri", "evictd_request_uri");
        }
        if uses(&["args", "query_string", "is_args"]) {
            self.strip("?$args", "evictd_query");
            self.map("", "$evictd_query", "evictd_args", &[r#""~^\?(?<evictd_a>.*)$" $evictd_a"#]);
            self.map("", "$evictd_args", "evictd_is_args", &[r#""" """#, "default ?"]);
        }
        let case = format!(r#""~^30[12378] (?:.*&)?{}=" 1"#, any_of(&self.ignored_params));
        self.guard(
            "A redirect to the same URL without them would lead to itself.",
            r#""$status $args""#,
            "evictd_merged_redirect",
            &[&case],
        );
    }

    pub fn changes_keys(&self) -> bool {
        self.merges_encodings || !self.ignored_params.is_empty()
    }
}
