//! For each policy, a short sequence that tells it from its nearest neighbour.

use std::collections::HashMap;

use evictd::internals::{
    classifier::{FeatureSet, Features, Model, Row},
    *,
};

use crate::support::simulate;

/// Requests are `key[:size][@seconds][~fetch ms]`. The result is the victims, with `!` for a bypass.
fn run(policy: &str, capacity: u64, script: &str) -> String {
    let mut cache = Cache::new(Config::new(capacity, policy.parse().unwrap()));
    if let Some(param) =
        cache.config().policy.spec().params.iter().find(|param| param.name == "classifier")
    {
        cache.put_model(images_return(param.default)).unwrap();
    }
    let (mut sizes, mut result) = (HashMap::new(), Vec::new());
    for step in script.split(' ') {
        let after = |mark: char| {
            step.split_once(mark)
                .and_then(|(_, rest)| rest.split(['@', '~']).next()?.parse::<u64>().ok())
        };
        let key = step.split([':', '@', '~']).next().unwrap();
        let size = *sizes.entry(key).or_insert(after(':').unwrap_or(1));
        let (time_ms, fetch_ms) = (after('@').unwrap_or(0) * 1000, after('~').unwrap_or(0) as u32);
        let mut victims = Victims::within(usize::MAX);
        let served = cache.record(
            &Event { time_ms, fetch_ms, ..Event::access(key.as_bytes(), size) },
            &mut victims,
        );
        result
            .extend(victims.iter().map(|victim| String::from_utf8_lossy(victim.key).into_owned()));
        result.extend((served.decision == Decision::Bypass).then(|| format!("!{key}")));
    }
    result.join(" ")
}

/// A model which says that images return and pages do not.
fn images_return(classifier: &str) -> Model {
    let row = |n: u8| Row {
        features: Features { kind: 1 + n % 2, ..Features::default() },
        revisited: n % 2 == 1,
    };
    Model::fit(
        classifier.parse().unwrap(),
        FeatureSet::Six,
        1_800_000,
        &(0..200).map(row).collect::<Vec<_>>(),
        1,
    )
    .unwrap()
}

const IMAGE_THEN_PAGES: &str = "/a.gif /b.htm /c.htm";
const PAGE_AMONG_IMAGES: &str = "/a.gif /b.gif /c.htm /d.gif /e.gif";

