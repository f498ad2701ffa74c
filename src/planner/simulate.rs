//! Runs a trace through one cache, a fleet of them, or a child with a parent behind it.

use std::time::{Duration, Instant};

use super::{Fleet, Spool, SpoolError, min_uses::MinUses};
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
    /// The requests that an object needs to be stored.
    pub min_uses: u32,
    /// An expired copy stays until it is requested or its policy evicts it, as in Squid and nginx.
    pub keeps_expired: bool,
    /// The first requests, which are not scored.
    pub warm_up_requests: u64,
}

impl Job {
    #[cfg(feature = "unstable-internals")]
    pub fn new(config: Config) -> Self {
        Self {
            config,
            parent: None,
            model: None,
            fleet: None,
            min_uses: 1,
            keeps_expired: false,
            warm_up_requests: 0,
        }
    }

    fn build(&self, config: &Config) -> Cache {
        let is_infinite = config.policy.spec().name == "infinite";
        let capacity_bytes = if is_infinite { u64::MAX } else { config.capacity_bytes };
        let mut cache = Cache::new(Config { capacity_bytes, ..config.clone() });
        if self.keeps_expired {
            cache.keep_expired();
        }
        cache
    }
}

#[derive(Debug, Clone, Default)]
pub struct Score {
    /// Of all members together.
    pub counters: Counters,
    /// Over the child's misses.
    pub parent: Option<Counters>,
    pub groups: Vec<Tally>,
    /// Spent in the caches, key lookup included and reading excluded.
    pub elapsed: Duration,
}

impl Score {
    /// The requests and the bytes that no cache could serve.
    pub fn missed(&self) -> (u64, u128) {
        let last = self.parent.as_ref().unwrap_or(&self.counters);
        (last.requests - last.hits, last.requested_bytes - last.hit_bytes)
    }

    fn since(self, earlier: &Self) -> Self {
        let groups = self.groups.iter().zip(&earlier.groups).map(|(now, then)| Tally {
            requests: now.requests - then.requests,
            hits: now.hits - then.hits,
            requested_bytes: now.requested_bytes - then.requested_bytes,
            hit_bytes: now.hit_bytes - then.hit_bytes,
            ..*now
        });
        Self {
            counters: self.counters.since(&earlier.counters),
            parent: self.parent.zip(earlier.parent).map(|(now, then)| now.since(&then)),
            groups: groups.collect(),
            elapsed: self.elapsed - earlier.elapsed,
        }
    }
}

struct Simulation<'a> {
    job: &'a Job,
    members: Vec<Cache>,
    /// One for each member, or none.
    gates: Vec<MinUses>,
    parent: Option<Cache>,
    /// Only for a yardstick.
    next_uses: &'a [u64],
    position: u64,
    elapsed: Duration,
}

impl<'a> Simulation<'a> {
    fn new(spool: &'a Spool, job: &'a Job) -> Result<Self, SpoolError> {
        let count = job.fleet.map_or(1, |fleet| fleet.members);
        let mut members: Vec<_> = (0..count).map(|_| job.build(&job.config)).collect();
        for (member, model) in members.iter_mut().zip(job.model.iter().cycle()) {
            member.put_model(model.clone()).map_err(std::io::Error::other)?;
        }
        job.fleet.inspect(|fleet| fleet.enroll(&mut members, &job.config));
        let gate = |_| MinUses::new(job.min_uses, job.config.capacity_bytes);
        let is_yardstick = job.config.policy.spec().family == Family::Yardstick;
        Ok(Self {
            job,
            members,
            gates: if job.min_uses > 1 { (0..count).map(gate).collect() } else { Vec::new() },
            parent: job.parent.as_ref().map(|parent| job.build(parent)),
            next_uses: if is_yardstick { spool.next_uses()? } else { &[] },
            position: 0,
            elapsed: Duration::ZERO,
        })
    }

    fn serve(&mut self, events: &[Event]) {
        let (start, victims) = (Instant::now(), &mut Victims::discarded());
        match (&mut self.members[..], &self.gates[..], &self.parent, self.next_uses) {
            ([cache], [], None, []) => cache.record_all(events, victims, |_, _, _| ()),
            _ => (self.position..)
                .zip(events)
                .for_each(|(at, event)| self.serve_one(at, event, victims)),
        }
        self.position += events.len() as u64;
        self.elapsed += start.elapsed();
    }

    fn serve_one(&mut self, position: u64, event: &Event, victims: &mut Victims) {
        let Job { fleet, config, .. } = self.job;
        let member = fleet.map_or(0, |fleet| fleet.member_for(position, event.key, config.seed));
        let cache = &mut self.members[member];
        let gated = self.gates.get_mut(member).map_or(*event, |gate| gate.apply(event, cache));
        cache.set_next_use(self.next_uses.get(position as usize).copied().unwrap_or(NEVER));
        let Some(parent) = &mut self.parent else {
            cache.record(&gated, victims);
            return;
        };
        // Each level is told whether the other holds the object once the request has been served.
        let (goes_up, upward) =
            (!cache.contains(event.key), Event { held_elsewhere: true, ..*event });
        if goes_up {
            parent.record(&upward, victims);
        }
        let held_elsewhere = parent.contains(event.key);
        let served = cache.record(&Event { held_elsewhere, ..gated }, victims);
        if !goes_up && served.decision != Decision::Hit {
            // The child's copy had expired.
            parent.record(&upward, victims);
        }
    }

    fn outcome(&self) -> Score {
        let add = |a: Vec<Tally>, b: Vec<Tally>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
        Score {
            counters: self.members.iter().map(|member| &member.stats().lifetime).sum(),
            parent: self.parent.as_ref().map(|parent| parent.stats().lifetime),
            groups: self.members.iter().map(Cache::group_tallies).reduce(add).unwrap_or_default(),
            elapsed: self.elapsed,
        }
    }
}

/// `progress` is told how many requests each step covered.
pub fn simulate(spool: &Spool, job: &Job, progress: impl Fn(u64)) -> Result<Score, SpoolError> {
    let mut simulation = Simulation::new(spool, job)?;
    let mut unscored = simulation.outcome();
    spool.replay(|events| {
        let left = job.warm_up_requests.saturating_sub(simulation.position);
        let (warm_up, scored) = events.split_at(left.min(events.len() as u64) as usize);
        if !warm_up.is_empty() {
            simulation.serve(warm_up);
            unscored = simulation.outcome();
        }
        simulation.serve(scored);
        progress(events.len() as u64);
    })?;
    Ok(simulation.outcome().since(&unscored))
}
