//! What steering would mean for the proxy that wrote a log: the figures that a report opens with.

use super::{Job, Outcome, Spool, SpoolError, simulate, simulate::build};
use crate::{
    cache::{Config, Counters, Decision, Victims},
    policy::Choice,
};

/// Halvings of the range in a search for a size, which leave it within about 2%.
const SEARCH_STEPS: usize = 10;

/// The size at which the comparison is made, and how it was come by.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Disk {
    Given(u64),
    /// LRU scores there what the proxy did.
    Estimated(u64),
    /// Nothing is known of the real one.
    Example(u64),
}

impl Disk {
    pub fn bytes(self) -> u64 {
        let (Self::Given(bytes) | Self::Estimated(bytes) | Self::Example(bytes)) = self;
        bytes
    }
}

/// The misses that no size or policy avoids, each as requests and bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reach {
    pub first_sight: [u128; 2],
    pub uncacheable: [u128; 2],
    pub expired: [u128; 2],
    /// Of a cache that never evicts.
    pub counters: Counters,
    pub used_bytes: u64,
}

pub struct Outlook {
    pub disk: Disk,
    pub config: Config,
    pub steered: Outcome,
    pub lru: Counters,
    /// The size at which LRU reaches the steered HR, and that for the BHR.
    pub lru_needs: [u64; 2],
    pub reach: Reach,
}

fn named(config: &Config, policy: &str) -> Config {
    Config { policy: policy.parse().unwrap_or_else(|_| Choice::default()), ..config.clone() }
}

impl Reach {
    fn of(spool: &Spool, config: &Config) -> Result<Self, SpoolError> {
        let config = Config { groups: Vec::new(), ..named(config, "infinite") };
        let (mut cache, mut reach) = (build(&config, spool), Self::default());
        spool.replay(|events| {
            cache.record_all(events, &mut Victims::discarded(), |_, served, _| {
                let [requests, bytes] = match (served.decision, served.was_resident) {
                    (Decision::Hit, _) => return,
                    (Decision::Bypass, _) => &mut reach.uncacheable,
                    (_, true) => &mut reach.expired,
                    (_, false) => &mut reach.first_sight,
                };
                (*requests, *bytes) = (*requests + 1, *bytes + u128::from(served.size_bytes));
            });
        })?;
        Ok(Self { counters: cache.stats().lifetime, used_bytes: cache.used_bytes(), ..reach })
    }
}

impl Outlook {
    /// `config` is that of the steered cache. Its capacity is the proxy's own if `is_given`.
    pub fn of(spool: &Spool, config: &Config, is_given: bool) -> Result<Self, SpoolError> {
        let (reach, size) = (Reach::of(spool, config)?, config.capacity_bytes);
        let run = |config: Config| simulate(spool, &Job::new(config), |_| ());
        // The proxy alone has no floors or caps.
        let lru_at = |bytes| {
            run(Config { groups: Vec::new(), capacity_bytes: bytes, ..named(config, "lru") })
        };
        let search = |is_enough: &dyn Fn(&Counters) -> bool| {
            let most = reach.used_bytes.max(1) as f64;
            let (mut low, mut high) = ((most / 1e6).max(1.0), most);
            for _ in 0..SEARCH_STEPS {
                let middle = (low * high).sqrt();
                *(if is_enough(&lru_at(middle as u64)?.counters) { &mut high } else { &mut low }) =
                    middle;
            }
            Ok::<_, SpoolError>(high.ceil() as u64)
        };
        let has_floors = config.groups.iter().any(|group| group.min_bytes > 0);
        let disk =
            match spool.summary().logged.filter(|logged| logged.from_empty.hits > 0 && !has_floors)
            {
                _ if is_given => Disk::Given(size),
                Some(logged) => Disk::Estimated(search(&|lru| lru.hits >= logged.from_empty.hits)?),
                None => Disk::Example(size),
            };
        let config = Config { capacity_bytes: disk.bytes(), ..config.clone() };
        let (steered, lru) = rayon::join(|| run(config.clone()), || lru_at(disk.bytes()));
        let (steered, lru) = (steered?, lru?.counters);
        let goal = steered.counters;
        let (for_hits, for_bytes) = rayon::join(
            || search(&|lru| lru.hits >= goal.hits),
            || search(&|lru| lru.hit_bytes >= goal.hit_bytes),
        );
        Ok(Self { disk, config, steered, lru, lru_needs: [for_hits?, for_bytes?], reach })
    }
}