/// Capacity, requests, then the policy and its neighbour, each with what it evicts.
type Case = (u64, &'static str, [(&'static str, &'static str); 2]);

const CASES: &[Case] = &[
    (2, "a b a c", [("fifo", "a"), ("lru", "b")]),
    (2, "a a b c", [("lru", "a"), ("lfu", "b")]),
    // c is stored at its second request. The request for d is forgotten when b, which is later, goes.
    (2, "a b c c", [("lru-min-uses", "!c a"), ("lru", "a")]),
    (2, "a b d b c c e e d", [("lru-min-uses", "!d !c a !e b !d"), ("lru", "a d b c")]),
    (2, "a b c", [("mru", "b"), ("lru", "a")]),
    // Without aging, a's two requests protect it for good. With it, c starts at 2 and is newer.
    (2, "a a b c d", [("lfu", "b c"), ("lfuda", "b a")]),
    (2, "a a b c d", [("lfuda", "b a"), ("lfu", "b c")]),
    // b comes back with its old count, and ties with a.
    (2, "a a b c b d", [("perfect-lfu", "b c a"), ("lfu", "b c b")]),
    (4, "a b:3 c", [("size", "b"), ("lru", "a")]),
    // Evicting b raises the floor to 1/2, so c ties with the small, idle a.
    (3, "a b:2 c:2 d:2", [("gds", "b a c"), ("size", "b c")]),
    (2, "a a b c", [("gdsf", "b"), ("gds", "a")]),
    (2, "a b c:2", [("gdsf", "!c"), ("gdsf:admit=always", "a b")]),
    (2, "a~900 b~10 c~10", [("gdsf:cost=latency", "b"), ("gdsf", "a")]),
    (2, "slow/a~900 fast/b~10 fast/c~10", [("hybrid", "fast/b"), ("gdsf", "slow/a")]),
    // After two months, D(t) is 0.95.
    (5, "a:2 b:3@5000000 c", [("lrv", "a"), ("size", "b")]),
    // The weight of a is 2/(3 x 1), and that of b is 1/(1 x 1).
    (2, "a a a b c", [("wrp", "b"), ("lru", "a")]),
    // The mean frequency is 5/4, so all the single requests go.
    (4, "a a b c d e", [("alfur", "b c d"), ("lfu", "b")]),
    (4, "a b:3 c", [("alfur:sweep=false", "b"), ("lfu", "a")]),
    (17, "a b:16 c", [("pccia", "a"), ("pccia:role=parent", "b")]),
    (2, "a a a a b c", [("pccia", "b"), ("lru", "a")]),
    (2, "a b a c", [("fifo-lru", "b"), ("fifo", "a")]),
    // The hit on a is more than five days old.
    (2, "a b a c@500000", [("fifo-lru", "a"), ("lru", "b")]),
    (2, "a b a a c", [("fifo-lfu:max_count=3", "b"), ("fifo", "a")]),
    (2, "a a a b c", [("lru-lfu:max_count=3", "b"), ("lru", "a")]),
    (2, "a b a c", [("lru-lfu", "b"), ("fifo-lfu", "a")]),
    (2, "a a a b c@500000", [("fifo-lru-lfu:max_count=3", "b"), ("fifo-lru", "a")]),
    (2, "a b a c", [("fifo-lru-lfu", "b"), ("fifo-lfu", "a")]),
    (
        2,
        "a b b b c@500000",
        [("fifo-lru-lfu:max_count=3,reading=literal", "b"), ("fifo-lru-lfu:max_count=3", "a")],
    ),
    (5, "/a.gif:3 /b.htm:2 /c.htm", [("nb-size", "/b.htm"), ("size", "/a.gif")]),
    (2, IMAGE_THEN_PAGES, [("c45-hybrid", "/b.htm"), ("hybrid", "/a.gif")]),
    (2, IMAGE_THEN_PAGES, [("svm-gdsf", "/b.htm"), ("gdsf", "/a.gif")]),
    (2, IMAGE_THEN_PAGES, [("c45-gds", "/b.htm"), ("gds", "/a.gif")]),
    (2, IMAGE_THEN_PAGES, [("logistic", "/b.htm"), ("lru", "/a.gif")]),
    (3, PAGE_AMONG_IMAGES, [("svm-lru", "/a.gif /c.htm"), ("lru", "/a.gif /b.gif")]),
    (3, PAGE_AMONG_IMAGES, [("lru-c", "/a.gif /c.htm"), ("lru", "/a.gif /b.gif")]),
    (2, "/a.gif /b.gif /c.htm", [("bpnn-lru", "!/c.htm"), ("lru", "/a.gif")]),
    // Newcomers churn in the small queue, and leave the main one alone.
    (3, "a b c d e", [("s3fifo:small=0.34", "a d"), ("sieve", "a b")]),
    // The spared a keeps its place behind the hand, where requeueing would put it before d.
    (3, "a b c a d e f", [("sieve", "b c d"), ("fifo-lru", "b c a")]),
    (3, "a a b b c d e", [("wtinylfu:window=0.34", "c d"), ("lru", "a b")]),
    // The return of b's ghost shifts space toward objects seen once.
    (2, "a a b c b d", [("arc", "b a b"), ("lfu", "b c b")]),
    (5, "a b:4 c", [("lhd", "b"), ("lru", "a")]),
    (5, "a:2 b:3 b b b b b b c", [("lhd", "a"), ("size", "b")]),
    // Before it has trained, it ranks by requests over age and size, with no floor.
    (2, "a a a b b c", [("learned", "a"), ("gdsf", "!c")]),
];

#[test]
fn each_policy_differs_from_its_neighbour_as_worked_out() {
    for &(capacity, script, pair) in CASES {
        assert_ne!(pair[0].1, pair[1].1);
        for (policy, expected) in pair {
            assert_eq!(run(policy, capacity, script), expected, "{policy} on {script}");
        }
    }
    for policy in crate::support::online_policies() {
        assert!(
            CASES.iter().any(|case| case.2[0].0.split(':').next() == Some(policy)),
            "{policy} has no case"
        );
    }
}

struct Script(Vec<(Vec<u8>, u64)>);

impl Source for Script {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.0.iter().for_each(|(key, size)| _ = each(Event::access(key, *size)));
        Ok(())
    }
}

