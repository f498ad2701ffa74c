//! Evictions that somebody asks for, and dry runs of them.

use foldhash::HashSet;

use super::{Cache, Deadlines, Invalid, Reason, Victims, shares::Need};
use crate::policy::Slot;

/// What to evict.
#[derive(Debug, Clone, Copy)]
pub enum Selection<'a> {
    /// At least this much, as far as floors allow. With 0, down to the low watermark.
    Bytes(u64),
    /// Every key with this prefix, in the group of this number if one is given.
    Matching { prefix: &'a [u8], group: Option<usize> },
}

/// When an eviction by bytes may stop.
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
                    if is_within { Need::Asked } else { Need::Limit },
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

    /// Lists the selected, but leaves them all for the next batch to announce. Returns their space.
    pub fn condemn(&mut self, selection: Selection, now_ms: u64, victims: &mut Victims) -> u64 {
        let mut freed = 0u64;
        for (slot, reason) in self.selected(selection, now_ms).collect::<Vec<_>>() {
            if victims.has_room() {
                self.announce(slot, reason, victims);
            }
            self.deadlines.set(slot, Deadlines::CONDEMNED, reason);
            freed = freed.saturating_add(self.space_of(slot));
        }
        // Those that are not listed are going all the same.
        victims.more = false;
        freed
    }

    fn selected<'a>(
        &'a self,
        selection: Selection<'a>,
        now_ms: u64,
    ) -> Box<dyn Iterator<Item = (Slot, Reason)> + 'a> {
        match selection {
            Selection::Bytes(bytes) => {
                Box::new(self.toward(self.goal(bytes), self.time_at(now_ms)))
            }
            Selection::Matching { prefix, group } => {
                let matches = move |&slot: &Slot| {
                    self.index.key(slot).starts_with(prefix)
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

    /// The victims that would meet a goal, as far as can be told without evicting any.
    fn toward(&self, goal: Goal, now_ms: u64) -> impl Iterator<Item = (Slot, Reason)> + '_ {
        let (mut used, mut objects, groups) = (self.used, self.index.len(), self.limited_groups());
        let members = groups.map_or(&[][..], |groups| &groups.members);
        let mut held: Vec<u128> = members.iter().map(|member| member.tally.used_bytes).collect();
        let over = members.iter().filter(|member| member.excess(0) > 0);
        let over = over
            .flat_map(move |member| member.capped.iter().flat_map(move |own| own.order(now_ms)));
        let condemned = self.deadlines.due(Deadlines::CONDEMNED).map(|victim| (victim, false));
        let overdue = condemned.chain(over.map(|slot| ((slot, Reason::Capacity), true)));
        let overdue = overdue.map(|(victim, is_capped)| (victim, Some(is_capped)));
        let mut taken = HashSet::default();
        let candidates = overdue.chain(self.order(now_ms).map(|victim| (victim, None)));
        let steps = candidates.map_while(move |((slot, reason), is_capped)| {
            let (space, group) = (u128::from(self.space_of(slot)), groups.map(|all| all.of(slot)));
            let goes = match (is_capped, group) {
                (None, _) if goal.is_met(used, objects) => return None,
                _ if taken.contains(&slot) => false,
                (Some(true), Some(group)) => held[group] > members[group].cap.into(),
                (None, Some(group)) if reason == Reason::Capacity => {
                    held[group] >= members[group].floor + space
                }
                _ => true,
            };
            if goes {
                (used, objects) = (used - space, objects - 1);
                group.inspect(|&group| held[group] -= space);
                taken.extend(is_capped.map(|_| slot));
            }
            Some(goes.then_some((slot, reason)))
        });
        steps.flatten()
    }

    /// Every resident, from the next victim to the last.
    pub(super) fn order(&self, now_ms: u64) -> impl Iterator<Item = (Slot, Reason)> + '_ {
        let live = self.ranked(now_ms).filter(move |&slot| !self.deadlines.is_due(slot, now_ms));
        self.deadlines.due(now_ms).chain(live.map(|slot| (slot, Reason::Capacity)))
    }

    /// Every resident, in the order that the policy has given them up or would.
    pub(super) fn ranked(&self, now_ms: u64) -> impl Iterator<Item = Slot> + '_ {
        self.groups.iter().flat_map(|groups| groups.sheltered()).chain(self.policy.order(now_ms))
    }

    /// The time of a call that carries no event, given the time on the wall.
    ///
    /// A cache that is fed an old log must not jump to the present, or all in it would expire.
    pub fn time_at(&self, wall_ms: u64) -> u64 {
        const LIVE_WITHIN_MS: u64 = 86_400_000;
        if wall_ms.saturating_sub(self.now_ms) < LIVE_WITHIN_MS {
            wall_ms.max(self.now_ms)
        } else {
            self.now_ms
        }
    }

    fn goal(&self, bytes: u64) -> Goal {
        if bytes > 0 {
            return Goal { used: self.used.saturating_sub(bytes.into()), objects: usize::MAX };
        }
        // At a quota, a sixteenth goes, so that there is room for a while.
        let each = self.resident_memory_bytes() / self.index.len().max(1) as u64;
        let affordable = self.memory_limit.map(|limit| (limit - limit / 16) / each.max(1));
        let objects =
            self.limits.objects.min(affordable.map_or(usize::MAX, |count| count as usize));
        Goal { used: self.limits.low.into(), objects }
    }
}
