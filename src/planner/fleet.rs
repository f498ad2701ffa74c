//! Runs a trace through several caches behind a balancer.

use std::{sync::Arc, time::Instant};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Job, Outcome, Spool, SpoolError};
use crate::{
    cache::{Cache, Tally, Victims},
    policy::Demand,
};

/// Keeps the balancer's choice apart from every other use of a key's hash.
const BALANCER_SEED: u64 = 0xBA1A_4CE5;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Balancer {
    /// Any request may go to any member.
    #[default]
    Random,
    /// Each key always goes to the same member.
    Hash,
}

impl std::str::FromStr for Balancer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "random" => Ok(Self::Random),
            "hash" => Ok(Self::Hash),
            _ => Err("expected random or hash"),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Fleet {
    /// At least one.
    pub members: usize,
    pub balancer: Balancer,
    pub shares_demand: bool,
}

impl Fleet {
    /// The member that gets the request with this position in the trace.
    pub fn member_for(&self, position: u64, key: &[u8], seed: u64) -> usize {
        let position = position.to_le_bytes();
        let hashed = if self.balancer == Balancer::Hash { key } else { &position };
        (xxh3_64_with_seed(hashed, seed ^ BALANCER_SEED) % self.members as u64) as usize
    }

    /// The outcome is that of all members together.
    pub(super) fn simulate(
        &self,
        spool: &Spool,
        job: &Job,
        progress: impl Fn(u64),
    ) -> Result<Outcome, SpoolError> {
        let config = &job.config;
        let mut members =
            (0..self.members).map(|_| job.build(spool)).collect::<Result<Vec<Cache>, _>>()?;
        if self.shares_demand {
            let demand =
                Arc::new(Demand::new(config.policy.objective(config.objective), config.seed));
            for (number, member) in members.iter_mut().enumerate() {
                member.join_fleet(demand.clone(), &number.to_string());
            }
        }
        let (mut victims, mut outcome, mut positions) =
            (Victims::discarded(), Outcome::default(), 0..);
        spool.replay(|events| {
            let start = Instant::now();
            for (event, position) in events.iter().zip(&mut positions) {
                members[self.member_for(position, event.key, config.seed)]
                    .record(event, &mut victims);
            }
            outcome.elapsed += start.elapsed();
            progress(events.len() as u64);
        })?;
        outcome.counters = members.iter().map(|member| &member.stats().lifetime).sum();
        let add = |a: Vec<Tally>, b: Vec<Tally>| a.into_iter().zip(b).map(|(a, b)| a + b).collect();
        outcome.groups = members.iter().map(Cache::group_tallies).reduce(add).unwrap_or_default();
        Ok(outcome)
    }
}
