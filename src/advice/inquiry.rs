//! The proxy as it is, which every change is measured against.

use std::io;

use super::{
    facts::Facts,
    proposal::{Effect, Proposal},
};
use crate::{
    cache::{Cause, Config, Costs, MAX_SIZE_BYTES, ratio},
    model::{Job, Knowledge, Load, Model, Reproduction},
    trace::{ProxyKind, Report},
};

/// A change must save this share of the fetches or of the bytes.
const MIN_SAVING: f64 = 0.01;
const NOTABLE_OVERSHOOT_DIVISOR: u64 = 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Capacity {
    /// By a flag or by the configuration.
    Given(u64),
    /// The log shows evictions, and at this size the model fetches as much as the proxy did.
    Estimated(u64),
    /// The log shows no evictions, so the model has room for everything.
    Ample,
}

/// The input of each module that proposes changes.
pub struct Inquiry<'a> {
    pub model: Model<'a>,
    pub job: Job,
    pub capacity: Capacity,
    pub facts: Facts,
    pub reproduction: Reproduction,
    pub reading: &'a Report,
    /// Is told how many lines have been simulated.
    progress: &'a (dyn Fn(u64) + Sync),
}

#[derive(Debug, Clone, Copy)]
pub struct Saving {
    /// As shares of all that the origin serves. They are negative for a loss.
    pub fetches: f64,
    pub bytes: f64,
    /// Over the time that the log covers.
    pub money: Option<f64>,
    /// What changes are ranked by: the share of the money if there are costs. Without them it is the larger
    /// of the two shares, less a loss in the other.
    pub rank: f64,
}

impl Capacity {
    pub fn bytes(self) -> Option<u64> {
        match self {
            Self::Given(bytes) | Self::Estimated(bytes) => Some(bytes),
            Self::Ample => None,
        }
    }
}

impl Saving {
    /// A change must save enough fetches or bytes, and must not lose a larger share of the other.
    /// `left` is the share of each that it is measured against.
    pub fn is_worth_it(&self, [fetches_left, bytes_left]: [f64; 2]) -> bool {
        let saves_enough =
            self.fetches >= MIN_SAVING * fetches_left || self.bytes >= MIN_SAVING * bytes_left;
        match self.money {
            Some(_) => self.rank >= MIN_SAVING,
            None => saves_enough && self.rank > 0.0,
        }
    }
}

impl<'a> Inquiry<'a> {
    /// `job` has the costs, the seed and the warm-up. Its policy and its capacity are not used.
    pub fn new(
        mut model: Model<'a>,
        mut job: Job,
        reading: &'a Report,
        progress: &'a (dyn Fn(u64) + Sync),
    ) -> io::Result<Self> {
        model.believe_nothing_is_stored();
        job.config = Config { policy: model.setup.policy.clone(), ..job.config };
        let find_capacity = || -> io::Result<_> {
            Ok(match (model.setup.capacity_bytes, model.shown_capacity_bytes) {
                (Some(bytes), _) => Capacity::Given(bytes),
                (None, Some(_)) => Capacity::Estimated(model.fit_capacity(&job, progress)?),
                (None, None) => Capacity::Ample,
            })
        };
        let (capacity, facts) = rayon::join(find_capacity, || Facts::of(&model));
        let capacity = capacity?;
        job.config.capacity_bytes = capacity.bytes().unwrap_or(u64::MAX).min(MAX_SIZE_BYTES);
        let reproduction = model.reproduce(&job, progress)?;
        Ok(Self { model, job, capacity, facts: facts?, reproduction, reading, progress })
    }

    /// Whether every access says what the proxy did with it.
    pub fn has_statuses(&self) -> bool {
        let summary = self.model.spool.summary();
        summary.logged.requests == summary.requests && self.model.knowledge != Knowledge::Assumed
    }

    /// What the origin served for the real proxy, or would serve for the simulated one.
    pub fn origin(&self) -> Load {
        self.reproduction.origin.of_proxy()
    }

    /// A fault that wastes fewer fetches than this is not looked into.
    pub fn min_fetches(&self) -> u64 {
        ((MIN_SAVING / 2.0 * self.origin().fetches as f64) as u64).max(10)
    }

    pub fn load_of(&self, cause: Cause) -> Load {
        let found = self.reproduction.causes.iter().find(|(own, _)| *own == cause);
        found.map(|&(_, load)| load).unwrap_or_default()
    }

    /// The fetches that a larger store would have saved. The log and the model must both show them.
    pub fn evictions(&self) -> u64 {
        match self.has_statuses() {
            true => self.load_of(Cause::Evicted).fetches,
            false => self.reproduction.evictions,
        }
    }

    /// Whether a cause takes enough fetches or bytes to be looked into.
    pub fn matters(&self, load: Load) -> bool {
        let has_bytes = load.bytes as f64 >= MIN_SAVING * self.origin().bytes as f64;
        load.fetches >= self.min_fetches() || has_bytes && load.fetches >= 10
    }

    /// The proxy that the advice is for. Of a log that could be any proxy's, it is for nginx.
    pub fn proxy(&self) -> ProxyKind {
        self.model.setup.kind.unwrap_or(ProxyKind::Nginx)
    }

    /// `None` if it is not known.
    pub fn price(&self, proposal: &Proposal) -> io::Result<Option<Saving>> {
        let before = self.reproduction.origin.simulated;
        Ok(match proposal.effect {
            Effect::Simulated(_) => Some(self.price_together(&[proposal])?),
            Effect::AtMost(load) => Some(self.saving(before.saturating_sub(load))),
            Effect::NotKnown => None,
        })
    }

    /// Those that cannot be simulated count for nothing.
    pub fn price_together(&self, proposals: &[&Proposal]) -> io::Result<Saving> {
        let mut model = self.model.clone();
        let mut job = self.job.clone();
        for proposal in proposals {
            if let Effect::Simulated(apply) = &proposal.effect {
                apply(&mut model, &mut job, &self.facts)?;
            }
        }
        let mut score = model.run(&job, self.progress)?;
        // A proxy that stores less also passes its size by less. A rival policy is given the same room.
        let is_same_policy = job.config.policy == self.job.config.policy;
        if is_same_policy
            && model.overshoot_bytes > job.config.capacity_bytes / NOTABLE_OVERSHOOT_DIVISOR
        {
            let stored =
                ratio(score.counters.written_bytes as f64, self.reproduction.written_bytes as f64);
            model.overshoot_bytes = (model.overshoot_bytes as f64 * stored) as u64;
            score = model.run(&job, self.progress)?;
        }
        Ok(self.saving(score.origin.simulated))
    }

    /// What the model saves if it takes only `after`, as a share of what the proxy really took.
    fn saving(&self, after: Load) -> Saving {
        let before = self.reproduction.origin.simulated;
        let share = |amount: &dyn Fn(Load) -> f64| {
            // A model that misses more than the proxy did must not save more than all of it.
            ratio(amount(before) - amount(after), amount(before).max(amount(self.origin())))
        };
        let costs = self.job.config.costs;
        let price = |load: Load| costs.of(load.fetches as f64, load.bytes as f64);
        let money = (costs != Costs::default()).then(|| price(before) - price(after));
        let fetches = share(&|load| load.fetches as f64);
        let bytes = share(&|load| load.bytes as f64);
        let loss = fetches.min(bytes).min(0.0);
        let rank = if money.is_some() { share(&price) } else { fetches.max(bytes) + loss };
        Saving { fetches, bytes, money, rank }
    }
}
