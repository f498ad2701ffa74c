//! The controller between a model proxy and the real service, under seeded faults.
//!
//! An episode is a few faults amid traffic, and then a quiet spell in which all must come right.

mod network;
mod proxy;
mod world;

use std::collections::BTreeSet;

use super::Phase;
use crate::{
    adapter::Mode,
    api::{calls, configs::definition_to_proto},
    cache::{Event, Kind},
    proto::{CacheConfig, PutCacheRequest},
    tenants::Sender,
};
use proxy::File;
use world::{MAX_FILE_BYTES, World};

const SEEDS: u64 = 20;
const FAULTS_PER_SEED: usize = 500;
/// Longer than the longest timeout, and the longest pauses between retries after it.
const MAX_QUIET_SECONDS: u32 = 300;
/// The three variants of one URL, which go together.
const MAX_OBJECT_BYTES: u64 = 3 * MAX_FILE_BYTES;

fn require(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint()) }
}

fn is_within(world: &World, budget_bytes: u64) -> Result<(), String> {
    let used_bytes = world.proxy.used_bytes();
    require(used_bytes <= budget_bytes, || {
        format!("{used_bytes} bytes are held where {budget_bytes} may be")
    })
}

/// With `auto`, the capacity that a watermark is a share of may be a twentieth above the limit.
fn is_within_budget(world: &World) -> Result<(), String> {
    let slack_bytes = if world.capacity_bytes.is_none() { world.budget_bytes() / 18 } else { 0 };
    is_within(
        world,
        (world.budget_bytes() + slack_bytes).min(world.limit_bytes() + world.limit_bytes() / 900),
    )
}

fn is_in_step(world: &World) -> Result<(), String> {
    let phase = world.adapter.as_ref().map(|(controller, _)| controller.status().phase);
    require(phase == Some(Phase::Steering), || format!("the phase is {phase:?}"))?;
    let cache = world.cache().ok_or("there is no cache")?;
    let locked = cache.lock();
    let (cache, files) = (locked.peek().cache(), &world.proxy.files);
    let keys: BTreeSet<_> = files.values().map(|file| &file.key).collect();
    let (counted, held) =
        ((cache.objects(), cache.used_bytes()), (keys.len(), world.proxy.used_bytes()));
    require(counted == held && keys.iter().all(|key| cache.contains(key)), || {
        format!("the service counts {counted:?} objects and bytes, and the store has {held:?}")
    })?;
    let config = cache.config();
    let (policy, percent) = (config.policy.to_string(), config.high_watermark_percent);
    require(world.put.is_none_or(|put| put == (&policy, percent)), || {
        format!("{:?} was undone", world.put)
    })
}

fn evictions_have_happened(world: &World) -> Result<(), String> {
    let cache = world.cache().ok_or("there is no cache")?;
    for accepted in &world.accepted {
        let progress = calls::get_eviction(
            world.network.tenants.as_ref().ok_or("there is no service")?,
            &cache,
            accepted.id,
            0,
        )
        .map_err(|status| status.to_string())?
        .progress;
        require(progress.is_some_and(|progress| progress.done), || {
            "an eviction is pending".into()
        })?;
        let matches = accepted.selector.matcher();
        let is_left = |file: &File| {
            matches(&file.key) && file.time_ms < accepted.time_ms && !file.is_smuggled
        };
        require(!world.proxy.files.values().any(is_left), || {
            "an eviction has left objects behind".into()
        })?;
    }
    Ok(())
}

/// The last eviction for room must have left the store full, but for what went in other ways.
fn evicted_no_more_than_needed(world: &World, lowest_budget_bytes: u64) -> Result<(), String> {
    let matchers: Vec<_> =
        world.accepted.iter().map(|accepted| accepted.selector.matcher()).collect();
    let is_ordered = |file: &&File| matchers.iter().any(|matches| matches(&file.key));
    let (ordered, for_room): (Vec<&File>, Vec<&File>) =
        world.proxy.purged.iter().partition(is_ordered);
    let gone_bytes = world.proxy.lost_bytes + ordered.into_iter().map(File::space).sum::<u64>();
    let used_bytes = world.proxy.used_bytes();
    require(
        for_room.is_empty() || used_bytes + gone_bytes + MAX_OBJECT_BYTES >= lowest_budget_bytes,
        || {
            format!(
                "{used_bytes} bytes are left of a budget of {lowest_budget_bytes}, and {gone_bytes} went otherwise"
            )
        },
    )
}

/// The least that the adapter may take the budget to be: `auto` leaves headroom, and rises in steps.
fn lowest_budget_bytes(world: &World) -> u64 {
    match world.capacity_bytes {
        Some(_) => world.budget_bytes(),
        None => world.budget_bytes() * 95 / 100 - MAX_FILE_BYTES,
    }
}

