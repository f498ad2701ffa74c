//! Tells expiry from eviction, by expectation and maximization.
//!
//! Two things are fitted in turn: how likely the proxy is to still hold an object on each bucket, and
//! how common each lifetime is. The fit starts by blaming eviction for every miss, and keeps a lifetime only if
//! some objects prove it, by missing again and again where others hit. An object that the log says little
//! about gets a lifetime at random, as common as it is among its like, so that totals come out right.

use foldhash::HashMap;

use super::{
    repeat::{Evidence, Repeat},
    scales::{
        self, ALWAYS_STALE, ENDLESS, EvictionBucket, GAPS, LIFETIME_STEPS, LifetimeStep,
        NEVER_STORED, SIZES,
    },
};
use crate::{
    model::catalog::Lifetime,
    trace::{CacheStatus, Object},
};

const ROUNDS: usize = 24;
/// The highest chance of a hit. Reloads, purges and variants miss too, so no hit is certain.
const MAX_HIT_CHANCE: f64 = 0.98;
/// An object proves a lifetime when that explains its misses this many times better than eviction does.
const PROOF_ODDS: f64 = 2000.0;
/// The chance that a proxy fetches a copy again before its lifetime is over.
const EARLY_REFETCH: f64 = 0.01;
/// The weight of the wider prior in a class's lifetimes, in objects.
const PRIOR_WEIGHT: f64 = 2.0;

type Chances = [f64; LIFETIME_STEPS];

/// An object, and its repeats.
#[derive(Clone, Copy)]
struct Case<'a> {
    object: &'a Object,
    /// The shortest lifetime that its hits allow.
    at_least: LifetimeStep,
    repeats: &'a [Repeat],
    /// Whether the log would have said so if a miss had found an expired copy.
    logs_expiry: bool,
}

impl Case<'_> {
    /// A miss on a copy of unknown age says nothing about its lifetime.
    fn telling(&self) -> impl Iterator<Item = &Repeat> {
        self.repeats.iter().filter(|own| own.is_age_known || own.status == CacheStatus::Hit)
    }

    /// The shortest lifetime under which the request would have found a copy, unless that was evicted.
    fn finds_copy_from(&self, repeat: &Repeat) -> usize {
        usize::from(if self.logs_expiry { ALWAYS_STALE } else { repeat.age })
    }
}

/// By bucket, the chance that an object which is still of use is still held.
struct Survival(Vec<f64>);

impl Survival {
    /// `counts` are hits and tries by bucket.
    fn new(counts: &[[f64; 2]]) -> Self {
        Self(counts.chunks(GAPS * SIZES).flat_map(Self::of_one_run).collect())
    }

    fn of_one_run(counts: &[[f64; 2]]) -> Vec<f64> {
        let sum = |cells: &[[f64; 2]]| {
            cells.iter().fold([0.0; 2], |sum, cell| [sum[0] + cell[0], sum[1] + cell[1]])
        };
        let by_gap: Vec<[f64; 2]> = counts.chunks(SIZES).map(sum).collect();

        let chances = counts.chunks(SIZES).enumerate().flat_map(|(gap, cells)| {
            // An object that survives a longer gap would have survived this one, so longer gaps are
            // pooled in.
            let pooled = by_gap[gap..].iter().scan([0.0; 2], |total, next| {
                *total = sum(&[*total, *next]);
                Some(total[0] / (total[1] + 1.0))
            });
            let general = pooled.fold(0.0, f64::max);
            cells.iter().map(move |[hits, tries]| {
                ((hits + 4.0 * general) / (tries + 4.0)).min(MAX_HIT_CHANCE)
            })
        });
        chances.collect()
    }

    /// How likely an object's misses are under each lifetime.
    fn likelihoods(&self, case: &Case) -> Chances {
        let least = usize::from(case.at_least);
        let mut factors = [1.0; LIFETIME_STEPS];
        for repeat in case.telling() {
            let (from, factor) = match repeat.status {
                CacheStatus::Hit => continue,
                CacheStatus::Miss => {
                    (case.finds_copy_from(repeat), 1.0 - self.0[repeat.bucket.index()])
                }
                _ => (repeat.age.into(), EARLY_REFETCH),
            };
            // A miss within every possible lifetime favours none of them.
            if from > least {
                factors[from] *= factor;
            }
        }
        let mut product = 1.0;
        std::array::from_fn(|lifetime| {
            product = (product * factors[lifetime]).max(1e-30);
            if lifetime < least { 0.0 } else { product }
        })
    }
}