fn counters(source: &mut dyn Source, config: Config) -> Counters {
    simulate(&Spool::new(source).unwrap(), &Job::new(config)).counters
}

fn hits(policy: &str, capacity: u64, requests: impl Iterator<Item = (Vec<u8>, u64)>) -> u64 {
    counters(&mut Script(requests.collect()), Config::new(capacity, policy.parse().unwrap())).hits
}

#[test]
fn the_yardsticks_use_the_future() {
    // Capitals are twice the size.
    let on = |policy, script: &str| {
        hits(policy, 2, script.bytes().map(|key| (vec![key], 1 + u64::from(key < b'a'))))
    };
    assert_eq!(["lru", "belady", "infinite"].map(|policy| on(policy, "abcabc")), [0, 2, 3]);
    assert_eq!(["belady", "belady-size"].map(|policy| on(policy, "abCabC")), [0, 2]);
}

#[test]
fn learned_holds_on_to_part_of_a_loop_that_defeats_lru() {
    let on =
        |policy| hits(policy, 1000, (0..60_000u32).map(|n| ((n % 1500).to_le_bytes().into(), 1)));
    assert_eq!(on("lru"), 0);
    assert!(on("learned") > 33_000, "{}, and the best possible is 39,000", on("learned"));
}

#[test]
fn learned_does_not_flush_its_hot_set_for_a_huge_newcomer() {
    // Half of the requests are for a hot set. A quarter of the new keys return at once.
    let request = |n: u32| match n / 2 {
        turn if n % 2 == 1 => (turn * 7919 % 1000, 1),
        turn if turn % 5 == 4 => (10_000 + turn - 2, 1),
        turn => (10_000 + turn, if turn % 1000 == 0 { 1100 } else { 1 }),
    };
    let requests = (0..60_000).map(request).map(|(key, size)| (key.to_le_bytes().into(), size));
    let config =
        Config { objective: Some(Objective::Bytes), ..Config::new(1200, Choice::default()) };
    let hits = counters(&mut Script(requests.collect()), config).hits;
    assert!(hits > 30_000, "{hits}, and the best possible is 35,000");
}

#[test]
fn learned_is_best_at_whichever_objective_it_is_given() {
    let measures: [fn(&Counters) -> f64; 3] =
        [Counters::hit_ratio, Counters::byte_hit_ratio, Counters::reduced_latency];
    let objectives = [Objective::Hits, Objective::Bytes, Objective::Latency];
    let score = |policy: &str, objective| {
        let config =
            Config { objective: Some(objective), ..Config::new(32 << 20, policy.parse().unwrap()) };
        counters(
            &mut Workload { requests: 100_000, objects: 20_000, ..Workload::default() },
            config,
        )
    };
    let learned = objectives.map(|objective| score("learned", objective));
    for (at, measure) in measures.into_iter().enumerate() {
        let rivals =
            ["lru", "gdsf", "s3fifo", "hybrid"].map(|policy| score(policy, objectives[at]));
        let better =
            rivals.iter().chain(&learned).filter(|other| measure(other) > measure(&learned[at]));
        assert_eq!(better.count(), 0, "{:?}", objectives[at]);
    }
}

#[test]
fn an_assisted_policy_is_its_base_until_it_has_trained_itself() {
    let pairs = [
        ("nb-size", "size"),
        ("c45-hybrid", "hybrid"),
        ("svm-lru", "lru"),
        ("svm-gdsf", "gdsf"),
        ("c45-gds", "gds"),
        ("lru-c", "lru"),
        ("bpnn-lru", "lru"),
    ];
    for (assisted, base) in pairs {
        // At the higher rate, the workload ends before the first window does.
        for (requests_per_second, has_trained) in [(100.0, false), (1.0, true)] {
            let [ours, theirs] = [assisted, base].map(|policy| {
                let mut workload = Workload {
                    requests: 12_000,
                    objects: 2000,
                    requests_per_second,
                    ..Workload::default()
                };
                counters(&mut workload, Config::new(4 << 20, policy.parse().unwrap()))
            });
            assert_eq!(ours != theirs, has_trained, "{assisted}");
        }
    }
}
