//! Runs a trace through one cache, or through a child with a parent behind it.

use std::time::{Duration, Instant};

use super::{Fleet, Spool, SpoolError};
use crate::{
    cache::{Cache, Config, Counters, Decision, Event, Tally, Victims},
    policy::{Family, NEVER, classifier::Model},
};

#[derive(Debug, Clone)]
pub struct Job {
    pub config: Config,
    /// A cache that the first one's misses go to.
    pub parent: Option<Config>,
    /// For the first cache, whose policy must take it.
    pub model: Option<Model>,
    /// Several caches like the first, in place of it. They have no parent, and cannot see the future.
    pub fleet: Option<Fleet>,
}

impl Job {
    pub fn new(config: Config) -> Self {
        Self { config, parent: None, model: None, fleet: None }
    }

    /// The first cache.
    pub(super) fn build(&self, spool: &Spool) -> Result<Cache, SpoolError> {
        let mut cache = build(&self.config, spool);
        if let Some(model) = &self.model {
            cache.put_model(model.clone()).map_err(std::io::Error::other)?;
        }
        Ok(cache)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Outcome {
    pub counters: Counters,
    /// Over the child's misses.
    pub parent: Option<Counters>,
    pub groups: Vec<Tally>,
    /// Spent in the caches, key lookup included and reading excluded.
    pub elapsed: Duration,
}

/// The policies that proxies have of their own.
const BUILT_IN: [&str; 3] = ["lru", "gdsf", "lfuda"];

pub(super) fn build(config: &Config, spool: &Spool) -> Cache {
    let is_infinite = config.policy.spec().name == "infinite";
    let capacity_bytes = if is_infinite { u64::MAX } else { config.capacity_bytes };
    let mut cache = Cache::new(Config { capacity_bytes, ..config.clone() });
    if spool.has_found_lifetimes() && BUILT_IN.contains(&config.policy.spec().name) {
        cache.keep_expired();
    }
    cache
}

/// `progress` is told how many requests each step covered.
pub fn simulate(spool: &Spool, job: &Job, progress: impl Fn(u64)) -> Result<Outcome, SpoolError> {
    if let Some(fleet) = &job.fleet {
        return fleet.simulate(spool, job, progress);
    }
    let (mut child, mut parent) =
        (job.build(spool)?, job.parent.as_ref().map(|parent| build(parent, spool)));
    let is_yardstick = job.config.policy.spec().family == Family::Yardstick;
    let mut next_uses = if is_yardstick { spool.next_uses()? } else { &[] }.iter();
    let (mut victims, mut elapsed) = (Victims::discarded(), Duration::ZERO);
    spool.replay(|events| {
        let start = Instant::now();
        if parent.is_none() && !is_yardstick {
            child.record_all(events, &mut victims, |_, _, _| ());
        } else {
            for event in events {
                child.foresee(next_uses.next().copied().unwrap_or(NEVER));
                match &mut parent {
                    Some(parent) => ask_both(&mut child, parent, event, &mut victims),
                    None => _ = child.record(event, &mut victims),
                }
            }
        }
        elapsed += start.elapsed();
        progress(events.len() as u64);
    })?;
    let counters = |cache: &Cache| cache.stats().lifetime;
    Ok(Outcome {
        counters: counters(&child),
        parent: parent.as_ref().map(counters),
        groups: child.group_tallies(),
        elapsed,
    })
}

/// Each level is told whether the other holds the object once the request has been served.
#[inline(never)]
fn ask_both(child: &mut Cache, parent: &mut Cache, event: &Event, victims: &mut Victims) {
    let goes_up = !child.contains(event.key);
    let upward = Event { held_elsewhere: true, ..*event };
    if goes_up {
        parent.record(&upward, victims);
    }
    let served =
        child.record(&Event { held_elsewhere: parent.contains(event.key), ..*event }, victims);
    if !goes_up && served.decision != Decision::Hit {
        // The child's copy had expired.
        parent.record(&upward, victims);
    }
}
