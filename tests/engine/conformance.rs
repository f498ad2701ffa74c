//! One suite for every registered policy.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use evictd::internals::*;
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{RngSeed, TestRunner},
};

use crate::support::online_policies;

/// Kind, key, size, milliseconds since the last event, TTL.
type Step = (Kind, u8, u64, u64, u64);

#[derive(Debug, Clone)]
enum Op {
    /// With the bytes that its victims may take in the response.
    Batch(Vec<Step>, usize),
    Evict(u64),
    Sync(Vec<(u8, u64)>),
    Resize(u64),
    Switch(&'static str),
    Regroup(Vec<Group>),
    /// With whether it is only condemned.
    EvictGroup(usize, bool),
}

/// Keys 0 to 9 are the first group, and so on. The last ten are in none.
fn groups() -> impl Strategy<Value = Vec<Group>> {
    let limits = (prop_oneof![Just(0u64), 1..100u64], prop_oneof![Just(0u64), 1..100u64]);
    let group = |(at, (min_bytes, above)): (usize, (u64, u64))| Group {
        name: at.to_string(),
        prefixes: (0..10).map(|n| char::from(10 * at as u8 + n).into()).collect(),
        min_bytes,
        max_bytes: if above == 0 { 0 } else { min_bytes + above },
        ..Group::default()
    };
    prop_oneof![vec(limits.clone(), 0), vec(limits, 3)]
        .prop_map(move |all| all.into_iter().enumerate().map(group).collect())
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let outcome = prop_oneof![Just(Outcome::Hit), Just(Outcome::Miss), Just(Outcome::Uncacheable)];
    let kind = prop_oneof![8 => Just(Kind::Access), 2 => outcome.prop_map(Kind::Reported), 2 => Just(Kind::Stored), 1 => Just(Kind::Removed), 1 => Just(Kind::Refetch)];
    let size =
        prop_oneof![2 => Just(0u64), 12 => 1..40u64, 2 => 40..400u64, 1 => Just(MAX_SIZE_BYTES)];
    let step =
        (kind, 0..40u8, size, 0..400_000u64, prop_oneof![6 => Just(0u64), 1 => 1..2_000_000u64]);
    let op = prop_oneof![
        40 => (vec(step, 0..30), prop_oneof![4 => Just(usize::MAX), 1 => 0..80usize]).prop_map(|(steps, room)| Op::Batch(steps, room)),
        6 => prop_oneof![Just(0u64), 1..200u64].prop_map(Op::Evict),
        2 => vec((0..40u8, 1..60u64), 0..20).prop_map(Op::Sync),
        2 => (1..400u64).prop_map(Op::Resize),
        1 => prop::sample::select(vec!["lru", "gdsf", "learned"]).prop_map(Op::Switch),
        1 => groups().prop_map(Op::Regroup),
        1 => (0..4usize, any::<bool>()).prop_map(|(group, later)| Op::EvictGroup(group, later)),
    ];
    vec(op, 1..60)
}

fn configs(policy: &str) -> impl Strategy<Value = Config> + use<> {
    let base = Config::new(300, policy.parse().unwrap());
    (any::<[bool; 4]>(), 0..4usize, groups()).prop_map(
        move |([on_request, watermarks, limited, blocks], objective, groups)| Config {
            groups,
            objective: Some(
                [Objective::Hits, Objective::Bytes, Objective::Latency, Objective::Balanced]
                    [objective],
            ),
            eviction: if on_request && limited { Eviction::OnRequest } else { Eviction::Inline },
            high_watermark_percent: if watermarks { 90.0 } else { 100.0 },
            low_watermark_percent: if watermarks { 60.0 } else { 100.0 },
            max_objects: if limited { 9 } else { 0 },
            block_bytes: if blocks { 8 } else { 0 },
            overhead_bytes: u64::from(blocks) * 3,
            ..base.clone()
        },
    )
}

fn runner(cases: u32) -> TestRunner {
    TestRunner::new(ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })
}

fn listed(victims: &Victims) -> Vec<(u8, u64)> {
    victims.iter().map(|victim| (victim.key[0], victim.size_bytes)).collect()
}

/// A cache, and a client that does as it is told.
struct Pair {
    cache: Cache,
    held: BTreeSet<u8>,
    now_ms: u64,
    /// Every answer so far.
    transcript: Vec<String>,
}

impl Pair {
    fn new(config: Config) -> Self {
        Self { cache: Cache::new(config), held: BTreeSet::new(), now_ms: 1, transcript: Vec::new() }
    }

