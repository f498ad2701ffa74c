//! Every figure in the docs. `cargo bench -- NAME [ARGUMENT]` prints one table.
//!
//! Times are only compared within one run, taking turns, and the best of several turns counts.

mod adapters;
mod advice;
mod calls;
mod capacity;
mod causes;
mod drive;
mod engine;
mod fleet_nginx;
mod fleets;
mod gain;
mod groups;
mod large;
mod lifetimes;
mod model;
mod outage;
mod papers;
mod proxies;
mod ratios;
mod reading;
mod service;
mod stores;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::{path::Path, time::Instant};

use evictd::internals::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const MIB: f64 = 1_048_576.0;

/// Name, argument, what it measures, and the function.
type Benchmark = (&'static str, &'static str, &'static str, fn(&str));

const BENCHMARKS: &[Benchmark] = &[
    (
        "ratios",
        "TRACES",
        "learned against the best of libCacheSim, for a folder of traces",
        ratios::against_peers,
    ),
    (
        "workloads",
        "",
        "learned on scans, loops, shifts and floods, and with the latency objective",
        ratios::on_workloads,
    ),
    ("urls", "LOG", "what learned gains from seeing URLs", ratios::from_urls),
    ("papers", "NASA_LOG", "the three papers' experiments", papers::run),
    ("curves", "TRACES", "the error of capacity curves", capacity::errors),
    ("shadows", "", "the time and memory that shadows cost", capacity::cost),
    ("causes", "", "what the causes of misses add to the work on an event", causes::cost),
    ("peer", "SHARED", "the engine's speed beside libCacheSim's", engine::against_peer),
    (
        "scaling",
        "",
        "each policy's time per event at 100,000 and 1,000,000 residents",
        engine::scaling,
    ),
    ("memory", "[POLICIES]", "memory and time at one and ten million residents", engine::memory),
    ("churn", "", "memory over 100 million events", engine::churn),
    (
        "service",
        "[OTHER_BUILDS]",
        "the service beside a server that does nothing",
        service::against_ceiling,
    ),
    (
        "isolation",
        "",
        "a tenant's latency while another syncs, and 10,000 caches",
        service::isolation,
    ),
    ("calls", "", "each command and page, at a usual size and at ten times that", calls::run),
    ("reading", "", "log lines read per second", reading::run),
    ("balanced", "TRACES", "the balanced objective against gdsf, lfuda and lru", ratios::balanced),
    ("groups", "TRACES", "what groups cost in misses and time", groups::run),
    ("fleets", "TRACES", "misses with sharing, over those without", fleets::ratios),
    ("fleet-cost", "", "the service's CPU and memory with 1 and 32 members", fleets::cost),
    ("fleet-memory", "[OTHER_BUILD]", "the memory of 32 members with shadows", fleets::memory),
    (
        "fleet-nginx",
        "TRACE",
        "four real nginx against simulate, and a warmed replacement",
        fleet_nginx::run,
    ),
    ("proxies", "TRACE", "real proxies with and without evictd, in the same store", proxies::run),
    (
        "gain",
        "TRACE",
        "the forecast and the reported gain, against twins of real proxies",
        gain::run,
    ),
    (
        "directory",
        "TRACES",
        "a directory under evictd, under cron and simulated",
        stores::directory,
    ),
    ("apache", "TRACES", "Apache under evictd and under htcacheclean", stores::apache),
    ("cleaning", "", "the CPU of evictd and of htcacheclean on a large store", stores::cleaning),
    ("outage", "", "what real proxies hold while the service is gone", outage::run),
    ("freshness", "", "what knowing of expiry gains through Squid", lifetimes::freshness),
    (
        "predictions",
        "",
        "simulate on real proxies' logs, against what they score",
        lifetimes::predictions,
    ),
    (
        "model",
        "[SEED]",
        "the model against the origin's count, for each feature of each proxy",
        model::against_origin,
    ),
    (
        "baseline",
        "[SEED]",
        "lru against real proxies, with no-store and short-lived replies",
        model::baseline,
    ),
    ("remedies", "[SEED]", "each kind of patch, on a real proxy", model::remedies),
    ("advice-cost", "", "advise's time and memory on long logs", advice::cost),
    (
        "large",
        "[OTHER_BUILD]",
        "the time and the memory to start beside a million files",
        large::run,
    ),
    ("busy", "", "the CPU of an adapter and the service beside a proxy under wrk", adapters::busy),
    // These two are run by the ones above, as processes of their own.
    ("one-cache", "POLICY/RESIDENTS", "one row of `memory`", engine::one_cache),
    ("ceiling", "PORT", "the server that does nothing", service::serve_nothing),
];

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let argument = arguments.get(1).map_or("", String::as_str);
    match BENCHMARKS
        .iter()
        .find(|benchmark| arguments.first().is_some_and(|name| name == benchmark.0))
    {
        Some((_, needs, _, run))
            if !argument.is_empty() || needs.is_empty() || needs.starts_with('[') =>
        {
            run(argument)
        }
        _ => BENCHMARKS.iter().for_each(|(name, needs, about, _)| {
            println!("cargo bench -- {:28} {about}", format!("{name} {needs}"))
        }),
    }
}

