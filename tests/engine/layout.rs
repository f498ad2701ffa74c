//! The order of the modules, as `docs/architecture.md` gives it.

use std::path::Path;

use regex::Regex;

use crate::support::proxy::files;

/// A module may use only those before it.
const ORDER: [&str; 20] = [
    "base", "proto", "client", "net", "policy", "cache", "trace", "proxy", "model", "shadows",
    "misses", "advice", "tenants", "api", "web", "cluster", "server", "adapter", "host", "cli",
];
/// Those that run without an async runtime.
const SYNCHRONOUS: [&str; 11] = [
    "base", "policy", "cache", "trace", "proxy", "model", "shadows", "misses", "advice", "tenants",
    "api",
];

fn sources(module: &str) -> impl Iterator<Item = (String, String)> {
    files(&Path::new("src").join(module))
        .into_iter()
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
        .map(|path| (path.display().to_string(), std::fs::read_to_string(path).unwrap()))
}

/// The modules that a file names after `crate::`, as rustfmt lays imports out.
fn modules_used(source: &str) -> Vec<&str> {
    let single = Regex::new(r"crate::([a-z_]+)").unwrap();
    let list = Regex::new(r"(?s)crate::\{(.*?)\};").unwrap();
    let mut used: Vec<_> =
        single.captures_iter(source).map(|found| found.extract::<1>().1[0]).collect();
    for found in list.captures_iter(source) {
        let mut depth = 0;
        let is_outer_comma = |letter| {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            letter == ',' && depth == 0
        };
        let paths = found.extract::<1>().1[0].split(is_outer_comma);
        used.extend(paths.filter_map(|path| path.trim().split("::").next()));
    }
    used.retain(|module| !module.is_empty());
    used
}

#[test]
fn imports_are_found_in_each_form() {
    let source = "use crate::{a::{X, b::Y}, c};\nuse crate::d::Z;\nfn f() { crate::e::g() }";
    assert_eq!(modules_used(source), ["d", "e", "a", "c"]);
}

#[test]
fn a_module_uses_only_those_before_it() {
    let folders =
        std::fs::read_dir("src").unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir());
    assert_eq!(folders.count(), ORDER.len());
    for (place, module) in ORDER.iter().enumerate() {
        for (path, source) in sources(module) {
            for used in modules_used(&source) {
                assert!(ORDER[..=place].contains(&used), "{path} uses {used}");
            }
        }
    }
}

#[test]
fn the_engine_and_the_api_need_no_runtime_and_the_adapter_needs_no_server() {
    for (path, source) in SYNCHRONOUS.into_iter().flat_map(sources) {
        assert!(!source.contains("tokio"), "{path} uses tokio");
    }
    for (path, source) in sources("adapter") {
        assert!(!modules_used(&source).contains(&"server"), "{path} uses the server");
    }
}