    fn apply(&mut self, op: &Op) {
        let mut victims =
            Victims::within(if let Op::Batch(_, room) = op { *room } else { usize::MAX });
        let (config, before) = (self.cache.config().clone(), self.cache.used_bytes());
        match op {
            Op::Batch(steps, _) => {
                steps.iter().for_each(|step| self.record(step, &mut victims));
                self.cache.settle(&mut victims);
                if config.eviction == Eviction::OnRequest {
                    assert_eq!(listed(&victims), []);
                } else if !victims.more {
                    assert!(
                        self.cache.used_bytes() as f64
                            <= config.capacity_bytes as f64 * config.high_watermark_percent / 100.0
                    );
                    assert!(
                        config.max_objects == 0
                            || self.cache.objects() as u64 <= config.max_objects
                    );
                    for (group, tally) in
                        config.groups.iter().zip(self.cache.group_tallies_of_lifetime())
                    {
                        assert!(
                            group.max_bytes == 0 || tally.used_bytes <= group.max_bytes.into(),
                            "a cap was passed"
                        );
                    }
                }
            }
            Op::Evict(bytes) => {
                let mut foreseen = Victims::within(usize::MAX);
                self.cache.preview(Selection::Bytes(*bytes), self.now_ms, &mut foreseen);
                self.cache.evict(Selection::Bytes(*bytes), self.now_ms, &mut victims);
                if config.policy.spec().name == "lru" && !victims.more {
                    assert_eq!(listed(&foreseen), listed(&victims), "a dry run was wrong");
                }
                let freed: u64 =
                    victims.iter().map(|victim| config.charge(victim.size_bytes)).sum();
                assert_eq!(freed, before - self.cache.used_bytes());
                assert!(
                    freed >= before.min(*bytes)
                        || config.groups.iter().any(|group| group.min_bytes > 0)
                );
                assert!(*bytes > 0 || self.cache.used_bytes() <= config.capacity_bytes);
            }
            Op::Sync(objects) => {
                let mut inventory = Inventory::default();
                objects.iter().for_each(|&(key, size)| {
                    inventory.add(&Event::access(&[key], size), &self.cache)
                });
                self.cache.sync(inventory, self.now_ms);
                self.held = objects.iter().map(|&(key, _)| key).collect();
            }
            Op::Resize(capacity_bytes) => {
                self.cache.reconfigure(config.scaled(*capacity_bytes, config.capacity_bytes))
            }
            Op::Regroup(groups) => {
                let wide = Config { capacity_bytes: 300, groups: groups.clone(), ..config.clone() };
                self.cache.reconfigure(wide.scaled(config.capacity_bytes, 300))
            }
            Op::EvictGroup(..) if config.groups.is_empty() => {}
            &Op::EvictGroup(group, later) => {
                let selection = Selection::Matching { prefix: b"", group: Some(group) };
                let (mut named, held) = (
                    Victims::within(usize::MAX),
                    self.cache.group_tallies_of_lifetime()[group].used_bytes,
                );
                assert_eq!(
                    u128::from(self.cache.preview(selection, self.now_ms, &mut named)),
                    held
                );
                let expected = self.held.iter().filter(|&&key| usize::from(key / 10) == group);
                assert_eq!(
                    listed(&named).iter().map(|victim| &victim.0).collect::<BTreeSet<_>>(),
                    expected.collect()
                );
                if later {
                    let (selector, ..) = self.cache.describe(selection, self.now_ms, &mut named);
                    self.cache.condemn(&selector);
                } else {
                    self.cache.evict(selection, self.now_ms, &mut victims);
                }
            }
            Op::Switch(policy) => {
                self.cache.reconfigure(Config { policy: policy.parse().unwrap(), ..config })
            }
        }
        for (key, _) in listed(&victims) {
            assert!(self.held.remove(&key), "victim {key} was not held, or came twice");
        }
        self.transcript.push(format!("{:?} {:?}", listed(&victims), self.cache.stats().lifetime));
    }

    fn record(&mut self, &(kind, key, size, pause_ms, ttl_ms): &Step, victims: &mut Victims) {
        self.now_ms += pause_ms;
        let (name, fetch_ms) = ([key], u32::from(key % 5) * 20);
        let event =
            Event { kind, time_ms: self.now_ms, ttl_ms, fetch_ms, ..Event::access(&name, size) };
        let decision = self.cache.record(&event, victims).decision;
        match (kind, decision) {
            (Kind::Access, Decision::Hit) => assert!(self.held.contains(&key)),
            (Kind::Access | Kind::Refetch, Decision::Store) | (Kind::Stored, _) => {
                _ = self.held.insert(key)
            }
            // Deleting it again is harmless if it is among this batch's victims.
            (Kind::Removed, _) if !listed(victims).iter().any(|victim| victim.0 == key) => {
                _ = self.held.remove(&key)
            }
            _ => {}
        }
        self.transcript.push(format!("{decision:?}"));
    }

