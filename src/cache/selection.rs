//! Evictions that somebody asks for, and dry runs of them.

use super::{
    Cache, Deadlines, Invalid, Prefix, Reason, Selector, Victims,
    dry_run::{DryRun, Goal},
    shares::Urgency,
};
use crate::{base::fingerprint, policy::Slot};

/// What to evict.
#[derive(Debug, Clone, Copy)]
pub enum Selection<'a> {
    /// At least this much, as far as floors allow. With 0, down to the low watermark.
    Bytes(u64),
    /// Every key with this prefix, in the group of this number if one is given.
    Matching { prefix: &'a [u8], group: Option<usize> },
}

/// The time of a call that carries no event, given a cache's clock and the time on the wall.
///
/// A cache that is fed an old log must not jump to the present, or all in it would expire.
pub fn time_at(cache_ms: u64, wall_ms: u64) -> u64 {
    const LIVE_WITHIN_MS: u64 = 86_400_000;
    if wall_ms.saturating_sub(cache_ms) < LIVE_WITHIN_MS { wall_ms.max(cache_ms) } else { cache_ms }
}

impl Cache {
    pub fn group_named(&self, name: &str) -> Result<usize, Invalid> {
        let found = self.config.group_names().position(|own| own == name);
        found.ok_or(Invalid { field: "group".into(), rule: "is not one of this cache's groups" })
    }

    /// Evicts as many of the selected as fit in `victims`. Returns the space freed.
    pub fn evict(&mut self, selection: Selection, now_ms: u64, victims: &mut Victims) -> u64 {
        let before = self.used;
        if let Selection::Bytes(bytes) = selection {
            let (goal, limits, now_ms) = (self.goal(bytes), self.goal(0), self.time_at(now_ms));
            self.evict_overdue(victims);
            while !goal.is_met(self.used, self.index.len()) && victims.has_room() {
                let is_within = limits.is_met(self.used, self.index.len());
                if !self.evict_one(
                    now_ms,
                    if is_within { Urgency::Asked } else { Urgency::Limit },
                    victims,
                ) {
                    break;
                }
            }
        } else {
            for (slot, reason) in self.selected(selection, now_ms).collect::<Vec<_>>() {
                if victims.has_room() {
                    self.announce(slot, reason, victims);
                    self.remove(slot, reason);
                }
            }
        }
        u64::try_from(before - self.used).unwrap_or(u64::MAX)
    }

    /// Lists what [`Self::evict`] would, and changes nothing. Returns the space that it would free:
    /// of all that match, or by bytes, of those listed.
    pub fn preview(&self, selection: Selection, now_ms: u64, victims: &mut Victims) -> u64 {
        let mut freed = 0u64;
        for (slot, reason) in self.selected(selection, now_ms) {
            if victims.has_room() {
                self.announce(slot, reason, victims);
            } else if matches!(selection, Selection::Bytes(_)) {
                break;
            }
            freed = freed.saturating_add(self.space_of(slot));
        }
        freed
    }

    /// Describes the selected for a client that will evict them later, and lists as many as fit. Also
    /// returns their number and their space.
    pub fn describe(
        &self,
        selection: Selection,
        now_ms: u64,
        victims: &mut Victims,
    ) -> (Selector, u64, u64) {
        let mut selector = match selection {
            Selection::Bytes(_) => {
                Selector { fingerprints: Some(Vec::new()), ..Selector::default() }
            }
            Selection::Matching { prefix, group } => Selector {
                prefix: prefix.into(),
                group: group.map(|group| (self.config.groups.clone(), group)),
                fingerprints: None,
            },
        };
        let (mut objects, mut bytes) = (0, 0u64);
        for (slot, reason) in self.selected(selection, now_ms) {
            // The order covers the unlisted residents too, so the list does not say that more are waiting.
            if !victims.is_full() {
                self.announce(slot, reason, victims);
            }
            if let Some(fingerprints) = &mut selector.fingerprints {
                fingerprints.push(fingerprint(&self.index.key(slot)));
            }
            (objects, bytes) = (objects + 1, bytes.saturating_add(self.space_of(slot)));
        }
        (selector, objects, bytes)
    }

    /// Marks the residents that match, for a later batch to announce.
    pub fn condemn(&mut self, selector: &Selector) {
        let matches = selector.matcher();
        let reason =
            if selector.fingerprints.is_some() { Reason::Capacity } else { Reason::Removed };
        for slot in self.index.slots().filter(|&slot| matches(&self.index.key(slot))) {
            self.deadlines.set(slot, Deadlines::CONDEMNED, reason);
        }
    }

    fn selected<'a>(
        &'a self,
        selection: Selection<'a>,
        now_ms: u64,
    ) -> Box<dyn Iterator<Item = (Slot, Reason)> + 'a> {
        match selection {
            Selection::Bytes(bytes) => {
                Box::new(DryRun::new(self, self.goal(bytes), self.goal(0), self.time_at(now_ms)))
            }
            Selection::Matching { prefix, group } => {
                let prefix = Prefix::new(prefix);
                let matches = move |&slot: &Slot| {
                    prefix.matches(&self.index.key(slot))
                        && self
                            .groups
                            .as_ref()
                            .zip(group)
                            .is_none_or(|(all, one)| all.of(slot) == one)
                };
                Box::new(self.index.slots().filter(matches).map(|slot| (slot, Reason::Removed)))
            }
        }
    }

    /// Every resident, in the order that the policy has given them up or would.
    pub(super) fn ranked(&self, now_ms: u64) -> impl Iterator<Item = Slot> + '_ {
        self.groups.iter().flat_map(|groups| groups.sheltered()).chain(self.policy.order(now_ms))
    }

    pub fn time_at(&self, wall_ms: u64) -> u64 {
        time_at(self.now_ms, wall_ms)
    }

    fn goal(&self, bytes: u64) -> Goal {
        if bytes > 0 {
            return Goal { used: self.used.saturating_sub(bytes.into()), objects: usize::MAX };
        }
        // At its memory quota the cache evicts a sixteenth of its residents, so that it has room for a while.
        let each = self.resident_memory_bytes() / self.index.len().max(1) as u64;
        let affordable = self.memory_limit.map(|limit| (limit - limit / 16) / each.max(1));
        let objects =
            self.limits.objects.min(affordable.map_or(usize::MAX, |count| count as usize));
        Goal { used: self.limits.low.into(), objects }
    }
}
