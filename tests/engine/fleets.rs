//! What sharing does to the misses of caches behind a balancer.

use std::sync::Arc;

use evictd::internals::*;

use crate::support::simulate;

const CAPACITY: u64 = 8 << 20;

fn workload(seed: u64) -> Workload {
    Workload { requests: 120_000, objects: 20_000, seed, ..Workload::default() }
}

/// The misses with sharing, over those without.
fn gain(balancer: Balancer) -> f64 {
    let spool = Spool::new(&mut workload(1)).unwrap();
    let [shared, alone] = [true, false].map(|shares_demand| {
        let fleet = Some(Fleet { members: 8, balancer });
        let job =
            Job { fleet, shares_demand, ..Job::new(Config::new(CAPACITY, Choice::default())) };
        let counters = simulate(&spool, &job).counters;
        assert_eq!(counters.requests, 120_000);
        1.0 - counters.hit_ratio()
    });
    shared / alone
}

#[test]
fn sharing_gains_behind_a_random_balancer_and_costs_nothing_behind_a_hashing_one() {
    let [random, hash] = [Balancer::Random, Balancer::Hash].map(gain);
    assert!(random < 0.99 && hash < 1.005, "{random} {hash}");
}

#[test]
fn a_member_whose_audience_changes_stops_sharing_and_starts_again() {
    let demand = Arc::new(Demand::new(Objective::Hits, 0));
    let mut members = ["a", "b", "c", "d"].map(|name| {
        let mut cache = Cache::new(Config::new(CAPACITY, Choice::default()));
        cache.join_fleet(demand.clone(), name);
        cache
    });
    for (seed, balancer) in (0..).zip([Balancer::Random, Balancer::Hash, Balancer::Random]) {
        let (fleet, mut positions) = (Fleet { members: 4, balancer }, 0..);
        let mut serve = |event: Event| {
            let member = fleet.member_for(positions.next().unwrap(), event.key, 0);
            members[member].record(&event, &mut Victims::discarded());
            true
        };
        workload(seed).read(&mut serve).unwrap();
        assert_eq!(members.each_ref().map(Cache::shares_demand), [balancer == Balancer::Random; 4]);
    }
}
