//! What groups cost, with three traces as three sites in one cache.

use super::*;

const SITES: [&str; 3] = ["adaptsize", "cloudphysics", "nasa"];
const REQUESTS_EACH: usize = 60_000;
const CAPACITY: u64 = 30 << 20;

fn site(folder: &str, name: &str) -> Vec<(String, u64)> {
    let mut requests = Vec::new();
    let mut collect = |event: Event| {
        requests.push((
            format!("http://{name}.example/{}", event.key.escape_ascii()),
            event.size_bytes,
        ));
        requests.len() < REQUESTS_EACH
    };
    logs(format!("{folder}/{name}.csv.gz")).read(&mut collect).unwrap();
    requests
}

pub fn run(folder: &str) {
    let sites = SITES.map(|name| site(folder, name));
    let turns = (0..REQUESTS_EACH).flat_map(|n| sites.iter().map(move |site| &site[n]));
    let events: Vec<_> = turns.map(|(key, size)| Event::access(key.as_bytes(), *size)).collect();
    let groups = |min_bytes, max_bytes| {
        let group = |name: &str| Group {
            name: name.into(),
            hosts: vec![format!("{name}.example")],
            prefixes: Vec::new(),
            min_bytes,
            max_bytes,
        };
        Vec::from(SITES.map(group))
    };
    let ways = [
        ("No groups", Vec::new()),
        ("Groups with no limits", groups(0, 0)),
        ("Floors of half an equal share", groups(CAPACITY / 6, 0)),
        ("Three equal zones", groups(CAPACITY / 3, CAPACITY / 3)),
    ];
    heading("Policy | Groups | Misses | Ratio | Time, ratio");
    for policy in ["learned", "lru"] {
        let mut results = [(0, f64::MAX); 4];
        for (at, (_, groups)) in (0..15).flat_map(|_| ways.iter().enumerate()) {
            let mut cache = Cache::new(Config {
                groups: groups.clone(),
                ..config(policy, CAPACITY, Objective::Hits)
            });
            let took = seconds(|| {
                events.chunks(512).for_each(|batch| {
                    cache.record_all(batch, &mut Victims::discarded(), |_, _, _| ())
                })
            });
            results[at] =
                (events.len() as u64 - cache.stats().lifetime.hits, results[at].1.min(took));
        }
        for ((name, _), (misses, took)) in ways.iter().zip(results) {
            println!(
                "| {policy} | {name} | {misses} | {:.3} | {:.2} |",
                misses as f64 / results[0].0 as f64,
                took / results[0].1
            );
        }
    }
}
