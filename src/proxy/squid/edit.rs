//! Edits Squid's configuration in place.
//!
//! A setting that is there is replaced. New lines go at the top: a store takes the limit and the policy
//! that come before it, and a list's first match wins while its last line sets its default.

use std::path::Path;

use anyhow::{Context, bail, ensure};

use super::conf::{Conf, Directive, UNREAD};
use crate::proxy::{
    Edit,
    edit::any_of,
    patch::{Patch, Place},
};

struct Editor<'a> {
    conf: &'a Conf,
    patch: Patch,
    top: Vec<String>,
}

impl<'a> Editor<'a> {
    fn named(&self, name: &str) -> Vec<&'a Directive> {
        self.conf.0.iter().filter(|directive| directive.words[0] == name).collect()
    }

    fn set(&mut self, name: &str, value: &str) -> anyhow::Result<()> {
        let line = format!("{name} {value}");
        let is_late = |own: &&Directive| {
            let mut before = self.conf.0.iter().take_while(|other| other.place != own.place);
            before.any(|other| other.words[0] == "cache_dir")
        };
        let existing = self.named(name);
        if existing.iter().all(is_late) {
            self.top.push(line.clone());
        }
        existing.iter().try_for_each(|own| self.patch.replace(&own.place, line.clone()))
    }

    fn define(&mut self, acl: &str, test: &str) -> anyhow::Result<()> {
        let is_taken =
            self.conf.all("acl").any(|words| words.first().is_some_and(|name| name == acl));
        ensure!(!is_taken, "an earlier patch has defined {acl}; take that patch out first");
        self.top.push(format!("acl {acl} {test}"));
        Ok(())
    }

    fn ignore_params(&mut self, names: &[String]) -> anyhow::Result<()> {
        ensure!(
            !self.conf.has("store_id_program"),
            "it has a Store-ID helper already, so make the change there"
        );
        let program = std::env::current_exe().context("this program's own path is not known")?;
        let program = program.to_str().filter(|path| !path.contains(char::is_whitespace));
        let program =
            program.context("Squid could not name this program, whose path has a blank")?;
        self.top.push(format!(
            "store_id_program {program} store-id --ignore-param {}",
            names.join(",")
        ));
        self.top.push("store_id_children 2 startup=1 concurrency=100".into());
        self.top.push(
            "# A redirect to the same URL without those parameters would lead to itself.".into(),
        );
        self.define(
            "evictd_merged",
            &format!("urlpath_regex [?&]{}=", any_of(names).replace("?:", "")),
        )?;
        self.define("evictd_redirect", "http_status 301 302 303 307 308")?;
        self.top.push("store_miss deny evictd_merged evictd_redirect".into());
        Ok(())
    }

    fn set_capacity(&mut self, bytes: u64) -> anyhow::Result<()> {
        let [store] = self.named("cache_dir")[..] else {
            bail!("it does not have exactly one cache_dir")
        };
        let mut words = store.words.clone();
        let mib = bytes.saturating_mul(100) / u64::from(self.conf.swap_low_percent());
        *words.get_mut(3).context("its cache_dir has no size")? = mib.div_ceil(1 << 20).to_string();
        self.patch.replace(&store.place, words.join(" "))
    }
}

pub fn patch(path: &Path, conf: &Conf, edits: &[&Edit]) -> anyhow::Result<Patch> {
    if let Some(file) = conf.value(UNREAD) {
        bail!("{file} cannot be read, and may hold rules that matter");
    }
    let mut editor = Editor { conf, patch: Patch::default(), top: Vec::new() };
    let mut ignored_params = Vec::new();
    let mut largest_bytes = None;
    for edit in edits {
        match edit {
            Edit::Lock => editor.set("collapsed_forwarding", "on")?,
            Edit::Policy(policy) => {
                let name = if conf.has("cache_dir") {
                    "cache_replacement_policy"
                } else {
                    "memory_replacement_policy"
                };
                editor.set(name, policy.name())?;
            }
            Edit::Capacity { bytes } => editor.set_capacity(*bytes)?,
            Edit::IgnoreParams(names) => ignored_params.extend(names.iter().cloned()),
            Edit::LowerSizeLimit(bytes) => {
                largest_bytes = largest_bytes.max(Some(bytes.saturating_sub(1)))
            }
            Edit::RaiseSizeLimit(bytes) => largest_bytes = largest_bytes.max(Some(*bytes)),
            Edit::WholeRanges { hosts, largest_bytes: needed_bytes } => {
                ensure!(
                    conf.has("cache_dir"),
                    "it has no cache_dir, so it would fetch whole objects and keep none"
                );
                editor.define("evictd_ranged", &format!("dstdomain -n {}", hosts.join(" ")))?;
                editor.top.push("range_offset_limit none evictd_ranged".into());
                editor.set("quick_abort_min", "-1 KB")?;
                largest_bytes =
                    largest_bytes.max(conf.bytes("maximum_object_size")).max(Some(*needed_bytes));
            }
            Edit::Lifetime { .. } => {
                bail!("a refresh_pattern that overrides lifetimes would also keep personal replies")
            }
            Edit::CacheErrors { .. } => {
                bail!("negative_ttl would also keep server errors and refusals, and share them")
            }
            _ => bail!("Squid has no setting for it"),
        }
    }
    if !ignored_params.is_empty() {
        editor.ignore_params(&ignored_params)?;
    }
    if let Some(bytes) = largest_bytes {
        let has_own_limit =
            conf.all("cache_dir").flatten().any(|word| word.starts_with("max-size="));
        ensure!(!has_own_limit, "a cache_dir has a max-size of its own");
        editor.set("maximum_object_size", &format!("{bytes} bytes"))?;
    }
    let Editor { mut patch, top, .. } = editor;
    patch.replace(&Place::top_of(path), top.iter().map(|line| format!("{line}\n")).collect())?;
    Ok(patch)
}
