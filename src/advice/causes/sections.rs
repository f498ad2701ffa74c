//! Finds the parts of a site that share a fault.

use std::{hash::BuildHasher, io};

use foldhash::{HashMap, fast::FixedState};

use crate::{
    advice::{
        facts::ObjectFacts,
        inquiry::Inquiry,
        scope::{KeyScope, Scope},
    },
    base::show_ratio,
    cache::ratio,
    proxy::KeyParts,
};

const MAX_SCOPES: usize = 3;
const MAX_CANDIDATES: usize = 200_000;
/// A narrower scope is taken if it has this share of a wider one's wasted fetches.
const NEARLY_ALL: f64 = 0.95;
/// The share of repeated fetches that may bring another size.
const MAX_CHANGED: f64 = 0.02;
/// Words of a URL that mark what is made for one user.
const PRIVATE_WORDS: &str = "account accounts admin auth basket billing cart checkout dashboard inbox invoice \
    invoices login logout mail me messages my myaccount oauth order orders password payment preferences private \
    profile session sessions settings signin signup sso token user users wallet";

/// What some objects say for and against changing a scope that holds them.
#[derive(Clone, Copy, Default)]
pub struct ScopeEvidence {
    /// The fetches that the change could save, and those among them that brought another size.
    pub wasted: u64,
    pub changed: u64,
    /// The requests for the objects that have the fault, and for those that plainly do not.
    pub affected: u64,
    pub unaffected: u64,
    pub may_be_private: bool,
    /// The sum of the logarithms of the lifetimes that are known, and their count.
    pub log_lifetimes: (f64, u64),
}

impl ScopeEvidence {
    fn add(&mut self, other: &Self) {
        self.wasted += other.wasted;
        self.changed += other.changed;
        self.affected += other.affected;
        self.unaffected += other.unaffected;
        self.may_be_private |= other.may_be_private;
        self.log_lifetimes.0 += other.log_lifetimes.0;
        self.log_lifetimes.1 += other.log_lifetimes.1;
    }

    fn is_sound(&self) -> bool {
        !self.may_be_private
            && 10 * self.unaffected <= self.affected
            && self.changed as f64 <= MAX_CHANGED * self.wasted as f64
    }

    pub fn unchanged(&self) -> String {
        show_ratio(1.0 - ratio(self.changed as f64, self.wasted as f64))
    }
}

pub fn has_private_word(key: &[u8]) -> bool {
    let url = crate::policy::Url::new(key);
    let names = KeyParts::of(key).params().map(|param| param.name);
    let words = std::iter::once(url.path)
        .chain(names)
        .flat_map(|text| text.split(|byte| !byte.is_ascii_alphabetic()));
    let is_private =
        |word: &[u8]| PRIVATE_WORDS.split(' ').any(|own| own.as_bytes().eq_ignore_ascii_case(word));
    words.filter(|word| word.len() > 1).any(is_private)
}

/// The scopes that cover the most wasted fetches, and little else. `case_of` is given a key only when it counts.
pub fn sound_scopes(
    inquiry: &Inquiry,
    case_of: impl Fn(usize, &ObjectFacts) -> ScopeEvidence,
) -> io::Result<Vec<(Scope, ScopeEvidence)>> {
    let Inquiry { model, facts, .. } = inquiry;
    let min_fetches = inquiry.min_fetches();
    let case_of = |object: usize| case_of(object, &facts.objects[object]);
    let mut left: u64 = (0..facts.objects.len()).map(|object| case_of(object).wasted).sum();
    let (mut found, hasher) = (Vec::<(Scope, ScopeEvidence)>::new(), FixedState::default());
    while left >= min_fetches && found.len() < MAX_SCOPES {
        let is_left = |key: &[u8]| !found.iter().any(|(scope, _)| scope.contains(key));
        let mut wasted: HashMap<u64, u64> = HashMap::default();
        model.spool.for_each_key(|object, key| {
            let own = case_of(object).wasted;
            if own > 0 && is_left(key) {
                if wasted.len() >= MAX_CANDIDATES {
                    keep_larger_half(&mut wasted);
                }
                KeyScope::all_of(key)
                    .for_each(|scope| *wasted.entry(hasher.hash_one(scope)).or_default() += own);
            }
        })?;
        wasted.retain(|_, wasted| *wasted >= min_fetches);
        let mut cases: HashMap<u64, (Option<Scope>, ScopeEvidence)> = HashMap::default();
        model.spool.for_each_key(|object, key| {
            let mut case = case_of(object);
            if case.affected + case.unaffected == 0 && !case.may_be_private || !is_left(key) {
                return;
            }
            let mut is_judged = false;
            for scope in
                KeyScope::all_of(key).filter(|scope| wasted.contains_key(&hasher.hash_one(scope)))
            {
                if !std::mem::replace(&mut is_judged, true) {
                    case.may_be_private |= case.affected > 0 && has_private_word(key);
                }
                let new = || (scope.to_scope(), ScopeEvidence::default());
                cases.entry(hasher.hash_one(scope)).or_insert_with(new).1.add(&case);
            }
        })?;
        let sound = cases.into_values().filter_map(|(scope, case)| Some((scope?, case)));
        let sound: Vec<_> = sound.filter(|(_, case)| case.is_sound()).collect();
        let most = sound.iter().map(|(_, case)| case.wasted).max().unwrap_or(0);
        let best =
            sound.into_iter().filter(|(_, case)| case.wasted as f64 >= NEARLY_ALL * most as f64);
        let Some(best) = best.max_by_key(|(scope, _)| (scope.narrowness(), scope.to_string()))
        else {
            break;
        };
        left -= best.1.wasted;
        found.push(best);
    }
    Ok(found)
}

/// Bounds a table of counts, at the cost of the small ones.
pub fn keep_larger_half<K>(counts: &mut HashMap<K, u64>) {
    let mut values: Vec<u64> = counts.values().copied().collect();
    let middle = values.len() / 2;
    let median = *values.select_nth_unstable(middle).1;
    counts.retain(|_, count| *count > median);
}