/// `EVICTD_BENCH_ONLY` picks rows by a part of their name.
fn is_wanted(row: &str) -> bool {
    row.contains(&std::env::var("EVICTD_BENCH_ONLY").unwrap_or_default())
}

/// Opens a Markdown table, whose columns are separated by ` | `.
fn heading(columns: &str) {
    println!("\n| {columns} |\n|{}", "---|".repeat(columns.split(" | ").count()));
}

fn logs(path: impl AsRef<Path>) -> Logs {
    Logs::new(vec![path.as_ref().into()], ReadOptions::default())
}

/// The `*.csv.gz` traces in a folder, by name.
fn traces(folder: &str) -> Vec<(String, Spool)> {
    let names = std::fs::read_dir(folder)
        .unwrap()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok());
    let mut names: Vec<String> =
        names.filter_map(|name| Some(name.strip_suffix(".csv.gz")?.into())).collect();
    names.sort();
    let spool = |name: &str| Spool::new(&mut logs(format!("{folder}/{name}.csv.gz"))).unwrap();
    names.into_iter().map(|name| (name.clone(), spool(&name))).collect()
}

fn config(policy: &str, capacity_bytes: u64, objective: Objective) -> Config {
    Config { objective: Some(objective), ..Config::new(capacity_bytes, policy.parse().unwrap()) }
}

/// Calls `each` for every access, until it returns false.
fn replay(spool: &Spool, each: &mut dyn FnMut(Event) -> bool) {
    Model::new(spool, Setup::stock(None)).read(each).unwrap();
}

fn score(spool: &Spool, config: Config) -> Counters {
    support::simulate(spool, &Job::new(config)).counters
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn geometric_mean(values: impl Iterator<Item = f64>) -> f64 {
    let logs: Vec<f64> = values.map(f64::ln).collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

/// The median, the 99th percentile and the largest.
fn quantiles(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    [50, 99, 100].map(|percent| samples[(samples.len() - 1) * percent / 100])
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// A URL of 60 bytes for each number.
fn url(number: u64) -> [u8; 60] {
    let mut url = *b"http://cdn.example.com/assets/images/00/0000000000000000.jpg";
    let mixed = number.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    for (at, digit) in (37..39).chain(40..56).enumerate() {
        url[digit] = b"0123456789abcdef"[(mixed >> (60 - at % 16 * 4)) as usize & 15];
    }
    url
}

/// The nth request of a skewed stream over `objects` objects of 1 to 16 KiB: its object and size.
fn skewed(n: u64, objects: u64) -> (u64, u64) {
    let mix = |n: u64| xxhash_rust::xxh3::xxh3_64(&n.to_le_bytes());
    let object = ((mix(n) as f64 / u64::MAX as f64).powi(3) * objects as f64) as u64;
    (object, size_of(object))
}

fn size_of(object: u64) -> u64 {
    1024 + (object.wrapping_mul(0xD6E8_FEB8_6659_FD93) >> 32) % (15 << 10)
}
