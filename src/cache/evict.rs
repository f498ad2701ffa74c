//! Choosing victims: the condemned first, then the expired, then the policy's.

use super::{Cache, Deadlines, Eviction, Reason, Victim, Victims, shares::Urgency};
use crate::policy::Slot;

impl Cache {
    /// Ends a batch, with any victims that earlier calls or a change of limits left waiting.
    pub fn settle(&mut self, victims: &mut Victims) {
        if self.config.eviction == Eviction::Inline {
            self.evict_overdue(victims);
            self.make_room(None, victims);
        }
    }

    /// Whether the cache, with a newcomer of this space if any, passes `limit` or another of its limits.
    #[inline]
    pub(super) fn is_over(&self, limit: u64, incoming: Option<u64>) -> bool {
        self.passes(limit, incoming)
            || self.index.len() + usize::from(incoming.is_some()) > self.limits.objects
            || self.lacks_memory(incoming.is_some())
    }

    #[inline]
    pub(super) fn lacks_memory(&self, for_one_more: bool) -> bool {
        self.memory_limit.is_some_and(|limit| {
            let used = self.resident_memory_bytes();
            used + u64::from(for_one_more) * used / self.index.len().max(1) as u64 > limit
        })
    }

    #[inline]
    fn passes(&self, limit: u64, incoming: Option<u64>) -> bool {
        self.used + u128::from(incoming.unwrap_or(0)) > limit.into()
    }

    #[inline]
    pub(super) fn excess(&self, limit: u64, incoming: u64) -> u64 {
        let excess = (self.used + u128::from(incoming)).saturating_sub(limit.into());
        u64::try_from(excess).unwrap_or(u64::MAX)
    }

    /// Inline eviction: once past the high watermark, down to the low one.
    ///
    /// False if other groups' floors leave no room for the newcomer.
    #[inline(always)]
    pub(super) fn make_room(&mut self, incoming: Option<u64>, victims: &mut Victims) -> bool {
        if let Some(groups) = self.limited_groups()
            && self.config.eviction == Eviction::Inline
        {
            self.trim_group(groups.current, incoming.unwrap_or(0), victims);
        }
        self.draining |= self.passes(self.limits.high, incoming);
        let limit = if self.draining { self.limits.low } else { self.limits.high };
        let mut has_evicted = false;
        while self.is_over(limit, incoming) && self.index.len() > 0 {
            if !self.may_announce(victims) {
                return true;
            }
            // No floor is touched merely to reach the low watermark.
            let is_forced = self.groups.is_none() || self.is_over(self.limits.high, incoming);
            let need = if is_forced {
                incoming.map_or(Urgency::Limit, Urgency::Newcomer)
            } else {
                Urgency::Asked
            };
            has_evicted = self.evict_one(self.now_ms, need, victims);
            if !has_evicted {
                self.draining = false;
                return !is_forced;
            }
        }
        self.draining = false;
        while has_evicted
            && !victims.is_full()
            && let Some(slot) = self.policy.sweep()
        {
            if self.is_spare(slot, Urgency::Asked) {
                self.announce(slot, Reason::Capacity, victims);
                self.forget(slot, Reason::Capacity);
            } else if let Some(groups) = &mut self.groups {
                groups.shelter(slot);
            }
        }
        true
    }

    /// Evicts a resident now if the response has room for it, and otherwise condemns it for the
    /// next response.
    pub(super) fn evict_or_condemn(&mut self, slot: Slot, reason: Reason, victims: &mut Victims) {
        if self.may_announce(victims) {
            self.announce(slot, reason, victims);
            self.remove(slot, reason);
        } else {
            self.deadlines.set(slot, Deadlines::CONDEMNED, reason);
        }
    }

    /// Whether any victim is waiting to be announced.
    pub fn has_condemned(&self) -> bool {
        self.deadlines.first_due(Deadlines::CONDEMNED).is_some()
    }

    /// Evicts what must go however much room there is: the condemned, and all beyond a group's cap.
    pub fn evict_overdue(&mut self, victims: &mut Victims) {
        while self.has_condemned() && victims.has_room() {
            self.evict_one(self.now_ms, Urgency::Limit, victims);
        }
        self.trim_groups(victims);
    }

    #[inline(always)]
    pub(super) fn evict_one(&mut self, now_ms: u64, need: Urgency, victims: &mut Victims) -> bool {
        if let Some((slot, reason)) = self.first_due(now_ms) {
            self.announce(slot, reason, victims);
            self.remove(slot, reason);
            return true;
        }
        let chosen = match self.limited_groups() {
            Some(_) => self.choose_within_floors(now_ms, need),
            None => self.policy.evict(now_ms),
        };
        let Some(slot) = chosen else { return false };
        self.announce(slot, Reason::Capacity, victims);
        self.forget(slot, Reason::Capacity);
        true
    }

    #[inline(always)]
    pub(super) fn announce(&self, slot: Slot, reason: Reason, victims: &mut Victims) {
        if victims.is_discarded() {
            return;
        }
        let key = &*self.index.key(slot);
        let size_bytes = self.index.get(slot).size_bytes;
        victims.push(Victim { key, size_bytes, reason }, self.index.hash_of(slot));
    }
}
