//! A location's cache key, written so that every part of it stays, and so that an ordinary request
//! finds the copy that is already stored.

use std::sync::LazyLock;

use anyhow::{Context, ensure};
use regex::{Captures, Regex};

use crate::proxy::nginx::{keys::REWRITTEN, locations::Location};

static VARIABLE: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"\$\{?([0-9A-Za-z_]+)\}?").ok());
const OF_QUERY: [&str; 4] = ["request_uri", "args", "query_string", "is_args"];
/// With these, the URI that is sent upstream is often not the one that was asked for.
const REWRITING: [&str; 3] = ["rewrite", "try_files", "ssi"];

/// Whether a text has one of these variables.
pub fn uses(text: &str, names: &[&str]) -> bool {
    VARIABLE
        .iter()
        .flat_map(|pattern| pattern.captures_iter(text))
        .any(|found| names.contains(&&found[1]))
}

/// The key with its query taken from the maps that leave the ignored parameters out.
pub fn without_params(key: &str) -> anyhow::Result<String> {
    ensure!(
        uses(key, &OF_QUERY[..3]),
        "its key {key} has no $request_uri and no $args to take parameters out of"
    );
    let stripped = |found: &Captures| match &found[1] {
        name if !OF_QUERY.contains(&name) => found[0].to_owned(),
        "query_string" => found[0].replace("query_string", "evictd_args"),
        name => found[0].replace(name, &format!("evictd_{name}")),
    };
    Ok(VARIABLE.as_ref().context("a pattern is wrong")?.replace_all(key, stripped).into())
}

/// The scheme and the host of a location's `proxy_pass`, and the URI after them.
pub fn upstream<'a>(location: &Location<'a>) -> anyhow::Result<(&'a str, &'a str)> {
    let target =
        location.conf.value_in(location.block, "proxy_pass").context("it has no proxy_pass")?;
    ensure!(!target.contains('$') && !target.contains("unix:"), "its proxy_pass is no plain URL");
    Ok(target.split_at(target.match_indices('/').nth(2).map_or(target.len(), |(at, _)| at)))
}

/// Its own key, or one that equals nginx's default.
pub fn spelled_out(location: &Location) -> anyhow::Result<String> {
    if let Some(key) = location.value("cache_key") {
        return Ok(key.into());
    }
    let Location { conf, block, .. } = *location;
    let advice = "so its default key cannot be written out; give it a proxy_cache_key first";
    let (site, uri) = upstream(location).context(advice)?;
    let own_path = block.and_then(|at| conf.directives[at].words.last());
    ensure!(
        uri.is_empty() || own_path.is_some_and(|path| path == uri),
        "its proxy_pass changes the URI, {advice}"
    );
    let around = conf.outward(block).flat_map(|block| conf.children(block));
    let mut names = around
        .filter(|(_, own)| own.words.get(1).is_none_or(|value| value != "off"))
        .map(|(_, own)| own.words[0].as_str());
    if let Some(name) = names.find(|name| REWRITING.contains(name)) {
        anyhow::bail!("`{name}` is in force, {advice}");
    }
    Ok(format!("{site}$request_uri${REWRITTEN}"))
}
