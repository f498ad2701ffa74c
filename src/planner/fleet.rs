//! Several simulated caches behind a balancer.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    cache::{Cache, Config},
    policy::Demand,
};

/// Keeps the balancer's choice apart from every other use of a key's hash.
const BALANCER_SEED: u64 = 0xBA1A_4CE5;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Balancer {
    /// Any request may go to any member.
    #[default]
    Random,
    /// Each key always goes to the same member.
    Hash,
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

    pub(super) fn enroll(&self, members: &mut [Cache], config: &Config) {
        if self.shares_demand {
            let objective = config.objective();
            let demand = Arc::new(Demand::new(objective, config.seed));
            for (number, member) in members.iter_mut().enumerate() {
                member.join_fleet(demand.clone(), &number.to_string());
            }
        }
    }
}
