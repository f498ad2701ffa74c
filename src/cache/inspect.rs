//! Read-only questions about a cache.

use std::borrow::Cow;

use super::{Cache, Config, Deadlines, Event, Index, Kind, Object, Reason, Scale, Stats, ratio};
use crate::{
    base::Keys,
    policy::{Health, Recall, Slot},
};

/// A policy that refuses newcomers may fill this far and never evict.
const FULL: f64 = 0.98;
/// A cache this small does anything quickly.
const SMALL_CACHE: usize = 16_384;
/// Events or evictions that take about a millisecond.
const BRIEF_WORK: usize = 2048;
/// Among more residents than this, one's place is estimated from a sample of as many.
const RANKED_EXACTLY: usize = 100_000;
/// A policy's fixed memory fills at about this rate.
const FIXED_BYTES_PER_REQUEST: u64 = 128;

/// What is known about one key.
#[derive(Debug, Default)]
pub struct Explanation {
    pub resident: Option<Resident>,
    pub recall: Recall,
}

#[derive(Debug, Default)]
pub struct Resident {
    pub object: Object,
    pub expires_ms: Option<u64>,
    /// Residents that would leave before this one.
    pub objects_ahead: u64,
    pub bytes_ahead: u64,
}

/// What can be told of a resident at once.
#[derive(Debug, Clone, Copy)]
pub struct Held {
    pub slot: Slot,
    /// When it was last requested.
    pub last_ms: u64,
    /// Its requests during this stay, counting the one that it was stored for.
    pub count: u32,
    /// `u64::MAX` if it never does.
    pub expires_ms: u64,
}

