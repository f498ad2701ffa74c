//! A fleet's members added up, with those that are steered beside those that are only observed.

use super::{Handle, Presence, Status};
use crate::cache::{Counters, Eviction, ratio};

/// Each side needs this many recent requests to be compared.
const MIN_REQUESTS: u64 = 1000;
/// The two sides are compared only while the ratio of their mean capacities is in this range.
const COMPARABLE_SIZE: std::ops::RangeInclusive<f64> = 0.9..=1.1;

pub struct MemberStats {
    pub cache: String,
    pub is_steering: bool,
    pub is_silent: bool,
    pub status: Status,
}

/// The totals of the observed members or of the steered ones. Silent members are left out.
pub struct Side {
    pub members: usize,
    pub mean_capacity_bytes: f64,
    pub recent: Counters,
}

pub struct FleetStats {
    pub members: Vec<MemberStats>,
}

/// Whether evictd decides what a cache keeps.
pub fn is_steered(status: &Status, presence: Option<&Presence>) -> bool {
    let evicts_inline = status.stored.definition.config.eviction == Eviction::Inline;
    presence.map_or(evicts_inline, |own| own.adapter.is_steering)
}

impl MemberStats {
    pub fn of(handle: &Handle, now_ms: u64) -> Self {
        let (status, presence) = (handle.status(), handle.presence());
        Self {
            cache: handle.id().cache.clone(),
            is_steering: is_steered(&status, presence.as_ref()),
            is_silent: presence.is_some_and(|presence| presence.is_silent(now_ms)),
            status,
        }
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.status.stored.definition.config.capacity_bytes
    }
}

impl FleetStats {
    pub fn of<'a>(members: impl IntoIterator<Item = &'a Handle>, now_ms: u64) -> Self {
        Self {
            members: members.into_iter().map(|handle| MemberStats::of(handle, now_ms)).collect(),
        }
    }

    pub fn lifetime(&self) -> Counters {
        self.members.iter().map(|member| &member.status.counters).sum()
    }

    /// The observed side, and then the steered side.
    pub fn sides(&self) -> [Side; 2] {
        [false, true].map(|is_steering| {
            let side =
                self.members.iter().filter(|own| own.is_steering == is_steering && !own.is_silent);
            let (members, capacity_bytes): (usize, f64) =
                (side.clone().count(), side.clone().map(|own| own.capacity_bytes() as f64).sum());
            Side {
                members,
                mean_capacity_bytes: ratio(capacity_bytes, members as f64),
                recent: side.map(|member| &member.status.recent).sum(),
            }
        })
    }

    /// How much lower the steered members' miss ratios are, for requests and for bytes.
    pub fn fewer_misses(&self) -> Option<[f64; 2]> {
        let [observed, steered] = self.sides();
        let is_comparable = observed.recent.requests.min(steered.recent.requests) >= MIN_REQUESTS
            && !(observed.recent.is_partial || steered.recent.is_partial)
            && COMPARABLE_SIZE
                .contains(&ratio(steered.mean_capacity_bytes, observed.mean_capacity_bytes));
        let fewer = |missed: fn(&Counters) -> f64| {
            let before = missed(&observed.recent);
            ratio(before - missed(&steered.recent), before)
        };
        let fetches = fewer(|counters| 1.0 - counters.hit_ratio());
        let bytes =
            fewer(|counters| ratio(counters.fetched_bytes as f64, counters.requested_bytes as f64));
        is_comparable.then_some([fetches, bytes])
    }
}
