//! A VCL file and varnishd's flags, as the parameters of a cache.
//!
//! VCL is a program, and only its usual statements are understood: those that set `grace` and `keep`,
//! and those that rewrite `req.url`. Their conditions are taken to hold.

use std::{path::Path, sync::Arc};

use regex::bytes::Regex;

use super::{
    running::running_with,
    tokens::{Tokens, pattern, unquoted},
};
use crate::{
    policy::Url,
    proxy::{
        key_rules::{KeyParts, KeyRules},
        setup::{Lock, Ranges, Routes, Setup},
    },
    trace::ProxyKind,
};

/// The headers and the structures that are stored with a usual object.
const OVERHEAD_BYTES: u64 = 400;

enum Rewrite {
    SortParams,
    /// A `limit` of 0 replaces every match.
    Replace {
        pattern: Regex,
        with: String,
        limit: usize,
    },
}

struct Rewrites(Vec<Rewrite>);

impl Routes for Rewrites {
    fn route(&self, url: &[u8], key: &mut Vec<u8>) -> u16 {
        let (site, target) = url.split_at(Url::site_of(KeyParts::of(url).path).len());
        let mut target = target.to_vec();
        for rewrite in &self.0 {
            let before = std::mem::take(&mut target);
            match rewrite {
                Rewrite::SortParams => {
                    KeyRules { sorts_params: true, ..KeyRules::default() }
                        .rewrite(&before, &mut target);
                }
                Rewrite::Replace { pattern, with, limit } => {
                    target = pattern.replacen(&before, *limit, with.as_bytes()).into();
                }
            }
        }
        key.extend(site.iter().chain(&target));
        0
    }
}

/// A number and its unit, such as `1.5h` or `256M`.
fn amount(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(own, _)| own.eq_ignore_ascii_case(unit))?;
    Some((number.parse::<f64>().ok()? * *factor as f64) as u64)
}

fn duration_ms(text: &str) -> Option<u64> {
    const DAY: u64 = 86_400_000;
    let short = [("ms", 1), ("", 1000), ("s", 1000), ("m", 60_000), ("h", 3_600_000)];
    amount(text, &short).or_else(|| amount(text, &[("d", DAY), ("w", 7 * DAY), ("y", 365 * DAY)]))
}

/// The size of the stores in varnishd's `-s` flags, apart from the transient one.
fn storage_bytes<'a>(stores: impl Iterator<Item = &'a str>) -> Option<u64> {
    let units = [("", 1), ("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30), ("t", 1 << 40)];
    let size = |store: &str| {
        store.split(',').skip(1).find_map(|word| amount(word.trim_end_matches(['b', 'B']), &units))
    };
    stores
        .filter(|store| !store.starts_with("Transient="))
        .filter_map(size)
        .reduce(u64::saturating_add)
}

fn replacement(function: &str, text: &str, with: &str) -> Option<Rewrite> {
    let mut with = unquoted(with).replace('$', "$$");
    for group in 0..10 {
        with = with.replace(&format!("\\{group}"), &format!("${{{group}}}"));
    }
    let limit = usize::from(function == "regsub");
    Some(Rewrite::Replace { pattern: pattern(unquoted(text)).ok()?, with, limit })
}

pub fn setup(vcl: &Path) -> anyhow::Result<Setup> {
    let mut setup = Setup {
        is_configured: true,
        overhead_bytes: OVERHEAD_BYTES,
        ..Setup::stock(Some(ProxyKind::Varnish))
    };
    let (mut grace_ms, mut keep_ms) = (None, None);
    if let Some(varnishd) = running_with(vcl).find(|own| own.is_trusted(std::iter::empty())) {
        let parameter = |name: &str| {
            duration_ms(varnishd.values_of("-p").find_map(|own| own.strip_prefix(name))?)
        };
        setup.capacity_bytes = storage_bytes(varnishd.values_of("-s"));
        grace_ms = parameter("default_grace=");
        keep_ms = parameter("default_keep=");
    }

    let tokens = Tokens::read(vcl)?.all;
    let tokens: Vec<&str> = tokens.iter().map(String::as_str).collect();
    let mut rewrites = Vec::new();
    for statement in tokens.split(|token| [";", "{", "}"].contains(token)) {
        match *statement {
            ["set", "beresp.grace", "=", ref time @ ..] => grace_ms = duration_ms(&time.concat()),
            ["set", "beresp.keep", "=", ref time @ ..] => keep_ms = duration_ms(&time.concat()),
            ["set", "req.url", "=", "std.querysort", "(", "req.url", ")"] => {
                rewrites.push(Rewrite::SortParams);
            }
            [
                "set",
                "req.url",
                "=",
                function @ ("regsub" | "regsuball"),
                "(",
                "req.url",
                ",",
                text,
                ",",
                with,
                ")",
            ] => {
                rewrites.extend(replacement(function, text, with));
            }
            _ => {}
        }
    }

    setup.keeps_expired = keep_ms > Some(0);
    setup.routes = (!rewrites.is_empty()).then(|| Arc::new(Rewrites(rewrites)) as _);
    let rule = &mut setup.rules[0];
    rule.grace_ms = grace_ms.unwrap_or(rule.grace_ms);
    rule.ranges = Some(Ranges::Whole);
    rule.lock = Lock::All;
    Ok(setup)
}

#[test]
fn the_stores_add_up_without_the_transient_one() {
    let stores = ["malloc,256m", "b=file,/var/b.bin,1.5GB", "Transient=malloc,1g"];
    assert_eq!(storage_bytes(stores.into_iter()), Some(1792 << 20));
}
