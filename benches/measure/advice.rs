//! `advise` against real proxies: what it predicts for its best changes, and what the origin then counts.

use std::{io::Write, time::Duration};

use serde_json::Value;

use super::{
    drive::{HASTE, PER_SECOND, hasten, together},
    support::{
        advised::{Logging, planted_paths, with_change},
        evictd,
        process::Process,
        proxy::Kind,
        service::Service,
        site,
    },
    *,
};

const KINDS: [Kind; 3] = [Kind::Squid, Kind::Nginx, Kind::Varnish];
const REQUESTS: usize = 30_000;

fn haste(kind: Kind) -> u32 {
    if kind == Kind::Varnish { 1 } else { HASTE }
}

fn drive(kind: Kind, mib: u64, lines: &str, is_steered: bool, paths: &[String]) -> Logging {
    let mut command = kind.command();
    // Only a proxy that evicts by itself waits for a timer.
    if haste(kind) > 1 && !is_steered {
        hasten(&mut command, kind);
    }
    let (logging, service) = (Logging::start(command, kind, mib, lines), Service::start(""));
    let _adapter = is_steered.then(|| {
        site::follow_guide(&logging.proxy, &service, false);
        logging.proxy.adapter(&service, "--capacity auto --shadows false")
    });
    let (mut client, start) = (logging.proxy.client(), Instant::now());
    for (n, path) in (0u32..).zip(paths) {
        assert_eq!(client(path.as_bytes(), "").unwrap(), 200);
        std::thread::sleep(
            (Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()),
        );
    }
    logging
}

/// How each proxy counts an object's space.
fn space_flags(kind: Kind, mib: u64) -> String {
    let counting =
        ["--block-size 4096", "--block-size 4096 --object-overhead 700", "--object-overhead 400"];
    format!("--capacity {mib}MiB {}", counting[kind as usize])
}

fn compare(name: &str, kind: Kind, mib: u64, paths: &[String]) {
    let before = drive(kind, mib, "", false, paths);
    let advice = before.analyse(&format!("advise {}", space_flags(kind, mib)));
    let best: Vec<&Value> = advice["changes"].as_array().unwrap().iter().take(3).collect();
    let counts = |own: &Logging| {
        [own.proxy.origin.fetches() as f64, own.proxy.origin.fetched_bytes() as f64]
    };
    let afters = together(&best, |change| {
        let mib = if change["kind"] == "capacity" { 2 * mib } else { mib };
        let name = change["kind"].as_str().unwrap();
        let paths: Vec<_> = paths.iter().map(|path| with_change(name, path)).collect();
        counts(&drive(kind, mib, change["lines"].as_str().unwrap(), name == "steer", &paths))
    });
    for (change, after) in best.iter().zip(afters) {
        let [fetches, bytes] = [0, 1].map(|at| 100.0 * (1.0 - after[at] / counts(&before)[at]));
        let predicted = |name: &str| 100.0 * change[name].as_f64().unwrap();
        println!(
            "| {name}, {kind:?} | `{}` | {:.1} | {fetches:.1} | {:.1} | {bytes:.1} |",
            change["kind"].as_str().unwrap(),
            predicted("fewer_fetches"),
            predicted("fewer_bytes")
        );
    }
}

pub fn against_proxies(trace: &str) {
    heading(
        "Percent fewer | Change | Fetches, predicted | At the origin | Bytes, predicted | At the origin",
    );
    let (paths, mib) = proxies::paths_and_store_mib(trace);
    for kind in KINDS.into_iter().filter(|kind| is_wanted(&format!("{kind:?}"))) {
        compare("Planted", kind, 40, &planted_paths(REQUESTS, 3000, 2 * haste(kind)));
        compare("Trace", kind, mib, &paths[..paths.len().min(2 * REQUESTS)]);
    }
}

/// nginx's log of an LRU cache, in which a tenth of the requests have a tracking parameter.
fn large_log(lines: u64) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut output = std::io::BufWriter::new(file.as_file());
    let mut cache = Cache::new(config("lru", lines * 200, Objective::Hits));
    for n in 0..lines {
        let (object, size) = skewed(n, lines / 5);
        let query = if n % 10 == 0 { format!("?zqk={n}") } else { String::new() };
        let url = format!("{}{query}", str::from_utf8(&url(object)).unwrap());
        let served = cache.record(&Event::access(url.as_bytes(), size), &mut Victims::discarded());
        let status = if served.decision == Decision::Hit { "HIT" } else { "MISS" };
        let time = jiff::Timestamp::from_second(1_700_000_000 + n as i64 / 100).unwrap();
        let time = time.strftime("%d/%b/%Y:%T +0000");
        writeln!(
            output,
            r#"192.0.2.1 - - [{time}] "GET {url} HTTP/1.1" 200 {size} "-" "Mozilla/5.0" {status}"#
        )
        .unwrap();
    }
    drop(output);
    file
}

pub fn cost(_: &str) {
    heading("Lines | Seconds | Peak, MiB");
    for lines in [1_000_000, 10_000_000] {
        let (log, mut peak_bytes) = (large_log(lines), 0);
        let took = seconds(|| {
            let mut process = Process::start(evictd("advise").arg(log.path()));
            while let Some(bytes) = process.peak_bytes() {
                peak_bytes = bytes;
                std::thread::sleep(Duration::from_millis(20));
            }
            assert!(process.ends().success() && process.log().contains("Leave zqk out"));
        });
        println!("| {lines} | {took:.1} | {:.0} |", peak_bytes as f64 / MIB);
    }
}
