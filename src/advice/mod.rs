//! Why a cache misses, and what each change to its proxy would save at the origin.
//!
//! `params`, `sections` and `storage` propose changes from what the log shows. `model` prices each
//! one against the same simulated proxy, and `lines` writes it down.

mod causes;
mod lines;
mod model;
mod objects;
mod params;
mod scope;
mod sections;
mod setting;
mod storage;
mod store;
mod traffic;

use std::io;

use rayon::prelude::*;

pub use causes::Cause;
pub use setting::Setting;
pub use traffic::{Traffic, TrafficBuilder};

use crate::{
    cache::{Config, Costs, MAX_SIZE_BYTES, ratio},
    trace::{Amount, ProxyKind},
};
use model::origin_load;
use objects::Facts;

/// Below this many requests, nothing is advised.
pub const MIN_REQUESTS: usize = 500;
/// A change must save this share of the fetches or of the bytes.
const MIN_SAVING: f64 = 0.01;
/// A free change that comes this near to one that is not free ranks before it.
const AS_GOOD: f64 = 0.01;
const CHANGES_TOGETHER: usize = 3;
/// Each step of the search for the capacity tries two sizes at once. These leave it within about 2%.
const SEARCH_STEPS: usize = 6;
/// About how many simulations it takes, each over all requests.
pub const USUAL_SIMULATIONS: u64 = 26;

pub struct Options {
    /// The costs, the seed and how space is counted. Its policy and capacity are not used.
    pub config: Config,
    pub capacity_bytes: Option<u64>,
    pub proxy: Option<ProxyKind>,
    /// The requests that are no accesses, and reach the origin all the same.
    pub others: Amount,
    pub warm_up_requests: u64,
}

/// The input of each module that proposes changes.
struct Evidence<'a> {
    traffic: &'a Traffic,
    facts: &'a Facts,
    options: &'a Options,
    /// A fault that wastes fewer fetches than this is not looked into.
    min_fetches: u64,
    /// Called with the number of requests that have been simulated.
    progress: &'a (dyn Fn(u64) + Sync),
}

