//! The miss ratios of `learned`.

use rayon::prelude::*;

use super::*;

const SEEDS: [u64; 3] = [0, 1, 2];
const OBJECTIVES: [Objective; 2] = [Objective::Hits, Objective::Bytes];

fn misses(counters: &Counters, objective: Objective) -> f64 {
    1.0 - if objective == Objective::Hits {
        counters.hit_ratio()
    } else {
        counters.byte_hit_ratio()
    }
}

/// The lowest miss ratio of an online policy: libCacheSim's if the folder has its results, else ours.
fn best_rival(
    results: &str,
    name: &str,
    spool: &Spool,
    capacity: u64,
    objective: Objective,
) -> (f64, String) {
    let rows = results.lines().map(|line| line.split(',').collect::<Vec<_>>());
    let rows = rows.filter(|row| {
        row[0] == name && row[2] == capacity.to_string() && !row[3].starts_with("Belady")
    });
    let mut rivals: Vec<(f64, String)> =
        rows.map(|row| (row[4 + objective as usize].parse().unwrap(), row[3].into())).collect();
    if rivals.is_empty() {
        let ours =
            ["fifo", "lru", "lfuda", "size", "gdsf", "sieve", "s3fifo", "wtinylfu", "arc", "lhd"];
        rivals.extend(ours.map(|policy| {
            (
                misses(&score(spool, config(policy, capacity, objective)), objective),
                format!("our {policy}"),
            )
        }));
    }
    rivals.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

pub fn against_peers(folder: &str) {
    let (traces, results) = (
        traces(folder),
        std::fs::read_to_string(format!("{folder}/peer-results.csv")).unwrap_or_default(),
    );
    let cells: Vec<_> = traces.iter().flat_map(|trace| [(trace, 1), (trace, 10)]).collect();
    let measure = |&((name, spool), percent): &(&(String, Spool), u64)| {
        let capacity = spool.summary().distinct_bytes * percent / 100;
        OBJECTIVES.map(|objective| {
            let ours = SEEDS.map(|seed| {
                misses(
                    &score(spool, Config { seed, ..config("learned", capacity, objective) }),
                    objective,
                )
            });
            (ours, best_rival(&results, name, spool, capacity, objective))
        })
    };
    let measured: Vec<_> = cells.par_iter().with_max_len(1).map(measure).collect();
    heading("Trace | Size | Misses | Best rival | Ratio | Byte misses | Best rival | Ratio");
    for (((name, _), percent), both) in cells.iter().zip(&measured) {
        let columns = both.iter().map(|(ours, (theirs, rival))| {
            format!("{:.4} | {theirs:.4} {rival} | {:.3}", ours[0], ours[0] / theirs)
        });
        println!("| {name} | {percent}% | {} |", columns.collect::<Vec<_>>().join(" | "));
    }
    heading("Seed | Mean for hits | Mean for bytes | Cells won | Worst cell");
    for (at, seed) in SEEDS.iter().enumerate() {
        let ratios = |objective: usize| {
            measured.iter().map(move |both| both[objective].0[at] / both[objective].1.0)
        };
        let all = || ratios(0).chain(ratios(1));
        let (won, worst) = (all().filter(|&ratio| ratio < 1.0).count(), all().fold(0.0, f64::max));
        println!(
            "| {seed} | {:.4} | {:.4} | {won} of {} | {worst:.3} |",
            geometric_mean(ratios(0)),
            geometric_mean(ratios(1)),
            all().count()
        );
    }
}

pub fn balanced(folder: &str) {
    let mut traces = traces(folder);
    // Those whose objects differ in size.
    traces.retain(|(_, spool)| spool.summary().distinct_bytes % spool.summary().objects > 0);
    let cells: Vec<_> =
        traces.iter().flat_map(|trace| [1, 10, 30].map(|percent| (trace, percent))).collect();
    let measure = |&((_, spool), percent): &(&(String, Spool), u64)| {
        let capacity = spool.summary().distinct_bytes * percent / 100;
        let of = |policy, objective, seed| {
            let counters = score(spool, Config { seed, ..config(policy, capacity, objective) });
            OBJECTIVES.map(|objective| misses(&counters, objective))
        };
        let ours = SEEDS.map(|seed| of("learned", Objective::Balanced, seed));
        let [misses, bytes] = [0, 1].map(|at| mean(ours.iter().map(|both| both[at])));
        let [gdsf, lfuda, lru] =
            ["gdsf", "lfuda", "lru"].map(|policy| of(policy, Objective::Hits, 0));
        [misses / gdsf[0], bytes / lfuda[1], misses / lru[0], bytes / lru[1]]
    };
    let measured: Vec<_> = cells.par_iter().with_max_len(1).map(measure).collect();
    let show = |ratios: [f64; 4]| ratios.map(|ratio| format!("{ratio:.3}")).join(" | ");
    heading(
        "Trace | Size | Misses over `gdsf`'s | Bytes over `lfuda`'s | Misses over `lru`'s | Bytes over `lru`'s",
    );
    for (((name, _), percent), ratios) in cells.iter().zip(&measured) {
        println!("| {name} | {percent}% | {} |", show(*ratios));
    }
    println!(
        "| Geometric mean | | {} |",
        show([0, 1, 2, 3].map(|at| geometric_mean(measured.iter().map(|ratios| ratios[at]))))
    );
}

pub fn on_workloads(_: &str) {
    const CAPACITY: u64 = 1 << 30;
    let workload = |pattern, requests| {
        Spool::new(&mut Workload {
            pattern,
            requests,
            objects: 400_000,
            drift: 0.02,
            ..Workload::default()
        })
        .unwrap()
    };
    heading(
        "Workload | Objective | learned | gdsf | s3fifo | lru | Against the better of gdsf and s3fifo",
    );
    for pattern in [Pattern::Scan, Pattern::Loop, Pattern::Shift, Pattern::Flood] {
        let spool = workload(pattern, 10_000_000);
        let rows = OBJECTIVES.par_iter().map(|&objective| {
            let [ours, gdsf, s3fifo, lru] = ["learned", "gdsf", "s3fifo", "lru"].map(|policy| {
                misses(&score(&spool, config(policy, CAPACITY, objective)), objective)
            });
            format!(
                "| {pattern:?} | {} | {ours:.4} | {gdsf:.4} | {s3fifo:.4} | {lru:.4} | {:.3} |\n",
                objective.name(),
                ours / gdsf.min(s3fifo)
            )
        });
        print!("{}", rows.collect::<String>());
    }
    heading("Policy | Fetch time saved");
    let spool = workload(Pattern::Steady, 3_000_000);
    let rows = ["learned", "gdsf:cost=latency", "hybrid", "c45-hybrid"].par_iter().map(|policy| {
        format!(
            "| {policy} | {:.2}% |\n",
            100.0 * score(&spool, config(policy, CAPACITY, Objective::Latency)).reduced_latency()
        )
    });
    print!("{}", rows.collect::<String>());
}

/// The same requests, under keys that say nothing.
struct Opaque(Logs);

impl Source for Opaque {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.0.read(&mut |event| {
            each(Event {
                key: xxhash_rust::xxh3::xxh3_64(event.key).to_string().as_bytes(),
                content_type: "",
                ..event
            })
        })
    }
}

pub fn from_urls(log: &str) {
    let spools = [Spool::new(&mut logs(log)).unwrap(), Spool::new(&mut Opaque(logs(log))).unwrap()];
    heading("Size | Objective | Misses with URLs | With opaque keys | Ratio");
    for (percent, objective) in
        [1, 10].into_iter().flat_map(|percent| OBJECTIVES.map(|objective| (percent, objective)))
    {
        let [seen, unseen] = spools.each_ref().map(|spool| {
            let config =
                config("learned", spool.summary().distinct_bytes * percent / 100, objective);
            SEEDS
                .par_iter()
                .map(|&seed| misses(&score(spool, Config { seed, ..config.clone() }), objective))
                .sum::<f64>()
                / SEEDS.len() as f64
        });
        println!(
            "| {percent}% | {} | {seen:.4} | {unseen:.4} | {:.3} |",
            objective.name(),
            seen / unseen
        );
    }
}
