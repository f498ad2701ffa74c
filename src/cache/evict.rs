//! Choosing victims: the condemned first, then the expired, then the policy's.

use super::{Cache, Deadlines, Eviction, Reason, Victim, Victims};
use crate::policy::Slot;

/// When an explicit eviction may stop.
struct Goal {
    used: u128,
    objects: usize,
}

impl Goal {
    fn is_met(&self, used: u128, objects: usize) -> bool {
        used <= self.used && objects <= self.objects
    }
}

impl Cache {
    /// Ends a batch, with any victims that earlier calls or a change of limits left waiting.
    pub fn settle(&mut self, victims: &mut Victims) {
        if self.config.eviction == Eviction::Inline {
            self.evict_condemned(victims);
            self.make_room(None, victims);
        }
    }

    /// Frees at least `bytes`, or with 0 goes down to the low watermark.
    pub fn evict(&mut self, bytes: u64, now_ms: u64, victims: &mut Victims) {
        let (goal, now_ms) = (self.goal(bytes), self.time_at(now_ms));
        self.evict_condemned(victims);
        while !goal.is_met(self.used, self.index.len())
            && victims.has_room()
            && self.evict_one(now_ms, victims)
        {}
    }

    /// Lists what [`Self::evict`] would, and changes nothing. Returns the space that it would free.
    pub fn preview(&self, bytes: u64, now_ms: u64, victims: &mut Victims) -> u64 {
        let goal = self.goal(bytes);
        let (mut used, mut objects) = (self.used, self.index.len());
        for (slot, reason) in self.order(self.time_at(now_ms)) {
            let is_condemned = self.deadlines.is_due(slot, Deadlines::CONDEMNED);
            if (goal.is_met(used, objects) && !is_condemned) || !victims.has_room() {
                break;
            }
            self.announce(slot, reason, victims);
            used -= u128::from(self.space_of(slot));
            objects -= 1;
        }
        u64::try_from(self.used - used).unwrap_or(u64::MAX)
    }

    /// Every resident, from the next victim to the last.
    pub(super) fn order(&self, now_ms: u64) -> impl Iterator<Item = (Slot, Reason)> + '_ {
        let live =
            self.policy.order(now_ms).filter(move |&slot| !self.deadlines.is_due(slot, now_ms));
        self.deadlines.due(now_ms).chain(live.map(|slot| (slot, Reason::Capacity)))
    }

    /// The time of a call that carries no event, given the time on the wall.
    ///
    /// A cache that is fed an old log must not jump to the present, or all in it would expire.
    pub(super) fn time_at(&self, wall_ms: u64) -> u64 {
        const LIVE_WITHIN_MS: u64 = 86_400_000;
        if wall_ms.saturating_sub(self.now_ms) < LIVE_WITHIN_MS {
            wall_ms.max(self.now_ms)
        } else {
            self.now_ms
        }
    }

    fn goal(&self, bytes: u64) -> Goal {
        match bytes {
            0 => Goal { used: self.limits.low.into(), objects: self.limits.objects },
            _ => Goal { used: self.used.saturating_sub(bytes.into()), objects: usize::MAX },
        }
    }

    /// Whether the cache, with a newcomer of this space if any, passes `limit` or its object limit.
    #[inline]
    pub(super) fn is_over(&self, limit: u64, incoming: Option<u64>) -> bool {
        self.passes(limit, incoming)
            || self.index.len() + usize::from(incoming.is_some()) > self.limits.objects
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
    #[inline(always)]
    pub(super) fn make_room(&mut self, incoming: Option<u64>, victims: &mut Victims) {
        self.draining |= self.passes(self.limits.high, incoming);
        let limit = if self.draining { self.limits.low } else { self.limits.high };
        let mut has_evicted = false;
        while self.is_over(limit, incoming) && self.index.len() > 0 {
            if !self.may_announce(victims) {
                return;
            }
            has_evicted = self.evict_one(self.now_ms, victims);
            if !has_evicted {
                break;
            }
        }
        self.draining = false;
        while has_evicted
            && !victims.is_full()
            && let Some(slot) = self.policy.sweep()
        {
            self.announce(slot, Reason::Capacity, victims);
            self.forget(slot, Reason::Capacity);
        }
    }

    /// Gets rid of a resident: now if the client can be told, and otherwise first thing later.
    pub(super) fn dismiss(&mut self, slot: Slot, reason: Reason, victims: &mut Victims) {
        if self.may_announce(victims) {
            self.announce(slot, reason, victims);
            self.remove(slot, reason);
        } else {
            self.deadlines.set(slot, Deadlines::CONDEMNED, reason);
        }
    }

    fn evict_condemned(&mut self, victims: &mut Victims) {
        while self.deadlines.first_due(Deadlines::CONDEMNED).is_some() && victims.has_room() {
            self.evict_one(self.now_ms, victims);
        }
    }

    #[inline(always)]
    fn evict_one(&mut self, now_ms: u64, victims: &mut Victims) -> bool {
        let due = self.deadlines.first_due(now_ms).inspect(|&(slot, _)| self.policy.remove(slot));
        let chosen = due.or_else(|| Some((self.policy.evict(now_ms)?, Reason::Capacity)));
        let Some((slot, reason)) = chosen else { return false };
        self.announce(slot, reason, victims);
        self.forget(slot, reason);
        true
    }

    #[inline(always)]
    fn announce(&self, slot: Slot, reason: Reason, victims: &mut Victims) {
        if victims.is_discarded() {
            return;
        }
        let (key, size_bytes) = (self.index.key(slot), self.index.get(slot).size_bytes);
        victims.push(Victim { key, size_bytes, reason }, self.index.hash_of(slot));
    }
}