fn normalized(weights: Chances) -> Chances {
    let total: f64 = weights.iter().sum();
    weights.map(|weight| weight / total)
}

/// Every prior leaves a chance of an endless lifetime, and that is always possible.
fn posterior(prior: &Chances, likelihoods: &Chances) -> Chances {
    normalized(std::array::from_fn(|lifetime| {
        (prior[lifetime] + if lifetime == usize::from(ENDLESS) { 1e-6 } else { 0.0 })
            * likelihoods[lifetime]
    }))
}

fn add(total: &mut Chances, chances: &Chances) {
    total.iter_mut().zip(chances).for_each(|(total, chance)| *total += chance);
}

/// What one round finds over all objects.
struct Round {
    /// Hits and tries, by bucket.
    counts: Vec<[f64; 2]>,
    shares: Chances,
    /// The shares among the objects that prove a lifetime.
    proofs: Chances,
}

impl Round {
    /// The first round blames eviction for every miss.
    fn count(&mut self, case: &Case, survival: &Survival, prior: &Chances, is_first: bool) {
        let likelihoods = survival.likelihoods(case);
        let mut chances = posterior(prior, &likelihoods);
        add(&mut self.shares, &chances);
        if likelihoods[usize::from(ENDLESS)] * PROOF_ODDS < 1.0 {
            // An object that was never seen in the store proves no lifetime, however short.
            let provable = if case.at_least == NEVER_STORED { 1 } else { LIFETIME_STEPS };
            for (proof, chance) in self.proofs.iter_mut().zip(chances).take(provable) {
                *proof += chance;
            }
        }
        // Turns the chance of each lifetime into the chance of at least that lifetime.
        for lifetime in (1..LIFETIME_STEPS).rev() {
            chances[lifetime - 1] += chances[lifetime];
        }
        for repeat in case.telling() {
            let [hits, tries] = &mut self.counts[repeat.bucket.index()];
            *hits += f64::from(repeat.status != CacheStatus::Miss);
            *tries += if is_first { 1.0 } else { chances[case.finds_copy_from(repeat)] };
        }
    }

    fn drop_unproven(&mut self) {
        let proven: f64 = self.proofs.iter().sum();
        for (share, proof) in self.shares.iter_mut().zip(self.proofs).take(ENDLESS.into()) {
            let is_proven =
                proof >= 0.01 * *share && proof >= (proven / 20.0).min(0.3) && proven >= 0.5;
            *share *= f64::from(is_proven);
        }
    }
}

/// Fits survival, and the shares of the lifetimes that are proven.
fn fit(cases: &[Case]) -> (Survival, Chances) {
    let mut prior = [0.2 / LIFETIME_STEPS as f64; LIFETIME_STEPS];
    prior[usize::from(NEVER_STORED)] = 0.1;
    prior[usize::from(ENDLESS)] = 0.7;
    let mut survival = Survival(vec![0.0; EvictionBucket::COUNT]);
    for number in 0..ROUNDS {
        let counts = vec![[0.0; 2]; EvictionBucket::COUNT];
        let mut round =
            Round { counts, shares: [0.0; LIFETIME_STEPS], proofs: [0.0; LIFETIME_STEPS] };
        for case in cases {
            round.count(case, &survival, &prior, number == 0);
        }
        if number >= ROUNDS / 2 {
            round.drop_unproven();
        }
        round.shares[usize::from(ENDLESS)] += 1.0;
        survival = Survival::new(&round.counts);
        if number > 0 {
            prior = normalized(round.shares);
        }
    }
    (survival, prior)
}

/// How common each lifetime is in each class. A class with little evidence stays near `wider`.
fn class_priors<'a>(
    cases: &[Case],
    survival: &Survival,
    class: impl Fn(&Case) -> u32,
    wider: impl Fn(&Case) -> &'a Chances,
) -> HashMap<u32, Chances> {
    let likelihoods: Vec<_> = cases.iter().map(|case| survival.likelihoods(case)).collect();
    let mut priors: HashMap<u32, Chances> = HashMap::default();
    for _ in 0..ROUNDS / 4 {
        let mut shares: HashMap<u32, Chances> = HashMap::default();
        for (case, likelihoods) in cases.iter().zip(&likelihoods) {
            let prior = priors.get(&class(case)).unwrap_or_else(|| wider(case));
            let prior_counts = || wider(case).map(|share| share * PRIOR_WEIGHT);
            add(
                shares.entry(class(case)).or_insert_with(prior_counts),
                &posterior(prior, likelihoods),
            );
        }
        priors = shares.into_iter().map(|(class, shares)| (class, normalized(shares))).collect();
    }
    priors
}