/// Lets time pass until `check` holds, and a little longer to see that it goes on holding.
fn settle(world: &mut World, check: impl Fn(&World) -> Result<(), String>) -> Result<(), String> {
    let mut good_seconds = 0;
    for _ in 0..MAX_QUIET_SECONDS {
        world.start_adapter();
        world.run(1000, None);
        good_seconds = if check(world).is_ok() { good_seconds + 1 } else { 0 };
        if good_seconds == 5 {
            return Ok(());
        }
    }
    check(world).and(Err("it did not stay right".into()))
}

fn episode(world: &mut World, faults: &mut Vec<&'static str>) -> Result<(), String> {
    let mut lowest_bytes = lowest_budget_bytes(world);
    for _ in 0..=world.random.below(6) {
        let (span_ms, gap_ms) = (world.random.below(600) as u64, 5 + world.random.below(30) as u64);
        world.run(span_ms, Some(gap_ms));
        faults.push(world.strike());
        lowest_bytes = lowest_bytes.min(lowest_budget_bytes(world));
    }
    let span_ms = world.random.below(1500) as u64;
    world.run(span_ms, Some(15));
    (world.proxy.failure, world.network.delay_ms) = (None, 0);
    world.network.faults.clear();
    if world.mode == Mode::Observe {
        world.network.start();
        settle(world, is_in_step).or_else(|complaint| {
            // Unlogged changes whose sizes cancel out show in no total, and wait for the hourly listing.
            let counted_bytes = world.cache().map(|cache| cache.lock().peek().cache().used_bytes());
            require(counted_bytes == Some(world.proxy.used_bytes()), || complaint)?;
            world.run(3_600_000, None);
            settle(world, is_in_step)
        })?;
        return require(world.proxy.purged.is_empty(), || "an observer has purged".into());
    }
    if world.network.tenants.is_none() && world.random.below(2) == 0 {
        settle(world, |world| is_within(world, world.limit_bytes() + world.limit_bytes() / 900))?;
    }
    world.network.start();
    settle(world, |world| {
        is_within_budget(world).and(is_in_step(world)).and(evictions_have_happened(world))
    })?;
    evicted_no_more_than_needed(world, lowest_bytes)?;
    (world.accepted, world.proxy.purged, world.proxy.lost_bytes) = Default::default();
    Ok(())
}

fn strike_each_seed(mode: Mode, seeds: u64) {
    for seed in 0..seeds {
        let mut world = World::new(seed);
        let mut faults = Vec::new();
        world.mode = mode;
        settle(&mut world, is_in_step).unwrap();
        while faults.len() < FAULTS_PER_SEED {
            let start = faults.len();
            if let Err(complaint) = episode(&mut world, &mut faults) {
                panic!(
                    "{complaint}, with seed {seed} at fault {start}, after: {:#?}",
                    &faults[start..]
                );
            }
        }
    }
}

#[test]
fn after_any_faults_the_store_is_in_budget_in_step_and_no_emptier_than_it_must_be() {
    strike_each_seed(Mode::Steer, SEEDS);
}

#[test]
fn after_any_faults_an_observer_is_in_step_and_has_purged_nothing() {
    strike_each_seed(Mode::Observe, SEEDS / 2);
}

#[test]
fn the_budget_holds_while_the_service_catches_up_on_a_long_outage() {
    let mut world = World::new(1);
    world.capacity_bytes = Some(40_000);
    settle(&mut world, is_in_step).unwrap();
    world.network.kill();
    world.run(200_000, Some(5));
    world.network.start();
    for _ in 0..300 {
        world.run(20, Some(5));
        is_within(&world, 44_000).unwrap();
    }
    assert_eq!(world.adapter.unwrap().0.status().phase, Phase::Steering);
}

#[test]
fn a_service_that_has_lost_objects_is_found_out_though_it_adds_an_overhead() {
    let mut world = World::new(1);
    world.capacity_bytes = Some(40_000);
    settle(&mut world, is_in_step).unwrap();
    let cache = world.cache().unwrap();
    let config = CacheConfig {
        object_overhead_bytes: 32,
        ..definition_to_proto(&cache.status().stored.definition)
    };
    let request =
        PutCacheRequest { tenant: "default".into(), cache: "default".into(), config: Some(config) };
    calls::put_cache(world.network.tenants.as_ref().unwrap(), request, world.network.now_ms)
        .unwrap();
    world.run(20_000, Some(5));

    let keys: Vec<_> = world.proxy.files.values().map(|file| file.key.clone()).collect();
    let mut removals: Vec<_> =
        keys.iter().map(|key| Event { kind: Kind::Removed, ..Event::access(key, 0) }).collect();
    cache.lock().record(&mut removals, Sender::default(), world.network.now_ms).unwrap();
    assert_eq!(cache.lock().peek().cache().objects(), 0);
    world.run(300, Some(100));
    settle(&mut world, |world| {
        let is_counted = |file: &File| cache.lock().peek().cache().contains(&file.key);
        require(world.proxy.files.values().all(is_counted), || {
            "some objects are not counted".into()
        })
    })
    .unwrap();
}
