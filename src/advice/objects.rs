//! What the log shows of each object, added up over its requests.

use super::traffic::{Traffic, ticks};
use crate::{planner::Lifetime, trace::CacheStatus};

/// Logged sizes may count headers, which differ by up to this much between a hit and a miss.
const MAX_HEADER_JITTER: f32 = 128.0;

#[derive(Clone, Copy, Default)]
pub struct ObjectFacts {
    pub requests: u32,
    /// Fetches of a copy that had expired, and those of them that brought another size.
    pub expiries: u32,
    pub changed_expiries: u16,
    /// Replies whose size differed from the one before.
    pub size_changes: u16,
    /// The first whole reply's size, if there was one.
    pub first_bytes: Option<f32>,
    pub was_hit: bool,
    pub was_revalidated: bool,
    /// Some line does not mark it as uncacheable.
    pub was_cacheable: bool,
    pub may_be_private: bool,
}

pub struct Facts {
    pub objects: Vec<ObjectFacts>,
    /// Two sizes that differ by no more than this are the same.
    pub jitter_bytes: f32,
}

/// What is remembered of an object between two requests.
#[derive(Clone, Copy)]
struct LastRequest {
    bytes: f32,
    fetched: u32,
}

/// If the sizes of one URL often differ by a little, the log counts headers.
fn jitter_bytes(traffic: &Traffic) -> f32 {
    let mut differences = Vec::new();
    for request in traffic.requests.iter().take(1 << 20) {
        let difference = traffic.objects[request.object as usize].bytes - request.bytes;
        differences.extend((difference <= MAX_HEADER_JITTER).then_some(difference));
    }
    differences.sort_unstable_by(f32::total_cmp);
    let usual = differences.get(differences.len() * 98 / 100).copied().unwrap_or(0.0);
    (1.5 * usual).min(MAX_HEADER_JITTER)
}

impl Facts {
    pub fn of(traffic: &Traffic) -> Self {
        let mut facts = Self { objects: Vec::new(), jitter_bytes: jitter_bytes(traffic) };
        let mut objects = vec![ObjectFacts::default(); traffic.objects.len()];
        let mut lasts = vec![LastRequest { bytes: f32::NAN, fetched: 0 }; objects.len()];
        for request in &traffic.requests {
            let number = request.object as usize;
            let (object, last) = (&mut objects[number], &mut lasts[number]);
            let has_changed = facts.differ(request.bytes, last.bytes);
            let has_expired = match (request.cache_status, traffic.lifetime(number)) {
                (Some(CacheStatus::Expired | CacheStatus::Revalidated), _) => true,
                (Some(CacheStatus::Miss), Lifetime::Ms(life_ms)) => {
                    object.requests > 0 && request.time - last.fetched >= ticks(life_ms.into())
                }
                _ => false,
            };
            object.requests += 1;
            object.expiries += u32::from(has_expired);
            object.changed_expiries =
                object.changed_expiries.saturating_add((has_expired && has_changed).into());
            object.size_changes = object.size_changes.saturating_add(has_changed.into());
            object.was_hit |= request.cache_status == Some(CacheStatus::Hit);
            object.was_revalidated |= request.cache_status == Some(CacheStatus::Revalidated);
            object.was_cacheable |= !request.is_uncacheable;
            object.may_be_private |= request.may_be_private;
            if !request.bytes.is_nan() {
                last.bytes = request.bytes;
                object.first_bytes.get_or_insert(request.bytes);
            }
            if request.cache_status != Some(CacheStatus::Hit) {
                last.fetched = request.time;
            }
        }
        facts.objects = objects;
        facts
    }

    /// A size that is not known differs from none.
    pub fn differ(&self, a: f32, b: f32) -> bool {
        (a - b).abs() > self.jitter_bytes
    }
}

impl ObjectFacts {
    /// With no hit and no expiry in the log, a copy that is never fresh cannot be told from no copy.
    pub fn is_never_kept(&self, lifetime: Lifetime) -> bool {
        let is_useless = matches!(lifetime, Lifetime::NeverKept | Lifetime::NeverFresh);
        !self.was_hit && self.expiries == 0 && (!self.was_cacheable || is_useless)
    }
}
