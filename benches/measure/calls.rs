//! The time that each command and page takes, at a usual size and at ten times that.
//!
//! Each RPC is timed through the command that makes it, so a time includes the start of a process.

use std::process::Command;

use evictd::proto::CacheConfig;

use super::{
    support::{
        Run, evictd, http,
        service::{self as api, Service, TENANT},
    },
    *,
};

const RESIDENTS: u64 = 100_000;
const CACHES: u64 = 100;
const MEMBERS: u64 = 3;
const LINES: u64 = 100_000;

/// A name, and the seconds that it took.
type Times = Vec<(String, f64)>;

fn best_of(turns: usize, mut work: impl FnMut()) -> f64 {
    (0..turns).map(|_| seconds(&mut work)).fold(f64::MAX, f64::min)
}

fn time(turns: usize, mut command: Command) -> f64 {
    best_of(turns, || drop(command.succeeds()))
}

/// One large cache, a fleet and many small caches, all of which have had traffic.
fn filled_service(scale: u64, times: &mut Times) -> Service {
    let service = Service::start("");
    let residents = scale * RESIDENTS;
    let object = |n: u64| api::object(url(n), super::size_of(n));
    let capacity_bytes = (0..residents).map(super::size_of).sum();
    let large = service.create("default", api::config("learned", capacity_bytes));
    let parts =
        || (0..residents / 1000).map(move |at| (at * 1000..(at + 1) * 1000).map(object).collect());
    times.push(("Sync, of new objects".into(), seconds(|| _ = large.sync(parts()).unwrap())));
    times.push(("Sync, of known ones".into(), seconds(|| _ = large.sync(parts()).unwrap())));
    let traffic = |count: u64, objects: u64| -> Vec<_> {
        let access = |(object, size)| api::access(url(object), size);
        (0..count).map(|n| access(skewed(n, objects))).collect()
    };
    let events = traffic(residents, 4 * residents);
    times.push(("Record, once for each resident".into(), seconds(|| large.record_all(&events))));
    let member = CacheConfig { fleet: "edge".into(), ..api::config("learned", 20 << 20) };
    for n in 0..scale * MEMBERS {
        service.create(&format!("member{n}"), member.clone()).record_all(&traffic(10_000, 20_000));
    }
    for n in 0..scale * CACHES {
        service
            .create(&format!("small{n}"), api::config("learned", 1 << 20))
            .record_all(&traffic(100, 1000));
    }
    service
}

fn of_service(scale: u64) -> Times {
    let mut times = Times::new();
    let service = filled_service(scale, &mut times);
    let held = String::from_utf8(url(1).into()).unwrap();
    let queries = [
        "list",
        "get",
        "stats",
        "groups",
        "capacity",
        "misses",
        "curve",
        "compare",
        &format!("explain {held}"),
        "explain https://other.example/none",
        "hottest --count 100",
        "hottest --count 0",
        "hottest --fleet edge",
        "stats --fleet edge",
        "evict --dry-run --bytes 1MiB",
        "evict --dry-run --key-prefix https://other.example/",
        "evict --bytes 1MiB",
    ];
    for query in queries {
        let name = format!("cache {}", query.replace(&held, "HELD"));
        times.push((name, time(2, service.cli(&format!("cache {query}")))));
    }
    let of_tenant = format!("/?tenant={TENANT}");
    for page in
        ["/metrics", "/", &format!("{of_tenant}&cache=default"), &format!("{of_tenant}&fleet=edge")]
    {
        let get = || assert_eq!(http::get(service.metrics_port, page).unwrap().0, 200);
        times.push((format!("GET {page}"), best_of(2, get)));
    }
    for change in ["put --high-watermark 99", "put --policy lru", "delete"] {
        times.push((format!("cache {change}"), time(1, service.cli(&format!("cache {change}")))));
    }
    times
}

fn of_logs(scale: u64) -> Times {
    let log = advice::large_log(scale * LINES);
    let service = Service::start("");
    let commands = [
        "advise",
        "simulate",
        "simulate --policy lru",
        "replay --capacity 100MiB",
        "train --classifier nb",
        "train --classifier c45",
    ];
    let on_log = |arguments: &str| {
        let mut command = service.cli(arguments);
        command.arg(log.path());
        (arguments.to_owned(), time(1, command))
    };
    let mut times: Times = commands.map(on_log).into();
    times.push((
        "generate".into(),
        time(1, evictd(&format!("generate --requests {}", scale * LINES))),
    ));
    times.push(("policies".into(), time(2, evictd("policies"))));
    times
}

pub fn run(_: &str) {
    heading("Call | Usual, ms | At ten times the size | Ratio");
    type Part = (&'static str, fn(u64) -> Times);
    let parts: [Part; 2] = [("service", of_service), ("logs", of_logs)];
    for (_, measure) in parts.into_iter().filter(|part| is_wanted(part.0)) {
        for ((name, usual), (_, large)) in measure(1).into_iter().zip(measure(10)) {
            println!(
                "| `{name}` | {:.0} | {:.0} | {:.1} |",
                1e3 * usual,
                1e3 * large,
                large / usual
            );
        }
    }
}
