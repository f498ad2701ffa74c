//! Tells expiry from eviction, by expectation and maximization.
//!
//! Two things are fitted in turn: how likely the proxy is to still hold an object on each bucket, and
//! how common each lifetime is. The fit starts by blaming eviction for every miss, and keeps a lifetime only if
//! some keys prove it, by missing again and again where others hit. A key that the log says little
//! about gets a lifetime at random, as common as it is among its like, so that totals come out right.

use foldhash::HashMap;

use super::{
    Key, Repeat,
    scales::{ENDLESS, EvictionBucket, GAPS, LIFETIME_STEPS, LifetimeStep, NEVER_STORED, SIZES},
};
use crate::trace::CacheStatus;

const FITTED_KEYS: usize = 40_000;
const ROUNDS: usize = 24;
/// The highest chance of a hit. Reloads, purges and variants miss too, so no hit is certain.
const MAX_HIT_CHANCE: f64 = 0.98;
/// A key proves a lifetime when that explains its misses this many times better than eviction does.
const PROOF_ODDS: f64 = 2000.0;
/// The chance that a proxy fetches a copy again before its lifetime is over.
const EARLY_REFETCH: f64 = 0.01;
/// The weight of the wider prior in a class's lifetimes, in keys.
const PRIOR_WEIGHT: f64 = 2.0;

