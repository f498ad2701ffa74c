//! The engine's time and memory.

use std::process::Command;

use super::{
    support::{Run, online_policies, process::resident_bytes, repository},
    *,
};

const CLASSIC: &str = "fifo,lru,mru,lfu,perfect-lfu,lfuda,size,gds,gdsf,hybrid,lrv,wrp";

pub fn against_peer(shared: &str) {
    const PAIRS: [(&str, &str); 6] = [
        ("fifo", "FIFO"),
        ("lru", "LRU"),
        ("sieve", "Sieve"),
        ("s3fifo", "S3FIFO"),
        ("gdsf", "GDSF"),
        ("learned", "3L-hits"),
    ];
    let trace = format!("{shared}/traces/scarab.csv.gz");
    let mut turns = PAIRS.map(|_| Vec::new());
    // Many, since a shared machine's speed changes from second to second.
    for _ in 0..15 {
        let ours = support::evictd(&format!(
            "simulate {trace} --capacity 10% --jobs 1 --policy {}",
            PAIRS.map(|pair| pair.0).join(",")
        ))
        .json();
        let theirs = Command::new(repository("target/venv/bin/python"))
            .args([&format!("{shared}/peer.py"), &trace, "--fractions", "0.1", "--policies"])
            .arg(PAIRS.map(|pair| pair.1).join(","))
            .succeeds();
        for (at, line) in theirs.lines().skip(1).enumerate() {
            let theirs: f64 = line.rsplit(',').next().unwrap().parse().unwrap();
            turns[at].push([ours[at]["ns_per_request"].as_f64().unwrap(), theirs]);
        }
    }
    heading(
        "Policy | Best, ns/request | libCacheSim | Best, ns/request | Times as fast | In the median turn",
    );
    let mut ratios = Vec::new();
    for ((policy, peer), turns) in PAIRS.iter().zip(turns) {
        let [ours, theirs] =
            [0, 1].map(|side| turns.iter().map(|turn| turn[side]).fold(f64::MAX, f64::min));
        let [median, ..] = quantiles(turns.iter().map(|[ours, theirs]| theirs / ours).collect());
        println!(
            "| {policy} | {ours:.0} | {peer} | {theirs:.0} | {:.2} | {median:.2} |",
            theirs / ours
        );
        ratios.push([theirs / ours, median]);
    }
    let [best, median] = [0, 1].map(|at| geometric_mean(ratios[..5].iter().map(|both| both[at])));
    println!("\nGeometric mean of the first five: {best:.2}, and {median:.2} in the median turn");
}

/// A cache that is held at a number of residents, under a skewed stream over four times as many.
struct Rig {
    cache: Cache,
    residents: u64,
    position: u64,
}

impl Rig {
    fn full(policy: &str, residents: u64) -> Self {
        let capacity = (0..residents).map(size_of).sum();
        let mut cache = Cache::new(Config {
            max_objects: residents,
            ..config(policy, capacity, Objective::Hits)
        });
        for object in 0..residents {
            cache.record(&Event::access(&url(object), size_of(object)), &mut Victims::discarded());
        }
        Self { cache, residents, position: 0 }
    }

    /// Returns the nanoseconds per event, without the time to make the events.
    fn run(&mut self, events: u64) -> f64 {
        let mut spent = 0.0;
        for _ in 0..events / 500 {
            let batch = (self.position..self.position + 500).map(|n| skewed(n, 4 * self.residents));
            let batch: Vec<_> = batch.map(|(object, size)| (url(object), size)).collect();
            self.position += 500;
            let time_ms = self.position * 50;
            let events: Vec<_> = batch
                .iter()
                .map(|(key, size)| Event { time_ms, ..Event::access(key, *size) })
                .collect();
            spent +=
                seconds(|| self.cache.record_all(&events, &mut Victims::discarded(), |_, _, _| ()));
        }
        spent * 1e9 / events as f64
    }
}

/// The best time of each rig, as they take turns.
fn race(rigs: &mut [Rig; 2], events: u64) -> [f64; 2] {
    (0..3).fold([f64::MAX; 2], |best, _| [0, 1].map(|at| best[at].min(rigs[at].run(events))))
}

pub fn scaling(_: &str) {
    heading("Policy | ns/event at 100,000 | at 1,000,000 | Ratio");
    for policy in online_policies() {
        let [small, large] =
            race(&mut [100_000, 1_000_000].map(|residents| Rig::full(policy, residents)), 100_000);
        println!("| {policy} | {small:.0} | {large:.0} | {:.2} |", large / small);
    }
}

/// The allocator gives freed memory back about a second later, and only while it is in use.
pub fn settled_resident_bytes() -> u64 {
    for _ in 0..25 {
        std::thread::sleep(std::time::Duration::from_millis(100));
        drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    }
    resident_bytes("self")
}

pub fn one_cache(argument: &str) {
    let (policy, residents) = argument.rsplit_once('/').unwrap();
    let (residents, before) = (residents.parse().unwrap(), resident_bytes("self"));
    let mut rig = Rig::full(policy, residents);
    // One-timers, enough to fill any history, and then the usual stream.
    for object in (0..2 * residents).map(|n| n + (1 << 40)) {
        rig.cache.record(&Event::access(&url(object), size_of(object)), &mut Victims::discarded());
    }
    rig.run(1_000_000);
    print!("{:.0}", (settled_resident_bytes() - before) as f64 / rig.cache.objects() as f64);
}

/// The classic policies at a million residents, or those that are named at ten million too.
pub fn memory(policies: &str) {
    let bytes = |policy: &str, residents: u64| {
        Command::new(std::env::current_exe().unwrap())
            .args(["one-cache", &format!("{policy}/{residents}")])
            .succeeds()
    };
    if policies.is_empty() {
        heading("Policy | Bytes per resident");
        return CLASSIC
            .split(',')
            .chain(["sieve", "s3fifo"])
            .for_each(|policy| println!("| {policy} | {} |", bytes(policy, 1_000_000)));
    }
    heading(
        "Policy | Bytes per resident at 1 million | at 10 million | ns/event at 1 million | at 10 million | Ratio",
    );
    for policy in policies.split(',') {
        let sizes = [1_000_000, 10_000_000];
        let [few, many] = sizes.map(|residents| bytes(policy, residents));
        let [small, large] =
            race(&mut sizes.map(|residents| Rig::full(policy, residents)), 500_000);
        println!("| {policy} | {few} | {many} | {small:.0} | {large:.0} | {:.2} |", large / small);
    }
}

pub fn churn(_: &str) {
    let mut rigs = ["lru", "learned"].map(|policy| Rig::full(policy, 20_000));
    heading("Million events, in each of lru and learned | Process memory, MiB");
    for tenth in 1..=10 {
        for rig in &mut rigs {
            // The catalogue grows, so that new keys keep coming.
            rig.residents *= 2;
            rig.run(10_000_000);
        }
        println!("| {} | {:.1} |", 10 * tenth, resident_bytes("self") as f64 / f64::from(1 << 20));
    }
}