    /// Compares the two views, through a dry run of everything.
    fn audit(&self) {
        let mut all = Victims::within(usize::MAX);
        self.cache.preview(Selection::Matching { prefix: b"", group: None }, self.now_ms, &mut all);
        let (residents, config) = (BTreeMap::from_iter(listed(&all)), self.cache.config());
        assert!(residents.keys().eq(&self.held) && self.cache.objects() == self.held.len());
        let space = |is_in: &dyn Fn(u8) -> bool| -> u64 {
            residents
                .iter()
                .filter(|(key, _)| is_in(**key))
                .map(|(_, &size)| config.charge(size))
                .sum()
        };
        assert_eq!(space(&|_| true), self.cache.used_bytes());

        let mut ranked = Victims::within(usize::MAX);
        let freed = self.cache.preview(Selection::Bytes(u64::MAX), self.now_ms, &mut ranked);
        assert!(listed(&ranked).iter().all(|(key, size)| residents[key] == *size));
        assert!(
            freed == self.cache.used_bytes()
                || config.groups.iter().any(|group| group.min_bytes > 0)
        );

        let (tallies, whole) =
            (self.cache.group_tallies_of_lifetime(), self.cache.stats().lifetime);
        for (group, tally) in (0..).zip(&tallies) {
            assert_eq!(tally.used_bytes, space(&|key| key / 10 == group).into());
        }
        let counts =
            tallies.iter().fold((0, 0), |sum, tally| (sum.0 + tally.requests, sum.1 + tally.hits));
        assert!(tallies.is_empty() || counts == (whole.requests, whole.hits));
    }
}

/// One twin is audited by dry runs and the other is saved and reloaded. They also hash with different
/// secrets. None of that may change an answer.
#[test]
fn a_client_that_obeys_holds_exactly_the_residents() {
    let variants = [
        "alfur:sweep=false",
        "pccia:role=parent",
        "fifo-lru-lfu:reading=literal,max_count=2,max_time=1h",
        "wrp:samples=2",
    ];
    for policy in POLICIES.iter().map(|spec| spec.name).chain(variants) {
        let result = runner(24).run(&(configs(policy), ops()), |(config, ops)| {
            let (mut audited, mut reloaded) = (Pair::new(config.clone()), Pair::new(config));
            for (at, op) in ops.iter().enumerate() {
                audited.apply(op);
                audited.audit();
                reloaded.apply(op);
                if at % 8 == 7 {
                    reloaded.cache =
                        postcard::from_bytes(&postcard::to_stdvec(&reloaded.cache).unwrap())
                            .unwrap();
                }
            }
            prop_assert_eq!(audited.transcript, reloaded.transcript);
            Ok(())
        });
        result.unwrap_or_else(|failure| panic!("{policy}: {failure}"));
    }
}

#[test]
fn a_group_under_its_floor_loses_nothing_to_the_others() {
    for policy in online_policies() {
        let result =
            runner(24).run(&(groups(), vec((0..40u8, 1..30u64), 1..300)), |(groups, requests)| {
                let mut cache = Cache::new(Config {
                    groups: groups.clone(),
                    ..Config::new(300, policy.parse().unwrap())
                });
                for (time_ms, (key, size)) in (1..).zip(requests) {
                    let before = cache.group_tallies_of_lifetime();
                    let size = if cache.contains(&[key]) { 0 } else { size };
                    cache.record(
                        &Event { time_ms, ..Event::access(&[key], size) },
                        &mut Victims::discarded(),
                    );
                    for (at, (group, after)) in
                        groups.iter().zip(cache.group_tallies_of_lifetime()).enumerate()
                    {
                        let was_under = at != usize::from(key / 10)
                            && before[at].used_bytes <= group.min_bytes.into();
                        prop_assert!(!was_under || after.objects == before[at].objects);
                    }
                }
                Ok(())
            });
        result.unwrap_or_else(|failure| panic!("{policy}: {failure}"));
    }
}

#[derive(Clone, Copy)]
struct Naive {
    size: u64,
    stored: i64,
    used: i64,
    count: i64,
}

