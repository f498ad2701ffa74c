//! Real proxies on a workload in which some replies may not be kept, and some not for long.

use super::{
    drive::{Evicting::*, HASTE, Setup, together},
    support::{Run, advised::start_varnishncsa, evictd, proxy::Kind},
    *,
};

const STORE_MIB: u64 = 20;
const BRIEF_SECONDS: u32 = 3;

/// Each object takes one of `kinds`, which are words that the origin understands.
pub fn paths(kinds: &[&str]) -> Vec<String> {
    let mut paths = Vec::new();
    let mut collect = |event: Event| {
        let object = xxhash_rust::xxh3::xxh3_64(event.key);
        paths.push(format!(
            "/{}/{object:x}.{}",
            2 * size_of(object),
            kinds[object as usize % kinds.len()]
        ));
        true
    };
    Workload { requests: 50_000, objects: 10_000, ..Workload::default() }
        .read(&mut collect)
        .unwrap();
    paths
}

/// A third of the objects are short-lived, and have no validator.
pub fn freshness(_: &str) {
    let paths = paths(&["lasting", "lasting", &format!("bare-for{BRIEF_SECONDS}s")]);
    // The adapter ignores expiry wherever some rule overrides it. This rule matches nothing.
    let ways = [("Unknown", "refresh_pattern ^nothing$ 0 0% 0 override-expire"), ("Known", "")];
    heading("Freshness | Misses | Missed MiB");
    for (name, lines) in ways {
        let setup = Setup {
            layout: drive::Layout::Printed,
            kind: Kind::Squid,
            evicting: Steered("hits"),
            store_mib: STORE_MIB,
            lines,
        };
        let runs = together(&[setup; 3], |setup| setup.drive(setup.start(), &paths));
        let misses = mean(runs.iter().map(|run| run.proxy.origin.fetches() as f64));
        let bytes = mean(runs.iter().map(|run| run.proxy.origin.fetched_bytes() as f64));
        println!("| {name} | {misses:.0} | {:.0} |", bytes / MIB);
    }
}

/// Runs the proxy, and gives `simulate` its usual log with the cache status. Returns the rows for `lru` and `learned`.
fn logged(kind: Kind, is_steered: bool) -> serde_json::Value {
    let lines = [
        "access_log stdio:@DIR@/usual.log squid",
        r#"log_format usual '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent" $upstream_cache_status';
           access_log @DIR@/usual.log usual;"#,
        "sub vcl_backend_response { set beresp.grace = 0s; }",
    ];
    let evicting = if is_steered { Steered("hits") } else { Alone("lru") };
    let setup = Setup {
        layout: drive::Layout::Printed,
        kind,
        evicting,
        store_mib: STORE_MIB,
        lines: lines[kind as usize],
    };
    let seconds = BRIEF_SECONDS * if setup.is_hastened() { HASTE } else { 1 };
    let paths = paths(&[
        "lasting",
        "lasting",
        "lasting",
        "private",
        &format!("bare-postdated-for{seconds}s"),
    ]);
    let proxy = setup.start();
    let log = proxy.folder.path().join("usual.log");
    let mut logger = (kind == Kind::Varnish).then(|| start_varnishncsa(&proxy));
    let driven = setup.drive(proxy, &paths);
    logger.iter_mut().for_each(|logger| _ = logger.terminate());
    let block = if kind == Kind::Varnish { 0 } else { 4096 };
    let flags = format!(
        "--policy lru,learned --keep-expired --capacity {:.0} --block-size {block}",
        driven.mean_held_bytes
    );
    evictd(&format!("simulate {} {flags}", log.display())).json()
}

/// A fifth of the objects are `no-store`, and a fifth short-lived.
pub fn predictions(_: &str) {
    heading(
        "Proxy | Alone, it scored | `simulate --policy lru` | Gain predicted, points | Gain when steered",
    );
    for kind in [Kind::Squid, Kind::Nginx, Kind::Varnish] {
        let runs = together(&[false, true], |&is_steered| logged(kind, is_steered));
        let percent =
            |run: usize, row: usize, name: &str| 100.0 * runs[run][row][name].as_f64().unwrap();
        let (alone, lru) = (percent(0, 0, "logged_hit_ratio"), percent(0, 0, "hit_ratio"));
        let (predicted, real) =
            (percent(0, 1, "hit_ratio") - lru, percent(1, 0, "logged_hit_ratio") - alone);
        println!("| {kind:?} | {alone:.1}% | {lru:.1}% | {predicted:.1} | {real:.1} |");
    }
}