fn draw(chances: &Chances, seed: u16) -> LifetimeStep {
    let mut left = (f64::from(seed) + 0.5) / 65_536.0;
    let drawn = chances.iter().position(|chance| {
        left -= chance;
        left < 0.0
    });
    drawn.map_or(ENDLESS, |lifetime| lifetime as LifetimeStep)
}

/// Each object's lifetime. `repeats` are in the order of their objects.
pub fn infer(
    objects: &[Object],
    evidence: &[Evidence],
    repeats: &[Repeat],
    logs_expiry: bool,
) -> Vec<Lifetime> {
    let cases = || {
        let mut runs = repeats.chunk_by(|a, b| a.object == b.object).peekable();
        (0..).zip(objects.iter().zip(evidence)).map(move |(number, (object, evidence))| {
            let repeats = runs.next_if(|run| run[0].object == number).unwrap_or_default();
            Case { object, at_least: evidence.at_least(), repeats, logs_expiry }
        })
    };
    let sampled: Vec<_> = cases().filter(|case| case.telling().any(|own| own.is_sampled)).collect();
    let (survival, prior) = fit(&sampled);
    if prior[usize::from(ENDLESS)] == 1.0 {
        return vec![Lifetime::Endless; objects.len()];
    }

    // Proxies keep nothing above some size.
    let stored = objects.iter().zip(evidence).filter(|(_, evidence)| evidence.was_stored());
    let largest = stored.map(|(object, _)| scales::size(object.bytes)).max().unwrap_or(0);
    let class =
        |case: &Case| if scales::size(case.object.bytes) > largest { 0 } else { case.object.class };
    // URLs with queries seldom repeat, so their prior comes from similar URLs without one.
    let families = class_priors(&sampled, &survival, |case| class(case) >> 1, |_| &prior);
    let of_family = |case: &Case| families.get(&(class(case) >> 1)).unwrap_or(&prior);
    let classes = class_priors(&sampled, &survival, class, of_family);
    let step_of = |case: Case| {
        let prior = classes.get(&class(&case)).unwrap_or_else(|| of_family(&case));
        let says_nothing = case.repeats.is_empty() && case.at_least == NEVER_STORED;
        let chances =
            if says_nothing { *prior } else { posterior(prior, &survival.likelihoods(&case)) };
        let step = draw(&chances, case.object.seed);
        // Where a whole family shows nothing, the lifetimes of other families are no guide.
        let is_unknown = case.repeats.is_empty() && !families.contains_key(&(class(&case) >> 1));
        if is_unknown && step != NEVER_STORED { ENDLESS } else { step }
    };
    let steps: Vec<_> = cases().map(step_of).collect();
    let ends_ms = exact_ends(&steps, evidence, repeats);
    let lifetime = |step| match step {
        NEVER_STORED => Lifetime::NeverKept,
        ALWAYS_STALE => Lifetime::NeverFresh,
        ENDLESS => Lifetime::Endless,
        step => Lifetime::Ms(ends_ms[usize::from(step)]),
    };
    steps.into_iter().map(lifetime).collect()
}

/// Each step's lifetime. One that is not on the scale ends with the last hit, where misses begin.
fn exact_ends(
    steps: &[LifetimeStep],
    evidence: &[Evidence],
    repeats: &[Repeat],
) -> [u32; LIFETIME_STEPS] {
    let mut last_hits = [0; LIFETIME_STEPS];
    for (&step, evidence) in
        steps.iter().zip(evidence).filter(|&(&step, own)| own.at_least() == step)
    {
        let last_ms = &mut last_hits[usize::from(step)];
        *last_ms = evidence.longest_hit_ms.unwrap_or(0).max(*last_ms);
    }
    let mut ends = std::array::from_fn(|step| scales::lifetime_ms(step as LifetimeStep));
    for miss in repeats
        .iter()
        .filter(|own| own.status != CacheStatus::Hit && own.age == steps[own.object as usize])
    {
        let step = usize::from(miss.age);
        let last_ms = last_hits[step].div_ceil(1000).saturating_mul(1000);
        if last_ms > 0 && miss.age_ms > last_ms {
            ends[step] = last_ms;
        }
    }
    ends
}
