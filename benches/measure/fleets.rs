//! What caches gain by sharing, and what that costs the service.

use std::sync::Arc;

use rayon::prelude::*;

use super::{
    service::event,
    support::service::{self as api, Service},
    *,
};

const MEMBERS: usize = 8;
/// Each objective, with what is counted for it: requests are 0, and bytes 1.
const COLUMNS: [(Objective, &[usize]); 3] =
    [(Objective::Hits, &[0]), (Objective::Bytes, &[1]), (Objective::Balanced, &[0, 1])];
const HEADINGS: &str =
    "Misses with `hits` | Bytes with `bytes` | Misses with `balanced` | Bytes with `balanced`";

fn missed(counters: &Counters) -> [f64; 2] {
    [1.0 - counters.hit_ratio(), 1.0 - counters.byte_hit_ratio()]
}

fn show(ratios: impl IntoIterator<Item = f64>) -> String {
    ratios.into_iter().map(|ratio| format!("{ratio:.3}")).collect::<Vec<_>>().join(" | ")
}

fn summarize(name: &str, cells: &[Vec<f64>]) {
    let columns = || (0..cells[0].len()).map(|at| cells.iter().map(move |cell| cell[at]));
    println!("| {name}: geometric mean | | {} |", show(columns().map(geometric_mean)));
    println!("| {name}: worst | | {} |", show(columns().map(|column| column.fold(0.0, f64::max))));
}

/// One ratio for each column. Behind a random balancer, two more give what caches of infinite size score.
fn behind(balancer: Balancer, spool: &Spool, percent: u64) -> Vec<f64> {
    let run = |policy, objective, shares_demand| {
        let config = config(policy, spool.summary().distinct_bytes * percent / 100, objective);
        let fleet = Some(Fleet { members: MEMBERS, balancer });
        missed(
            &support::simulate(spool, &Job { fleet, shares_demand, ..Job::new(config) }).counters,
        )
    };
    let (mut ratios, mut bounds) = (Vec::new(), Vec::new());
    for (objective, units) in COLUMNS {
        let [shared, alone] = [true, false].map(|shares| run("learned", objective, shares));
        ratios.extend(units.iter().map(|&unit| shared[unit] / alone[unit]));
        if let (Balancer::Random, &[unit]) = (balancer, units) {
            bounds.push(run("infinite", objective, false)[unit] / alone[unit]);
        }
    }
    [ratios, bounds].concat()
}

/// A member for each trace, all spread over the same time. A row for each.
fn with_own_audiences(traces: &mut [(String, Spool)], percent: u64) -> Vec<Vec<f64>> {
    let (mut requests, mut capacities) = (Vec::new(), Vec::new());
    for (member, (name, spool)) in traces.iter_mut().enumerate() {
        let (count, mut positions) = (spool.summary().requests as f64, 0..);
        capacities.push(spool.summary().distinct_bytes * percent / 100);
        let mut collect = |event: Event| {
            let when = f64::from(positions.next().unwrap()) / count;
            requests.push((when, member, [name.as_bytes(), event.key].concat(), event.size_bytes));
            true
        };
        replay(spool, &mut collect);
    }
    requests.sort_by(|a, b| a.0.total_cmp(&b.0));
    let run = |objective, shares| -> Vec<[f64; 2]> {
        let demand = Arc::new(Demand::new(objective, 0));
        let mut members: Vec<_> = capacities
            .iter()
            .map(|&bytes| Cache::new(config("learned", bytes, objective)))
            .collect();
        if shares {
            (0..)
                .zip(&mut members)
                .for_each(|(n, member)| member.join_fleet(demand.clone(), &format!("{n}")));
        }
        for (_, member, key, size_bytes) in &requests {
            members[*member].record(&Event::access(key, *size_bytes), &mut Victims::discarded());
        }
        members.iter().map(|member| missed(&member.stats().lifetime)).collect()
    };
    let mut rows = vec![Vec::new(); capacities.len()];
    for (objective, units) in COLUMNS {
        let (shared, alone) = rayon::join(|| run(objective, true), || run(objective, false));
        for (member, row) in rows.iter_mut().enumerate() {
            row.extend(units.iter().map(|&unit| shared[member][unit] / alone[member][unit]));
        }
    }
    rows
}

pub fn ratios(folder: &str) {
    let mut traces = traces(folder);
    let cells: Vec<_> = traces.iter().flat_map(|trace| [(trace, 1), (trace, 10)]).collect();
    let [random, hash] = [Balancer::Random, Balancer::Hash].map(|balancer| {
        let each = cells.par_iter().with_max_len(1);
        each.map(|&((_, spool), percent)| behind(balancer, spool, percent)).collect::<Vec<_>>()
    });
    heading(&format!("Trace | Size | {HEADINGS} | Misses, if infinite | Bytes, if infinite"));
    for (((name, _), percent), ratios) in cells.iter().zip(&random) {
        println!("| {name} | {percent}% | {} |", show(ratios.iter().copied()));
    }
    summarize("Random", &random);
    heading(&format!("Traffic | | {HEADINGS}"));
    summarize("Hashed by key", &hash);
    summarize(
        "A trace for each",
        &[1, 10].map(|percent| with_own_audiences(&mut traces, percent)).concat(),
    );
}