#[test]
fn the_simple_policies_evict_what_a_scan_of_all_residents_would() {
    type Rule = fn(&Naive) -> (i64, i64);
    let rules: [(&str, Rule); 6] = [
        ("fifo", |o| (o.stored, 0)),
        ("lru", |o| (o.used, 0)),
        ("mru", |o| (-o.used, 0)),
        ("lfu", |o| (o.count, o.used)),
        ("size", |o| (-(o.size as i64), o.used)),
        ("alfur:sweep=false", |o| (o.count, o.used - 1_000_000 * o.size as i64)),
    ];
    for (policy, rule) in rules {
        let result = runner(64).run(&vec(0..60u8, 1..400), |keys| {
            let (mut cache, mut model) = (
                Cache::new(Config::new(200, policy.parse().unwrap())),
                BTreeMap::<u8, Naive>::new(),
            );
            for (now, key) in (1..).zip(keys) {
                let (size, mut expected) = (1 + u64::from(key) % 23, Vec::new());
                while !model.contains_key(&key)
                    && model.values().map(|o| o.size).sum::<u64>() + size > 200
                {
                    let victim = *model.iter().min_by_key(|(_, object)| rule(object)).unwrap().0;
                    expected.push((victim, model.remove(&victim).unwrap().size));
                }
                let object =
                    model.entry(key).or_insert(Naive { size, stored: now, used: 0, count: 0 });
                (object.used, object.count) = (now, object.count + 1);
                let mut victims = Victims::within(usize::MAX);
                cache.record(
                    &Event { time_ms: now as u64, ..Event::access(&[key], size) },
                    &mut victims,
                );
                prop_assert_eq!(listed(&victims), expected);
            }
            Ok(())
        });
        result.unwrap_or_else(|failure| panic!("{policy}: {failure}"));
    }
}

/// The decisions and victims on the first 6,000 requests, by a policy that is told each key's next use.
fn early_decisions(policy: &str, future_turn: usize) -> Vec<(Decision, Vec<Vec<u8>>)> {
    let past = crate::support::service::events(Workload {
        requests: 6000,
        objects: 800,
        requests_per_second: 0.2,
        ..Workload::default()
    });
    let mut future = past.clone();
    future.rotate_left(2000 * future_turn);
    let (mut upcoming, mut next_uses) = (HashMap::new(), Vec::new());
    for (at, event) in past.iter().chain(&future).collect::<Vec<_>>().into_iter().enumerate().rev()
    {
        next_uses.push(upcoming.insert(&event.key, at as u64).unwrap_or(u64::MAX));
    }
    let mut cache = Cache::new(Config::new(4 << 20, policy.parse().unwrap()));
    let decide = |(event, next_use): (&evictd::proto::Event, u64)| {
        cache.set_next_use(next_use);
        let event =
            Event { time_ms: event.time_unix_ms, ..Event::access(&event.key, event.size_bytes) };
        let mut victims = Victims::within(usize::MAX);
        let decision = cache.record(&event, &mut victims).decision;
        (decision, victims.iter().map(|victim| victim.key.to_vec()).collect())
    };
    past.iter().zip(next_uses.into_iter().rev()).map(decide).collect()
}

#[test]
fn the_future_changes_no_earlier_decision_of_an_online_policy() {
    assert!(early_decisions("belady", 1) != early_decisions("belady", 2));
    for policy in online_policies() {
        assert!(early_decisions(policy, 1) == early_decisions(policy, 2), "{policy}");
    }
}

#[test]
fn keys_survive_a_shift_in_their_lengths() {
    let mut cache = Cache::new(Config::new(1000, "fifo".parse().unwrap()));
    let key = |len: usize, n: usize| format!("{n:0len$}");
    for len in [2000, 10, 500, 16_384, 30] {
        for n in 0..1500 {
            cache.record(&Event::access(key(len, n).as_bytes(), 1), &mut Victims::discarded());
        }
        assert!((0..1500).all(|n| cache.contains(key(len, n).as_bytes()) == (n >= 500)));
    }
}

#[test]
fn prefetching_changes_no_answer() {
    let keys: Vec<[u8; 8]> =
        (0..60_000u64).map(|n| (n * n % 49_999 * n % 30_000).to_le_bytes()).collect();
    let events: Vec<Event> = keys.iter().map(|key| Event::access(key, 1)).collect();
    for policy in ["fifo", "lru", "sieve", "s3fifo", "learned"] {
        let [mut single, mut batched] =
            [(); 2].map(|()| Cache::new(Config::new(10_000, policy.parse().unwrap())));
        let victims = &mut Victims::discarded();
        let expected: Vec<_> =
            events.iter().map(|event| single.record(event, victims).decision).collect();
        let mut decisions = Vec::new();
        batched.record_all(&events, victims, |_, served, _| decisions.push(served.decision));
        assert!(decisions == expected && single.objects() == 10_000, "{policy}");
    }
}
