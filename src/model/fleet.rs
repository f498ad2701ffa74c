//! Several simulated caches behind a balancer.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::member::Member;
use crate::{cache::Config, policy::Demand, proxy::KeyParts};

/// Keeps the balancer's choice apart from every other use of a key's hash.
const BALANCER_SEED: u64 = 0xBA1A_4CE5;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Balancer {
    /// Any request may go to any member.
    #[default]
    Random,
    /// Each key always goes to the same member.
    Hash,
    /// So does each path, whatever its query.
    #[value(skip)]
    Path,
}

#[derive(Debug, Clone, Copy)]
pub struct Fleet {
    /// At least one.
    pub members: usize,
    pub balancer: Balancer,
}

impl Fleet {
    /// The member that gets the request with this position in the trace.
    pub fn member_for(&self, position: u64, key: &[u8], seed: u64) -> usize {
        let position = position.to_le_bytes();
        let hashed = match self.balancer {
            Balancer::Random => &position,
            Balancer::Hash => key,
            Balancer::Path => KeyParts::of(key).path,
        };
        (xxh3_64_with_seed(hashed, seed ^ BALANCER_SEED) % self.members as u64) as usize
    }
}

/// Lets the members learn from each other's requests, if their policy can.
pub fn share_demand(members: &mut [Member], config: &Config) {
    let demand = Arc::new(Demand::new(config.objective(), config.seed));
    for (number, member) in members.iter_mut().enumerate() {
        member.store.cache.join_fleet(demand.clone(), &number.to_string());
    }
}