/// Each member has this, which is a hundredth of the objects.
const CAPACITY: u64 = 85 << 20;
const BATCH: u64 = 512;
const BATCHES_PER_TURN: u64 = 4096;

/// The milliseconds that one event takes at a cache, while another is sent large batches without a pause.
fn beside_a_flood(fleet: &str) -> [f64; 3] {
    let service = Service::start("");
    let config =
        evictd::proto::CacheConfig { fleet: fleet.into(), ..api::config("learned", CAPACITY) };
    let flooded = service.create("flooded", config.clone());
    let own_connection = api::connect(evictd::client::Client::builder(service.url()));
    let quiet = api::Cache::new(&own_connection, api::TENANT, "quiet");
    quiet.put(config).unwrap();
    std::thread::scope(|scope| {
        let batch = |at: u64| drop(flooded.record((at << 14..(at + 1) << 14).map(event)).unwrap());
        let flood = scope.spawn(move || (0..256).for_each(batch));
        let probe = |n| {
            std::thread::sleep(std::time::Duration::from_millis(1));
            1e3 * seconds(|| drop(quiet.record([event(n)]).unwrap()))
        };
        quantiles((1 << 40..).take_while(|_| !flood.is_finished()).map(probe).collect())
    })
}

/// The memory of 32 members with shadows, in this build and in another, after the same traffic.
pub fn memory(other_build: &str) {
    heading("Build | Process, MiB | Tracked, MiB | CPU, ns/event");
    for build in [support::EVICTD, other_build].into_iter().filter(|build| !build.is_empty()) {
        let arguments = "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0";
        let service = Service::run(std::process::Command::new(build).args(arguments.split(' ')));
        let config =
            evictd::proto::CacheConfig { fleet: "edge".into(), ..api::config("learned", CAPACITY) };
        let caches: Vec<_> =
            (0..32).map(|n| service.create(&format!("c{n}"), config.clone())).collect();
        for (at, cache) in (0..4 * BATCHES_PER_TURN).zip(caches.iter().cycle()) {
            cache.record((at * BATCH..(at + 1) * BATCH).map(event)).unwrap();
        }
        println!(
            "| {build} | {:.0} | {:.0} | {:.0} |",
            service.process.resident_bytes() as f64 / MIB,
            service.metric("evictd_server_tracked_memory_bytes", "").unwrap() / MIB,
            service.process.cpu_seconds() * 1e9 / (4 * BATCHES_PER_TURN * BATCH) as f64,
        );
    }
}

pub fn cost(_: &str) {
    heading("Beside a flooded cache | Median, ms | p99 | Longest");
    for (name, fleet) in [("In its fleet", "edge"), ("In no fleet", "")] {
        println!("| {name} | {} |", show(beside_a_flood(fleet)));
    }
    heading("Caches | Shadows | CPU, ns/event | Over one member's | Process, MiB | Tracked, MiB");
    for has_shadows in [false, true] {
        let subjects =
            [("One member", 1, "edge"), ("32 members", 32, "edge"), ("32 in no fleet", 32, "")];
        let subjects = subjects.map(|(name, count, fleet)| {
            let (service, config) =
                (Service::start(""), if has_shadows { api::config } else { api::unshadowed });
            let config =
                evictd::proto::CacheConfig { fleet: fleet.into(), ..config("learned", CAPACITY) };
            let caches: Vec<_> =
                (0..count).map(|n| service.create(&format!("c{n}"), config.clone())).collect();
            (name, service, caches)
        });
        let mut best = [f64::MAX; 3];
        for turn in 0..4 {
            for (best, (_, service, caches)) in best.iter_mut().zip(&subjects) {
                let before = service.process.cpu_seconds();
                for (at, cache) in (turn * BATCHES_PER_TURN..(turn + 1) * BATCHES_PER_TURN)
                    .zip(caches.iter().cycle())
                {
                    cache.record((at * BATCH..(at + 1) * BATCH).map(event)).unwrap();
                }
                let spent = service.process.cpu_seconds() - before;
                *best = best.min(spent * 1e9 / (BATCHES_PER_TURN * BATCH) as f64);
            }
        }
        for (each, (name, service, _)) in best.iter().zip(&subjects) {
            println!(
                "| {name} | {} | {each:.0} | {:.2} | {:.0} | {:.0} |",
                if has_shadows { "On" } else { "Off" },
                each / best[0],
                service.process.resident_bytes() as f64 / MIB,
                service.metric("evictd_server_tracked_memory_bytes", "").unwrap() / MIB,
            );
        }
    }
}
