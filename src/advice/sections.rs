//! Finds the parts of a site that expire unchanged, or are never kept.

use std::{hash::BuildHasher, io};

use foldhash::{HashMap, fast::FixedState};

use super::{
    facts::ObjectFacts,
    inquiry::{Candidate, Inquiry},
    scope::{KeyScope, Scope},
    setting::{Setting, show_seconds},
};
use crate::{
    base::{show_count, show_ratio},
    cache::ratio,
    model::Lifetime,
    proxy::KeyParts,
};

const MAX_SCOPES: usize = 3;
const MAX_CANDIDATES: usize = 200_000;
/// A narrower scope is taken if it has this share of a wider one's wasted fetches.
const NEARLY_ALL: f64 = 0.95;
/// The share of repeated fetches that may bring another size.
const MAX_CHANGED: f64 = 0.02;
const LONGER_LIFETIMES_S: [u32; 4] = [3600, 6 * 3600, 86_400, 7 * 86_400];
const NEW_LIFETIME_S: u32 = 600;
/// Words of a URL that mark what is made for one user.
const PRIVATE_WORDS: &str = "account accounts admin auth basket billing cart checkout dashboard inbox invoice \
    invoices login logout mail me messages my myaccount oauth order orders password payment preferences private \
    profile session sessions settings signin signup sso token user users wallet";

/// What some objects say for and against changing a scope that holds them.
#[derive(Clone, Copy, Default)]
struct ScopeEvidence {
    /// The fetches that the change could save, and those among them that brought another size.
    wasted: u64,
    changed: u64,
    /// The requests for the objects that have the fault, and for those that plainly do not.
    affected: u64,
    unaffected: u64,
    may_be_private: bool,
    /// The sum of the logarithms of the lifetimes that are known, and their count.
    log_lifetimes: (f64, u64),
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

    fn unchanged(&self) -> String {
        show_ratio(1.0 - ratio(self.changed as f64, self.wasted as f64))
    }
}

fn has_private_word(key: &[u8]) -> bool {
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
fn sound_scopes(
    inquiry: &Inquiry,
    case_of: impl Fn(usize, &ObjectFacts) -> ScopeEvidence,
    is_private: impl Fn(&[u8]) -> bool,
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
                    case.may_be_private |= case.affected > 0 && is_private(key);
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

pub fn short_lifetimes(inquiry: &Inquiry) -> io::Result<Vec<Candidate>> {
    let case_of = |object: usize, facts: &ObjectFacts| {
        let lifetime = inquiry.model.catalog.entry(object as u32).lifetime;
        let requests = u64::from(facts.requests);
        let log_lifetimes = match lifetime {
            Lifetime::Ms(ms) => ((f64::from(ms) / 1e3).ln(), 1),
            _ => (0.0, 0),
        };
        let (wasted, changed) = (facts.expiries.into(), facts.changed_expiries.into());
        let is_lasting = facts.was_hit && lifetime == Lifetime::Endless;
        match facts.expiries {
            1.. => ScopeEvidence {
                wasted,
                changed,
                affected: requests,
                log_lifetimes,
                ..ScopeEvidence::default()
            },
            0 if is_lasting || facts.is_never_kept => {
                ScopeEvidence { unaffected: requests.saturating_sub(1), ..ScopeEvidence::default() }
            }
            0 => ScopeEvidence::default(),
        }
    };
    let candidate = |(scope, case): (Scope, ScopeEvidence)| {
        let (sum, count) = case.log_lifetimes;
        let now_s = ratio(sum, count as f64).exp().round() as u32;
        let seconds = LONGER_LIFETIMES_S.into_iter().find(|&longer| longer / 6 >= now_s)?;
        let after =
            if count > 0 { format!(" after about {}", show_seconds(now_s)) } else { String::new() };
        Some(Candidate {
            evidence: format!(
                "Its copies expired {} times{after}, and {} came back at the same size.",
                show_count(case.wasted),
                case.unchanged()
            ),
            warning: format!(
                "A change that keeps the size is not in the log, and would show up to {} late. Best set this at the origin.",
                show_seconds(seconds)
            ),
            setting: Setting::Lifetime { scope, seconds },
        })
    };
    Ok(sound_scopes(inquiry, case_of, |_| false)?.into_iter().filter_map(candidate).collect())
}

/// Objects above `size_limit` are left out, since that limit explains them.
pub fn never_kept(inquiry: &Inquiry, size_limit: u64) -> io::Result<Vec<Candidate>> {
    let case_of = |object: usize, facts: &ObjectFacts| {
        let requests = u64::from(facts.requests);
        let case =
            ScopeEvidence { may_be_private: facts.may_be_private, ..ScopeEvidence::default() };
        if inquiry.model.spool.objects()[object].bytes > size_limit {
            case
        } else if facts.is_never_kept {
            ScopeEvidence {
                wasted: requests.saturating_sub(1),
                changed: facts.size_changes.into(),
                affected: requests,
                ..case
            }
        } else {
            ScopeEvidence { unaffected: if facts.was_hit { requests } else { 0 }, ..case }
        }
    };
    let candidate = |(scope, case): (Scope, ScopeEvidence)| Candidate {
        evidence: format!(
            "It was asked for again {} times and never served from the cache. {} came back at the same size.",
            show_count(case.wasted),
            case.unchanged()
        ),
        warning:
            "A log cannot prove that every user gets the same reply, so make sure of that first. \
            If a rule of yours bypasses the cache here, remove it too."
                .into(),
        setting: Setting::MakeCacheable { scope, seconds: NEW_LIFETIME_S },
    };
    Ok(sound_scopes(inquiry, case_of, has_private_word)?.into_iter().map(candidate).collect())
}