type Chances = [f64; LIFETIME_STEPS];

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

    /// How likely a key's misses are under each lifetime.
    fn likelihoods(&self, key: &Key, repeats: &[Repeat]) -> Chances {
        let (mut factors, least) = ([1.0; LIFETIME_STEPS], usize::from(key.at_least));
        // A miss within every possible lifetime favours none of them.
        for repeat in repeats.iter().filter(|repeat| usize::from(repeat.age) > least) {
            factors[usize::from(repeat.age)] *= match repeat.cache_status {
                CacheStatus::Expired => EARLY_REFETCH,
                _ => 1.0 - self.0[repeat.bucket.index()],
            };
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

/// The repeats of each key, side by side.
struct Grouped {
    repeats: Vec<Repeat>,
    starts: Vec<usize>,
}

impl Grouped {
    /// Hits are needed only for the keys that are fitted.
    fn new(keys: usize, mut repeats: Vec<Repeat>, is_fitted: impl Fn(usize) -> bool) -> Self {
        repeats.retain(|repeat| {
            repeat.cache_status != CacheStatus::Hit || is_fitted(repeat.key as usize)
        });
        let mut starts = vec![0; keys + 1];
        repeats.iter().for_each(|repeat| starts[repeat.key as usize] += 1);
        (1..=keys).for_each(|key| starts[key] += starts[key - 1]);
        let mut sorted = repeats.clone();
        for repeat in repeats {
            starts[repeat.key as usize] -= 1;
            sorted[starts[repeat.key as usize]] = repeat;
        }
        Self { repeats: sorted, starts }
    }

    fn of(&self, key: usize) -> &[Repeat] {
        &self.repeats[self.starts[key]..self.starts[key + 1]]
    }
}

/// Fits survival, and the shares of the lifetimes that are proven.
fn fit(keys: &[(&Key, &[Repeat])]) -> (Survival, Chances) {
    let mut prior = [0.2 / LIFETIME_STEPS as f64; LIFETIME_STEPS];
    (prior[usize::from(NEVER_STORED)], prior[usize::from(ENDLESS)]) = (0.1, 0.7);
    let mut survival = Survival(vec![0.0; EvictionBucket::COUNT]);
    for round in 0..ROUNDS {
        let (mut counts, mut shares, mut proofs) =
            (vec![[0.0; 2]; survival.0.len()], [0.0; LIFETIME_STEPS], [0.0; LIFETIME_STEPS]);
        for &(key, repeats) in keys {
            let likelihoods = survival.likelihoods(key, repeats);
            let mut chances = posterior(&prior, &likelihoods);
            add(&mut shares, &chances);
            if likelihoods[usize::from(ENDLESS)] * PROOF_ODDS < 1.0 {
                // A key that was never seen in the store proves no lifetime, however short.
                let provable = if key.at_least == NEVER_STORED { 1 } else { LIFETIME_STEPS };
                add(
                    &mut proofs,
                    &std::array::from_fn(|lifetime| {
                        chances[lifetime] * f64::from(lifetime < provable)
                    }),
                );
            }
            // Turns the chance of each lifetime into the chance of at least that lifetime.
            (1..LIFETIME_STEPS)
                .rev()
                .for_each(|lifetime| chances[lifetime - 1] += chances[lifetime]);
            for repeat in
                repeats.iter().filter(|repeat| repeat.cache_status != CacheStatus::Expired)
            {
                let [hits, tries] = &mut counts[repeat.bucket.index()];
                *hits += f64::from(repeat.cache_status == CacheStatus::Hit);
                *tries += if round == 0 { 1.0 } else { chances[usize::from(repeat.age)] };
            }
        }
        if round >= ROUNDS / 2 {
            let proven: f64 = proofs.iter().sum();
            for lifetime in 0..usize::from(ENDLESS) {
                let is_proven = proofs[lifetime] >= 0.01 * shares[lifetime]
                    && proofs[lifetime] >= (0.3f64).min(proven / 20.0)
                    && proven >= 0.5;
                shares[lifetime] *= f64::from(is_proven);
            }
        }
        shares[usize::from(ENDLESS)] += 1.0;
        survival = Survival::new(&counts);
        if round > 0 {
            prior = normalized(shares);
        }
    }
    (survival, prior)
}

/// How common each lifetime is in each class. A class with little evidence stays near `wider`.
fn class_priors<'a>(
    fitted: &[(&Key, &[Repeat])],
    survival: &Survival,
    class: impl Fn(&Key) -> u32,
    wider: impl Fn(&Key) -> &'a Chances,
) -> HashMap<u32, Chances> {
    let mut priors: HashMap<u32, Chances> = HashMap::default();
    for _ in 0..ROUNDS / 4 {
        let mut shares: HashMap<u32, Chances> = HashMap::default();
        for &(key, repeats) in fitted {
            let prior = priors.get(&class(key)).unwrap_or_else(|| wider(key));
            let prior_counts = || wider(key).map(|share| share * PRIOR_WEIGHT);
            let chances = posterior(prior, &survival.likelihoods(key, repeats));
            add(shares.entry(class(key)).or_insert_with(prior_counts), &chances);
        }
        priors = shares.into_iter().map(|(class, shares)| (class, normalized(shares))).collect();
    }
    priors
}

pub fn lifetimes(keys: &[Key], repeats: Vec<Repeat>) -> Vec<LifetimeStep> {
    let share = (FITTED_KEYS * 65_536 / keys.len().max(1)).max(1);
    let is_fitted = |number: usize| (number.wrapping_mul(0x9E37_79B9) >> 8) % 65_536 < share;
    let grouped = Grouped::new(keys.len(), repeats, is_fitted);
    let with_repeats = |number: usize| {
        Some((&keys[number], grouped.of(number))).filter(|(_, repeats)| !repeats.is_empty())
    };
    let fitted: Vec<_> =
        (0..keys.len()).filter(|&number| is_fitted(number)).filter_map(with_repeats).collect();
    let (survival, prior) = fit(&fitted);
    if prior[usize::from(ENDLESS)] == 1.0 {
        return vec![ENDLESS; keys.len()];
    }

    // Proxies keep nothing above some size.
    let largest = keys
        .iter()
        .filter(|key| key.at_least > NEVER_STORED)
        .map(|key| key.size)
        .max()
        .unwrap_or(0);
    let class = |key: &Key| if key.size > largest { 0 } else { key.class };
    // URLs with queries seldom repeat, so their prior comes from similar URLs without one.
    let families = class_priors(&fitted, &survival, |key| class(key) >> 1, |_| &prior);
    let of_family = |key: &Key| families.get(&(class(key) >> 1)).unwrap_or(&prior);
    let priors = class_priors(&fitted, &survival, class, of_family);
    let draw = |(number, key): (usize, &Key)| {
        let chances = posterior(
            priors.get(&class(key)).unwrap_or_else(|| of_family(key)),
            &survival.likelihoods(key, grouped.of(number)),
        );
        let mut left = (f64::from(key.seed) + 0.5) / 65_536.0;
        let drawn = chances.iter().position(|chance| {
            left -= chance;
            left < 0.0
        });
        // Where a whole family shows nothing, the lifetimes of other families are no guide.
        let is_unknown =
            grouped.of(number).is_empty() && !families.contains_key(&(class(key) >> 1));
        let lifetime = drawn.map_or(ENDLESS, |lifetime| lifetime as LifetimeStep);
        if is_unknown && lifetime != NEVER_STORED { ENDLESS } else { lifetime }
    };
    keys.iter().enumerate().map(draw).collect()
}