/// A change that has not been priced yet.
struct Candidate {
    setting: Setting,
    evidence: String,
    warning: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Capacity {
    Given(u64),
    /// The size at which a simulated LRU fetches as much as the proxy did.
    Estimated(u64),
    /// A size for illustration, when nothing is known of the real one.
    Example(u64),
}

impl Capacity {
    pub fn bytes(self) -> u64 {
        let (Self::Given(bytes) | Self::Estimated(bytes) | Self::Example(bytes)) = self;
        bytes
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Saving {
    /// As shares of all that the origin serves. They are negative for a loss.
    pub fetches: f64,
    pub bytes: f64,
    /// Over the time that the log covers.
    pub money: Option<f64>,
    /// What changes are ranked by: the share of the money if there are costs, or else of the fetches.
    rank: f64,
}

pub struct Change {
    pub setting: Setting,
    pub saving: Saving,
    pub evidence: String,
    /// What the log cannot prove about this change. May be empty.
    pub warning: String,
    /// A change has either lines for the proxy, or words.
    pub lines: String,
    pub how: String,
}

pub struct Together {
    /// Indices into [`Advice::changes`].
    pub changes: Vec<usize>,
    pub saving: Saving,
    pub lines: String,
}

pub struct Advice {
    pub capacity: Capacity,
    /// What the origin served by the log's own account, if every line says.
    pub logged: Option<Amount>,
    /// What it serves in the simulation that every saving is measured against.
    pub simulated: Amount,
    pub causes: Vec<(Cause, Amount)>,
    /// The best first.
    pub changes: Vec<Change>,
    pub together: Option<Together>,
}

impl Saving {
    fn between(before: Amount, after: Amount, costs: Costs) -> Self {
        let (fetches, bytes) = (before.lines as f64, before.bytes as f64);
        let price = |load: Amount| {
            load.lines as f64 * costs.request + load.bytes as f64 / 1e9 * costs.gigabyte
        };
        let money = (costs != Costs::default()).then(|| price(before) - price(after));
        let fetches = ratio(fetches - after.lines as f64, fetches);
        let rank = money.map_or(fetches, |money| ratio(money, price(before)));
        Self { fetches, bytes: ratio(bytes - after.bytes as f64, bytes), money, rank }
    }

    /// A change must save enough fetches or bytes, and must not lose a larger share of the other.
    fn is_worth_it(&self) -> bool {
        match self.money {
            Some(_) => self.rank >= MIN_SAVING,
            None => self.fetches.max(self.bytes) >= MIN_SAVING && self.fetches + self.bytes > 0.0,
        }
    }
}

fn find_capacity(
    evidence: &Evidence,
    logged: Option<Amount>,
    least: Amount,
) -> io::Result<Capacity> {
    let most = evidence.traffic.distinct_bytes().clamp(1, MAX_SIZE_BYTES / 4);
    let goal = match (evidence.options.capacity_bytes, logged) {
        (Some(bytes), _) => return Ok(Capacity::Given(bytes)),
        (None, Some(logged)) if evidence.traffic.knows_lifetimes() => logged.lines.max(least.lines),
        (None, _) => return Ok(Capacity::Example(most.div_ceil(10))),
    };
    let (mut low, mut high) = ((most as f64 / 1e5).max(1.0), 2.0 * most as f64);
    for _ in 0..SEARCH_STEPS {
        let third = (high / low).cbrt();
        let (smaller, larger) = (low * third, high / third);
        let fetches = |bytes: f64| origin_load(evidence, bytes as u64, &[]).map(|load| load.lines);
        let (of_smaller, of_larger) = rayon::join(|| fetches(smaller), || fetches(larger));
        (low, high) = match (of_smaller? <= goal, of_larger? <= goal) {
            (true, _) => (low, smaller),
            (false, true) => (smaller, larger),
            (false, false) => (larger, high),
        };
    }
    Ok(Capacity::Estimated(high.ceil() as u64))
}

/// Keeps the best of each setting's values, and puts the best changes first.
fn ranked(mut changes: Vec<Change>) -> Vec<Change> {
    changes.retain(|change| change.saving.is_worth_it());
    changes.sort_by(|a, b| b.saving.rank.total_cmp(&a.saving.rank));
    let mut ranked: Vec<Change> = Vec::new();
    for change in changes {
        let is_other_value = |better: &Change| {
            change.setting.picks_residents() && better.setting.kind() == change.setting.kind()
        };
        let is_outdone = |other: &&Change| {
            change.setting.is_free()
                && !other.setting.is_free()
                && other.saving.rank <= change.saving.rank + AS_GOOD
        };
        if !ranked.iter().any(is_other_value) {
            ranked
                .insert(ranked.len() - ranked.iter().rev().take_while(is_outdone).count(), change);
        }
    }
    ranked
}

/// The indices of the best changes that can be made at once.
fn compatible(changes: &[Change]) -> Vec<usize> {
    let mut places: Vec<usize> = Vec::new();
    for (place, Change { setting, .. }) in changes.iter().enumerate() {
        let is_rival =
            |&other: &usize| setting.picks_residents() && changes[other].setting.picks_residents();
        if places.len() < CHANGES_TOGETHER && !places.iter().any(is_rival) {
            places.push(place);
        }
    }
    places
}

pub fn advise(
    traffic: &Traffic,
    options: &Options,
    progress: &(dyn Fn(u64) + Sync),
) -> io::Result<Advice> {
    let (facts, requests) = (Facts::of(traffic), traffic.requests.len() as u64);
    let mut evidence = Evidence { traffic, facts: &facts, options, min_fetches: 0, progress };
    let scored = ratio(requests.saturating_sub(options.warm_up_requests) as f64, requests as f64);
    let scale = |amount: Amount| Amount {
        lines: (amount.lines as f64 * scored).round() as u64,
        bytes: (amount.bytes as f64 * scored).round() as u128,
    };
    let logged = (traffic.causes.requests_with_status == requests).then(|| traffic.causes.total());
    let least = origin_load(&evidence, MAX_SIZE_BYTES, &[])?;
    let capacity = find_capacity(&evidence, logged.map(scale), least)?;
    let others = scale(options.others);
    let simulated = origin_load(&evidence, capacity.bytes(), &[])? + others;
    evidence.min_fetches = ((MIN_SAVING / 2.0 * simulated.lines as f64) as u64).max(10);

    let mut candidates = Vec::new();
    if traffic.requests.len() >= MIN_REQUESTS {
        let evictions = (simulated.lines - others.lines).saturating_sub(least.lines);
        candidates = storage::candidates(&evidence, capacity.bytes(), evictions);
    }
    let proxy = options.proxy.unwrap_or(ProxyKind::Nginx);
    let saving = |settings: &[&Setting]| {
        let load = origin_load(&evidence, capacity.bytes(), settings)? + others;
        Ok::<_, io::Error>(Saving::between(simulated, load, options.config.costs))
    };
    let price = |candidates: Vec<Candidate>| -> io::Result<Vec<Change>> {
        let price = |Candidate { setting, evidence, warning }| {
            let saving = saving(&[&setting])?;
            let lines = lines::lines(proxy, &setting);
            let how = lines::words(proxy, &setting);
            Ok(Change { setting, saving, evidence, warning, lines, how })
        };
        candidates.into_par_iter().with_max_len(1).map(price).collect()
    };
    let in_traffic = || match traffic.requests.len() {
        ..MIN_REQUESTS => Ok(Vec::new()),
        _ => {
            let mut found = params::candidates(&evidence)?;
            found.extend(sections::short_lifetimes(&evidence)?);
            found.extend(sections::never_kept(&evidence, storage::size_limit_seen(&evidence))?);
            price(found)
        }
    };
    let (of_storage, of_traffic) = rayon::join(|| price(candidates), in_traffic);
    let changes = ranked(of_traffic?.into_iter().chain(of_storage?).collect());

    let places = compatible(&changes);
    let settings: Vec<_> = places.iter().map(|&place| &changes[place].setting).collect();
    let each_lines = places.iter().map(|&place| changes[place].lines.as_str());
    let all_lines: Vec<_> = each_lines.filter(|lines| !lines.is_empty()).collect();
    let together = match settings.len() {
        0 | 1 => None,
        _ => Some(Together {
            saving: saving(&settings)?,
            lines: all_lines.join("\n"),
            changes: places,
        }),
    };
    Ok(Advice {
        capacity,
        logged: logged.map(|logged| logged + options.others),
        simulated,
        causes: if logged.is_some() { traffic.causes.ranked(options.others) } else { Vec::new() },
        changes,
        together,
    })
}
