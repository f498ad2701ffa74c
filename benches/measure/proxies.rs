//! Real proxies with and without evictd, in the same store, on the first 100,000 requests of a trace.
//!
//! Misses are counted at the origin. `EVICTD_BENCH_ONLY` picks rows by a part of their name, and
//! `EVICTD_BENCH_RUNS` sets how many runs make each.

use super::{
    drive::{Driven, Evicting::*, Layout, Setup, together},
    support::proxy::Kind,
    *,
};

const REQUESTS: usize = 100_000;
/// As many paced proxies as two cores keep up with.
const RUNS_AT_ONCE: usize = 4;

pub fn body_bytes(path: &str) -> u64 {
    path.split('/').nth(1).unwrap().parse().unwrap()
}

/// What the simulator misses at the size that the adapter held, with each object charged as the proxy charged it.
fn simulated(driven: &Driven, objective: &str, paths: &[String]) -> [f64; 2] {
    let cache = driven.service.cache("proxy");
    let mut simulated = Cache::new(Config {
        block_bytes: cache.info().unwrap().config.unwrap().block_size_bytes,
        overhead_bytes: overhead_bytes(&cache, &driven.proxy),
        ..config("learned", driven.mean_budget_bytes as u64, objective.parse().unwrap())
    });
    for path in paths {
        simulated.record(
            &Event::access(&driven.proxy.key(path.as_bytes()), body_bytes(path)),
            &mut Victims::discarded(),
        );
    }
    let Counters { requests, hits, requested_bytes, hit_bytes, .. } = simulated.stats().lifetime;
    [(requests - hits) as f64, (requested_bytes - hit_bytes) as f64]
}

/// The median of what the proxy stores beside each body.
pub fn overhead_bytes(cache: &support::service::Cache, proxy: &support::proxy::Proxy) -> u64 {
    let site = proxy.key(b"").len();
    let overhead = |(key, size): (bytes::Bytes, u64)| {
        size as f64 - body_bytes(str::from_utf8(&key[site..]).unwrap()) as f64
    };
    quantiles(cache.residents().unwrap().into_iter().map(overhead).collect())[0] as u64
}

fn row(setup: &Setup, paths: &[String], runs: usize) -> String {
    let runs = together(&vec![setup; runs], |setup| setup.drive(setup.start(), paths));
    let of = |figure: &dyn Fn(&Driven) -> f64| mean(runs.iter().map(figure));
    let misses = runs.iter().map(|run| run.proxy.origin.fetches());
    let real = [
        of(&|run| run.proxy.origin.fetches() as f64),
        of(&|run| run.proxy.origin.fetched_bytes() as f64),
    ];
    let against_simulated = match setup.evicting {
        Alone(_) => " | | ".into(),
        Steered(_) if setup.layout == Layout::TwoWorkers => {
            format!(" | | {:.0}", of(&|run| run.proxy_evictions))
        }
        Steered(objective) => {
            let simulated: Vec<_> =
                runs.iter().map(|run| simulated(run, objective, paths)).collect();
            let [misses, bytes] =
                [0, 1].map(|at| real[at] / mean(simulated.iter().map(|both| both[at])));
            format!("{misses:.3} | {bytes:.3} | {:.0}", of(&|run| run.proxy_evictions))
        }
    };
    format!(
        "| {} | {:.1} | {:.0} | {} | {:.0} | {against_simulated} | {:.0} |",
        setup.name(),
        of(&|run| run.mean_held_bytes) / MIB,
        real[0],
        misses.clone().max().unwrap() - misses.min().unwrap(),
        real[1] / MIB,
        of(&|run| run.failed_requests),
    )
}

/// The store is a tenth of the trace's distinct bytes.
pub fn paths_and_store_mib(trace: &str) -> (Vec<String>, u64) {
    let (spool, mut paths) = (Spool::new(&mut logs(trace)).unwrap(), Vec::new());
    let mut collect = |event: Event| {
        paths.push(format!("/{}/{}", event.size_bytes, event.key.escape_ascii()));
        paths.len() < REQUESTS
    };
    replay(&spool, &mut collect);
    (paths, (spool.summary().distinct_bytes / 10).div_ceil(1 << 20))
}

pub fn run(trace: &str) {
    let (paths, store_mib) = paths_and_store_mib(trace);
    let squid = [
        Alone("lru"),
        Alone("heap GDSF"),
        Alone("heap LFUDA"),
        Steered("hits"),
        Steered("bytes"),
        Steered("balanced"),
    ];
    let pairs = [
        (Kind::Squid, Layout::TwoWorkers),
        (Kind::Squid, Layout::Rock(16 << 10)),
        (Kind::Squid, Layout::Rock(4 << 10)),
        (Kind::Nginx, Layout::Printed),
        (Kind::Varnish, Layout::Printed),
    ];
    let pairs = pairs.map(|(kind, layout)| {
        [Alone("lru"), Steered("balanced")].map(|evicting| (kind, layout, evicting))
    });
    let rows = squid.map(|evicting| (Kind::Squid, Layout::Printed, evicting)).into_iter();
    let rows = rows.chain(pairs.into_iter().flatten()).chain([(
        Kind::Nginx,
        Layout::PurgeModule,
        Steered("balanced"),
    )]);
    let runs = std::env::var("EVICTD_BENCH_RUNS").map_or(3, |runs| runs.parse().unwrap());
    heading(&format!(
        "In {store_mib} MiB | Held, MiB | Misses | Spread | Missed MiB | Misses over `simulate`'s | Bytes over `simulate`'s | Evicted by the proxy | Failed"
    ));
    let setups: Vec<_> = rows
        .map(|(kind, layout, evicting)| Setup { kind, layout, evicting, store_mib, lines: "" })
        .filter(|setup| is_wanted(&setup.name()))
        .collect();
    for setups in setups.chunks((RUNS_AT_ONCE / runs).max(1)) {
        println!("{}", together(setups, |setup| row(setup, &paths, runs)).join("\n"));
    }
}
