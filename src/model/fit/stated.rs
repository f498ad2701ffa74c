//! The lifetimes that replies state, and whether the proxy keeps to them.

use foldhash::{HashMap, HashSet};

use super::{odds::Odds, repeat::Evidence};
use crate::{model::catalog::Lifetime, trace::Object};

/// A stated lifetime is believed unless this share of the requests beyond it were hits.
const MAX_LATE_HITS: f64 = 0.05;

#[derive(Default)]
pub struct Stated {
    /// Whether any line says outright that a reply cannot be kept, or for how long it can.
    pub has_any: bool,
    /// By lifetime, the requests that came after it.
    pub late: HashMap<u64, Odds>,
}

impl Stated {
    /// An object's lifetime, and whether that is the one which it states.
    pub fn lifetime(&self, evidence: &Evidence, inferred: Lifetime) -> (Lifetime, bool) {
        let is_believed = |stated_ms: &u64| {
            !evidence.has_late_hit
                && self.late.get(stated_ms).is_none_or(|late| late.rate() <= MAX_LATE_HITS)
        };
        match (inferred, evidence.stated.ms().filter(is_believed)) {
            (Lifetime::NeverKept | Lifetime::NeverFresh, _) | (_, None) => (inferred, false),
            (_, Some(0)) if evidence.longest_hit_ms.is_none() => (Lifetime::NeverFresh, true),
            (_, Some(0)) => (inferred, false),
            (_, Some(stated_ms)) => {
                (stated_ms.try_into().map_or(Lifetime::Endless, Lifetime::Ms), true)
            }
        }
    }
}

/// The families of objects in which the proxy has found some copy unchanged, and so has validators for.
pub fn revalidated_families(objects: &[Object], evidence: &[Evidence]) -> HashSet<u32> {
    let revalidated = objects.iter().zip(evidence).filter(|(_, own)| own.was_revalidated);
    revalidated.map(|(object, _)| object.family()).collect()
}
