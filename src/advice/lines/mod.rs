//! The lines that make a change in each proxy's configuration.

mod nginx;
mod squid;
mod varnish;

use super::setting::Setting;
use crate::trace::ProxyKind;

/// The changes to the cache key, which a proxy must be given as one.
#[derive(Default)]
struct KeyChanges<'a> {
    ignored: Vec<&'a str>,
    sorted_sets: &'a [Vec<String>],
}

fn escaped(name: &str) -> String {
    name.replace('.', r"\.")
}

fn mib(bytes: u64) -> u64 {
    bytes.div_ceil(1 << 20)
}

/// The lines for all of these settings at once.
pub fn lines(proxy: ProxyKind, settings: &[&Setting]) -> String {
    let for_keys = [squid::keys, nginx::keys, varnish::keys][proxy as usize];
    let for_others = [squid::other, nginx::other, varnish::other][proxy as usize];
    let (mut keys, mut parts) = (KeyChanges::default(), Vec::new());
    for setting in settings {
        match setting {
            Setting::IgnoreParams(names) => keys.ignored.extend(names.iter().map(String::as_str)),
            Setting::SortParams(sets) => keys.sorted_sets = sets,
            Setting::Steer => parts.push(format!(
                "# Install evictd and follow its guide for {}, which begins by only observing.",
                proxy.name()
            )),
            other => parts.push(for_others(other)),
        }
    }
    if !keys.ignored.is_empty() || !keys.sorted_sets.is_empty() {
        parts.insert(0, for_keys(&keys));
    }
    parts.join("\n")
}
