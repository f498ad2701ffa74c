//! The proxy as it is, which every change is measured against.

use std::io;

use super::{facts::Facts, setting::Setting};
use crate::{
    cache::{Config, Costs, MAX_SIZE_BYTES, ratio},
    model::{Cause, Job, Knowledge, Load, Model, Reproduction},
};

/// A change must save this share of the fetches or of the bytes.
const MIN_SAVING: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Capacity {
    /// By a flag or by the configuration.
    Given(u64),
    /// The log shows evictions, and at this size the model fetches as much as the proxy did.
    Estimated(u64),
    /// The log shows no evictions, so any size that it may have is enough.
    Ample,
    /// A size for illustration, when the log does not say what was a hit.
    Example(u64),
}

/// The input of each module that proposes changes.
pub struct Inquiry<'a> {
    pub model: Model<'a>,
    pub job: Job,
    pub capacity: Capacity,
    pub facts: Facts,
    pub reproduction: Reproduction,
    /// Is told how many lines have been simulated.
    progress: &'a (dyn Fn(u64) + Sync),
}

/// A change that has not been priced yet.
pub struct Candidate {
    pub setting: Setting,
    pub evidence: String,
    /// What the log cannot prove about it. May be empty.
    pub warning: String,
}

#[derive(Debug, Clone, Copy)]
pub struct Saving {
    /// As shares of all that the origin serves. They are negative for a loss.
    pub fetches: f64,
    pub bytes: f64,
    /// Over the time that the log covers.
    pub money: Option<f64>,
    /// What changes are ranked by: the share of the money if there are costs, or else of the fetches.
    pub rank: f64,
}

impl Capacity {
    pub fn bytes(self) -> Option<u64> {
        match self {
            Self::Given(bytes) | Self::Estimated(bytes) | Self::Example(bytes) => Some(bytes),
            Self::Ample => None,
        }
    }
}

impl Saving {
    /// A change must save enough fetches or bytes, and must not lose a larger share of the other.
    pub fn is_worth_it(&self) -> bool {
        match self.money {
            Some(_) => self.rank >= MIN_SAVING,
            None => self.fetches.max(self.bytes) >= MIN_SAVING && self.fetches + self.bytes > 0.0,
        }
    }
}

impl<'a> Inquiry<'a> {
    /// `job` has the costs, the seed and the warm-up. Its policy and its capacity are not used.
    pub fn new(
        mut model: Model<'a>,
        mut job: Job,
        progress: &'a (dyn Fn(u64) + Sync),
    ) -> io::Result<Self> {
        model.believe_nothing_is_stored();
        job.config = Config { policy: model.setup.policy.clone(), ..job.config };
        let summary = model.spool.summary();
        let find_capacity = || -> io::Result<_> {
            Ok(match (model.setup.capacity_bytes, model.shown_capacity_bytes) {
                (Some(bytes), _) => Capacity::Given(bytes),
                (None, Some(_)) => Capacity::Estimated(model.fit_capacity(&job, progress)?),
                _ if summary.logged.requests > 0 && model.knowledge != Knowledge::Assumed => {
                    Capacity::Ample
                }
                _ => Capacity::Example(summary.distinct_bytes.div_ceil(10).max(1)),
            })
        };
        let (capacity, facts) = rayon::join(find_capacity, || Facts::of(&model));
        let capacity = capacity?;
        job.config.capacity_bytes = capacity.bytes().unwrap_or(u64::MAX).min(MAX_SIZE_BYTES);
        let reproduction = model.reproduce(&job, progress)?;
        Ok(Self { model, job, capacity, facts: facts?, reproduction, progress })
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

    /// What the model saves with these changes, as a share of what the proxy really took.
    pub fn price(&self, settings: &[&Setting]) -> io::Result<Saving> {
        let mut model = self.model.clone();
        let mut job = self.job.clone();
        for setting in settings {
            setting.apply(&mut model, &mut job, &self.facts)?;
        }
        let after = model.run(&job, self.progress)?.origin.simulated;
        let before = self.reproduction.origin.simulated;
        let share = |amount: &dyn Fn(Load) -> f64| {
            // A model that misses more than the proxy did must not save more than all of it.
            ratio(amount(before) - amount(after), amount(before).max(amount(self.origin())))
        };
        let costs = job.config.costs;
        let price = |load: Load| costs.of(load.fetches as f64, load.bytes as f64);
        let money = (costs != Costs::default()).then(|| price(before) - price(after));
        let fetches = share(&|load| load.fetches as f64);
        let rank = if money.is_some() { share(&price) } else { fetches };
        Ok(Saving { fetches, bytes: share(&|load| load.bytes as f64), money, rank })
    }
}
