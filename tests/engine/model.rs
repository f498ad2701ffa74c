//! One model answers for `simulate`, `advise` and the gain, and takes each log's writer for a member.

use std::{fmt::Write, path::PathBuf};

use evictd::internals::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Run, evictd};

const CAPACITY: u64 = 8 << 20;

/// Stands for a proxy. It writes a log that has the cache's status.
struct Proxy {
    cache: Cache,
    log: String,
    misses: u64,
}

impl Proxy {
    fn new(policy: &str) -> Self {
        let cache = Cache::new(Config::new(CAPACITY, policy.parse().unwrap()));
        Self { cache, log: "time_ms,key,size,cache_status\n".into(), misses: 0 }
    }

    fn serve(&mut self, event: &Event) -> Served {
        let served = self.cache.record(event, &mut Victims::discarded());
        let is_hit = served.decision == Decision::Hit;
        self.misses += u64::from(!is_hit);
        self.log += &line(event, is_hit);
        served
    }
}

fn line(event: &Event, is_hit: bool) -> String {
    let status = if is_hit { "HIT" } else { "MISS" };
    format!("{},{},{},{status}\n", event.time_ms, event.key.escape_ascii(), event.size_bytes)
}

fn traffic(requests: u64, mut each: impl FnMut(Event)) {
    let mut serve = |event: Event| {
        each(Event { size_bytes: event.size_bytes.min(200_000), ..event });
        true
    };
    Workload { requests, objects: 8000, ..Workload::default() }.read(&mut serve).unwrap();
}

fn saved(logs: impl IntoIterator<Item = String>) -> (TempDir, Vec<PathBuf>) {
    let folder = tempfile::tempdir().unwrap();
    let save = |(number, log)| {
        let path = folder.path().join(format!("edge{number}.csv"));
        std::fs::write(&path, log).unwrap();
        path
    };
    let paths = logs.into_iter().enumerate().map(save).collect();
    (folder, paths)
}

fn run(command: &str, logs: &[PathBuf]) -> Value {
    evictd(&format!("{command} --capacity {CAPACITY}")).args(logs).json()
}

/// The share of an LRU's fetches that steering would save, over the time that the gain covers.
#[test]
fn simulate_advise_and_the_gain_give_one_answer() {
    let mut proxy = Proxy::new("lru");
    let observed =
        Config { eviction: Eviction::OnRequest, ..Config::new(CAPACITY, Choice::default()) };
    let mut shadows = Shadows::new(
        &observed,
        &ShadowConfig {
            policies: Vec::new(),
            max_requests_per_second: 1_000_000,
            ..ShadowConfig::default()
        },
    );
    let mut times = Vec::new();
    traffic(60_000, |event| {
        times.push(event.time_ms);
        let served = proxy.serve(&event);
        let outcome = if served.was_resident { Outcome::Hit } else { Outcome::Miss };
        shadows.observe(&Event { kind: Kind::Reported(outcome), ..event }, served, event.time_ms);
    });
    let Saving { since_ms, fetches: gain, .. } = shadows.gain(&proxy.cache).saving.unwrap();
    let warm_up = times.partition_point(|&time_ms| time_ms <= since_ms);
    let misses = proxy.log.lines().skip(1 + warm_up).filter(|line| line.ends_with("MISS")).count();
    let (_folder, log) = saved([proxy.log]);

    let rows = run(&format!("simulate --policy lru,learned --warm-up {warm_up}"), &log);
    let fetches = |policy: &str| {
        let row = rows.as_array().unwrap().iter().find(|row| row["policy"] == policy).unwrap();
        row["origin_fetches"].as_f64().unwrap()
    };
    let simulated = 1.0 - fetches("learned") / fetches("lru");
    let advice = run(&format!("advise --warm-up {warm_up}"), &log);
    let steer =
        advice["changes"].as_array().unwrap().iter().find(|change| change["kind"] == "steer");
    let advised = steer.unwrap()["fewer_fetches"].as_f64().unwrap();

    assert_eq!(fetches("lru"), misses as f64);
    assert_eq!(advice["simulated_fetches"], misses);
    assert!(simulated > 0.1 && (advised - simulated).abs() < 1e-9, "{advised} against {simulated}");
    // The shadow of the policy draws other random numbers.
    assert!((gain.value - simulated).abs() < 0.01, "{gain:?} against {simulated}");
}

#[test]
fn logs_that_overlap_in_time_are_members_with_a_store_each() {
    let mut edges = [Proxy::new("lru"), Proxy::new("lru"), Proxy::new("lru")];
    let mut turn = 0;
    traffic(30_000, |event| {
        edges[turn % 3].serve(&event);
        turn += 1;
    });
    let misses: u64 = edges.iter().map(|edge| edge.misses).sum();
    let (_folder, logs) = saved(edges.map(|edge| edge.log));
    let advice = run("advise", &logs);
    assert_eq!(advice["members"], 3);
    assert_eq!(advice["simulated_fetches"], misses);
    assert_eq!(run("simulate --policy lru", &logs)[0]["origin_fetches"], misses);
}

/// There are more of them than a process may have open by default on some systems.
#[test]
fn any_number_of_logs_of_one_store_give_what_one_log_gives() {
    for count in [2, 300] {
        let mut proxy = Proxy::new("lru");
        let mut logs = vec![proxy.log.clone(); count];
        let mut turn = 0;
        traffic(30_000, |event| {
            // Each request has a time of its own, so that there is one right order.
            let event = Event { time_ms: 1_700_000_000_000 + 10 * turn as u64, ..event };
            let is_hit = proxy.serve(&event).was_resident;
            write!(logs[turn % count], "{}", line(&event, is_hit)).unwrap();
            turn += 1;
        });
        let (_folder, logs) = saved(logs);
        let advice = run("advise", &logs);
        assert_eq!(advice["members"], 1);
        assert_eq!(advice["simulated_fetches"], proxy.misses);
    }
}

#[test]
fn each_proxys_recorded_log_is_read_and_reproduced() {
    for (proxy, bytes) in [("nginx", 18), ("squid", 897), ("varnish", 18)] {
        let advice = run("advise", &[format!("tests/fixtures/recorded/{proxy}.log").into()]);
        assert_eq!(advice["proxy"], proxy);
        let names = ["requests", "origin_fetches", "simulated_fetches", "origin_bytes"];
        assert_eq!(names.map(|name| advice[name].as_u64().unwrap()), [4, 3, 3, bytes], "{proxy}");
    }
}

#[test]
fn what_a_warm_up_has_stored_is_hit_after_it() {
    let lines = (0..2000).map(|n| format!("{},/a/{},1000\n", 1000 + n, n % 100));
    let (_folder, logs) = saved([format!("time_ms,key,size\n{}", lines.collect::<String>())]);
    assert_eq!(run("advise --warm-up 50%", &logs)["simulated_fetches"], 0);
}
