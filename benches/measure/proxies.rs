//! Real proxies with and without evictd, on the first 100,000 requests of a trace.
//!
//! Misses are counted at the origin, and the space held is sampled from the proxy itself. Requests
//! are paced, since Squid's own eviction runs once a second and would fall behind.
//! `EVICTD_BENCH_TABLE` picks tables by a part of their title.

use std::time::Duration;

use super::{
    support::{
        proxy::{Kind, Proxy},
        service::Service,
    },
    *,
};

const REQUESTS: usize = 100_000;
const PER_SECOND: u32 = 1000;
const EQUAL_BYTES: &str = "At equal bytes held";
const MIB: f64 = 1_048_576.0;

#[derive(Clone, Copy)]
struct Run {
    kind: Kind,
    /// evictd's objective, or else Squid's own policy.
    steering: Result<&'static str, &'static str>,
    /// evictd's budget, or the level that the proxy evicts at by itself.
    budget: u64,
    /// Squid's `cache_dir`, if not as `--print-config` has it.
    store_mib: Option<u64>,
}

impl Run {
    fn edit(&self, config: String) -> String {
        let low = |store_mib: u64| (100 * self.budget).div_ceil(store_mib << 20).min(95);
        let edit = |line: &str| match (
            line.split(' ').collect::<Vec<_>>().as_slice(),
            self.steering,
            self.store_mib,
        ) {
            (["cache_replacement_policy", ..], Err(own), _) => {
                format!("cache_replacement_policy {own}")
            }
            (["cache_dir", kind, path, ..], _, Some(mib)) => {
                format!("cache_dir {kind} {path} {mib} 16 256")
            }
            (["cache_swap_low", _], Err(_), Some(mib)) => format!("cache_swap_low {}", low(mib)),
            // The nearer the marks, the more Squid evicts at a time, and the less it lags.
            (["cache_swap_high", _], Err(_), Some(mib)) if low(mib) < 95 => {
                format!("cache_swap_high {}", low(mib) + 1)
            }
            (["proxy_cache_path", ..], Err(_), _) => {
                line.replace("min_free=1g", &format!("max_size={} manager_sleep=10ms", self.budget))
            }
            (["#", "", "", "-s", _, rest @ ..], Err(_), _) => {
                format!("#   -s s0=malloc,{} {} -p nuke_limit=10000", self.budget, rest.join(" "))
            }
            _ => line.into(),
        };
        config.lines().map(edit).collect::<Vec<_>>().join("\n") + "\n"
    }

    /// Between its evictions Squid runs over its mark. So for equal bytes held, a short run finds by how
    /// much, and the mark is lowered to match.
    fn calibrated(self, paths: &[String]) -> Self {
        let (held_mib, _) = self.measure(&paths[..paths.len() / 4]);
        Self { budget: (2.0 * self.budget as f64 - held_mib * MIB) as u64, ..self }
    }

    /// Returns the mean MiB held, and the table's row.
    fn measure(&self, paths: &[String]) -> (f64, String) {
        let (proxy, service) = (
            Proxy::start(self.kind, self.budget, |config| self.edit(config)).unwrap(),
            Service::start(""),
        );
        let _adapter = self.steering.map(|objective| {
            proxy.adapter(&service, &format!("--objective {objective} --shadows false"))
        });
        let (mut client, mut held, start) = (proxy.client(), Vec::new(), Instant::now());
        for (n, path) in (0u32..).zip(paths) {
            assert_eq!(client(path.as_bytes(), "").unwrap(), 200);
            if n.is_multiple_of(20) {
                std::thread::sleep(
                    (Duration::from_secs(1) * n / PER_SECOND).saturating_sub(start.elapsed()),
                );
            }
            // An odd period, so as not to fall in step with Squid's once-a-second eviction.
            if n > 10_000 && n.is_multiple_of(1370) {
                held.push(proxy.stored_bytes() as f64 / MIB);
            }
        }
        let name = self
            .steering
            .map_or_else(|own| format!("alone, {own}"), |objective| format!("evictd, {objective}"));
        let store = (self.kind == Kind::Squid)
            .then(|| proxy.squid_figure("storedir", "Maximum Swap Size") / 1024.0);
        // Releases that evictd did not ask for.
        let own = self
            .steering
            .is_ok()
            .then(|| service.metric("evictd_removals_total", "\"removed\"").unwrap_or(0.0));
        let show = |figure: Option<f64>| figure.map_or("".into(), |figure| figure.to_string());
        let held_mib = held.iter().sum::<f64>() / held.len() as f64;
        let row = format!(
            "| {:?} | {name} | {} | {:.1} | {} | {:.0} | {} | {:.0} |",
            self.kind,
            show(store),
            held_mib,
            proxy.origin.fetches(),
            proxy.origin.fetched_bytes() as f64 / MIB,
            show(own),
            paths.len() as f64 / start.elapsed().as_secs_f64(),
        );
        (held_mib, row)
    }
}

pub fn run(trace: &str) {
    let (mut spool, mut paths) = (Spool::new(&mut logs(trace)).unwrap(), Vec::new());
    let mut collect = |event: Event| {
        paths.push(format!("/{}/{}", event.size_bytes, event.key.escape_ascii()));
        paths.len() < REQUESTS
    };
    spool.read(&mut collect).unwrap();
    let budget = spool.summary().distinct_bytes / 10;
    let (tight, roomy) = (budget.div_ceil(1 << 20) + 1, (budget * 3 / 2) >> 20);
    let (lru, gdsf, lfuda, hits, bytes) =
        (Err("lru"), Err("heap GDSF"), Err("heap LFUDA"), Ok("hits"), Ok("bytes"));
    let squid =
        |steering, budget, store_mib| Run { kind: Kind::Squid, steering, budget, store_mib };
    let other = |kind, steering| Run { kind, steering, budget, store_mib: None };
    // What --print-config gives for this budget.
    let printed = ((budget + (4 << 20)) * 100 / 95).div_ceil(1 << 20);
    let groups = [
        ("Steered", [hits, bytes].map(|ours| squid(ours, budget, None)).into()),
        (EQUAL_BYTES, [lru, gdsf, lfuda].map(|own| squid(own, budget, Some(roomy))).into()),
        (
            "At equal cache_dir",
            [lru, gdsf, lfuda].map(|own| squid(own, printed << 20, Some(printed))).into(),
        ),
        (
            "With less headroom",
            [tight + 2, tight + 1, tight].map(|mib| squid(hits, budget, Some(mib))).into(),
        ),
        (
            "nginx and Varnish",
            [Kind::Nginx, Kind::Varnish]
                .into_iter()
                .flat_map(|kind| [other(kind, hits), other(kind, lru)])
                .collect::<Vec<_>>(),
        ),
    ];
    println!("The budget is {:.2} MiB.", budget as f64 / MIB);
    let wanted = std::env::var("EVICTD_BENCH_TABLE").unwrap_or_default();
    for (title, runs) in groups.into_iter().filter(|(title, _)| title.contains(&wanted)) {
        let measure = |run: Run| {
            if title == EQUAL_BYTES { run.calibrated(&paths) } else { run }.measure(&paths).1
        };
        heading(&format!(
            "{title} | Evicting | cache_dir, MiB | Mean held, MiB | Misses | Missed MiB | Evicted by the proxy itself | Requests/s"
        ));
        for together in runs.chunks(3) {
            std::thread::scope(|scope| {
                let threads: Vec<_> =
                    together.iter().map(|&run| scope.spawn(move || measure(run))).collect();
                threads.into_iter().for_each(|thread| println!("{}", thread.join().unwrap()));
            });
        }
    }
}