impl Cache {
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn scale(&self) -> Scale {
        self.scale
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub fn health(&self) -> Option<Health> {
        self.policy.own.health()
    }

    pub fn shares_demand(&self) -> bool {
        self.policy.own.shares_demand()
    }

    /// The residents that have not expired, from the next victim to the last.
    pub fn fit_to_serve(&self, now_ms: u64) -> Vec<Slot> {
        self.ranked(now_ms).filter(|&slot| !self.deadlines.is_due(slot, now_ms)).collect()
    }

    pub fn resident_in(&self, slot: Slot) -> Option<(Cow<'_, [u8]>, Object)> {
        self.index.is_occupied(slot).then(|| (self.index.key(slot), self.index.get(slot)))
    }

    /// No resident has this slot, or a later one.
    pub fn slot_limit(&self) -> Slot {
        self.index.slot_limit()
    }

    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    pub fn used_bytes(&self) -> u64 {
        u64::try_from(self.used).unwrap_or(u64::MAX)
    }

    /// The share of the space below the high watermark that is in use.
    pub fn fill(&self) -> f64 {
        ratio(self.used as f64, self.limits.high as f64)
    }

    /// Whether it has run out of room.
    pub fn has_filled(&self) -> bool {
        self.stats.lifetime.removals[Reason::Capacity as usize] > 0 || self.fill() >= FULL
    }

    pub fn objects(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Held> {
        let slot = self.index.slot_of(key)?;
        let expires_ms = self.deadlines.get(slot).map_or(u64::MAX, |(at_ms, _)| at_ms);
        let Object { last_ms, count, .. } = self.index.get(slot);
        Some(Held { slot, last_ms, count, expires_ms })
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        self.index.slot_of(key).is_some()
    }

    /// The space that must be freed to store an object, or `None` if it could never be stored.
    pub fn bytes_to_free_for(&self, incoming_bytes: u64) -> Option<u64> {
        let space = if incoming_bytes == 0 { 0 } else { self.space(incoming_bytes) };
        let is_over = self.excess(self.limits.high, space) > 0;
        let bytes = if is_over { self.excess(self.limits.low, space) } else { 0 };
        (space <= self.limits.high && incoming_bytes <= self.limits.object_bytes)
            .then_some(bytes.min(self.used_bytes()))
    }

    /// The number and the space of the residents that would leave before one.
    fn ahead_of(&self, slot: Slot) -> (u64, u64) {
        let mut objects = 0;
        let mut bytes: u64 = 0;
        let mut count = |other, times| {
            objects += times;
            bytes = bytes.saturating_add(self.space_of(other).saturating_mul(times));
        };
        let is_fit = |&other: &Slot| !self.deadlines.is_due(other, self.now_ms);
        let due = self.deadlines.due(self.now_ms).map(|(other, _)| other);
        let sheltered = self.groups.iter().flat_map(|groups| groups.sheltered()).filter(is_fit);
        for other in due.chain(sheltered).take_while(|&other| other != slot) {
            count(other, 1);
        }
        if is_fit(&slot) && self.is_ranked(slot) {
            let stride = self.index.len().div_ceil(RANKED_EXACTLY);
            for sampled in self.policy.ahead_of(slot, stride, self.now_ms).filter(is_fit) {
                count(sampled, stride as u64);
            }
        }
        (objects, bytes)
    }

    /// Takes time in proportion to the residents.
    pub fn explain(&self, key: &[u8]) -> Explanation {
        let slot = self.index.slot_of(key);
        let resident = slot.map(|slot| {
            let (objects_ahead, bytes_ahead) = self.ahead_of(slot);
            let expires_ms = self.deadlines.get(slot).map(|(at_ms, _)| at_ms);
            Resident { object: self.index.get(slot), expires_ms, objects_ahead, bytes_ahead }
        });
        Explanation { resident, recall: self.policy.own.recall(key, slot) }
    }

    /// The memory that quotas count: keys, entries, and the policy's state and history.
    pub fn memory_bytes(&self) -> u64 {
        self.resident_memory_bytes() + self.fixed_bytes_after(0)
    }

    /// The part of the memory that grows with the residents.
    pub fn resident_memory_bytes(&self) -> u64 {
        let of_policy = self.config.policy.spec().footprint.per_resident;
        self.index.len() as u64 * self.bytes_per_resident()
            + self.limited_groups().map_or(0, |groups| groups.memory_bytes(of_policy))
            + self.index.key_bytes()
            + self.deadlines.len() as u64 * Deadlines::BYTES_EACH
    }

    /// An upper bound on the memory that a batch would add. `look_up` makes it tighter, and slower.
    pub fn memory_to_record(&self, events: &[Event], look_up: bool) -> u64 {
        let to_store = |event: &Event| {
            let deadline = if event.ttl_ms > 0 { Deadlines::BYTES_EACH } else { 0 };
            let adds = matches!(event.kind, Kind::Access | Kind::Refetch | Kind::Stored)
                && !(look_up && self.contains(event.key));
            u64::from(adds)
                * (self.bytes_per_resident() + Keys::bytes_for(event.key.len()) + deadline)
        };
        events.iter().map(to_store).sum()
    }

    /// The memory that changing to `config` would add.
    pub fn memory_to_reconfigure(&self, config: &Config) -> u64 {
        let per_resident = |config: &Config| config.policy.spec().footprint.per_resident;
        per_resident(config).saturating_sub(per_resident(&self.config)) * self.index.len() as u64
    }

    /// The memory that does not depend on the residents, once there have been this many more requests.
    pub fn fixed_bytes_after(&self, more_requests: u64) -> u64 {
        let requests = self.stats.lifetime.requests.max(self.balance.requests) + more_requests;
        let most = self.limits.fixed_bytes.saturating_sub(self.policy.own.spare_bytes());
        most.min(requests.saturating_mul(FIXED_BYTES_PER_REQUEST))
    }

    pub(super) fn bytes_per_resident(&self) -> u64 {
        Index::BYTES_PER_RESIDENT + self.config.policy.spec().footprint.per_resident
    }

    /// Whether a batch could take long enough to deserve a thread of its own.
    pub fn may_take_long(&self, events: usize, incoming_bytes: u64) -> bool {
        let objects = self.index.len();
        let is_over = self.excess(self.limits.high, incoming_bytes) > 0;
        let share_to_go = self.excess(self.limits.low, incoming_bytes) as f64 / self.used as f64;
        let evicts_many = share_to_go * objects as f64 > BRIEF_WORK as f64;
        let rebuilds_index = self.index.headroom() < events;
        // Even a small cache is slow with a policy that scores thousands of candidates for each victim.
        let evictions = if is_over { (share_to_go.min(1.0) * objects as f64) as usize } else { 0 };
        let effort = self.config.policy.effort();
        events > BRIEF_WORK
            || effort > 1 && (events + evictions).saturating_mul(effort) > BRIEF_WORK / 16
            || objects > SMALL_CACHE
                && (rebuilds_index
                    || self.index.is_about_to_compact()
                    || (is_over || self.draining) && evicts_many
                    || objects.saturating_sub(self.limits.objects) > BRIEF_WORK
                    || self.memory_limit.is_some()
                    || self.deadlines.first_due(Deadlines::CONDEMNED).is_some()
                    || self.limited_groups().is_some()
                    || self.policy.own.may_take_long(events))
    }
}
