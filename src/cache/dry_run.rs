//! The victims that an eviction by bytes would take, worked out without evicting any.
//!
//! Each step mirrors one of `Cache::evict`. Only the policy's own order may be an estimate.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::{Cache, Deadlines, Reason, groups::GroupState};
use crate::policy::Slot;

/// When an eviction by bytes may stop.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    pub used: u128,
    pub objects: usize,
}

impl Goal {
    pub fn is_met(self, used: u128, objects: usize) -> bool {
        used <= self.used && objects <= self.objects
    }
}

type Lazy<'a, T> = Box<dyn Iterator<Item = T> + 'a>;

/// A group with limits, as the eviction would leave it.
struct GroupPreview<'a> {
    state: &'a GroupState,
    held: u128,
    sheltered: VecDeque<Slot>,
    /// Its own order of eviction, if it has a cap.
    capped: Lazy<'a, Slot>,
}

pub(super) struct DryRun<'a> {
    cache: &'a Cache,
    goal: Goal,
    /// The cache's own limits, which outrank floors.
    limits: Goal,
    used: u128,
    objects: usize,
    condemned: Lazy<'a, (Slot, Reason)>,
    expired: Lazy<'a, (Slot, Reason)>,
    ranked: Lazy<'a, Slot>,
    groups: Vec<GroupPreview<'a>>,
    /// The victims that were not the policy's choice, which must be skipped when it lists them.
    taken: HashSet<Slot>,
}

impl<'a> DryRun<'a> {
    pub fn new(cache: &'a Cache, goal: Goal, limits: Goal, now_ms: u64) -> Self {
        let state = |state: &'a GroupState| GroupPreview {
            state,
            held: state.tally.used_bytes,
            sheltered: state.sheltered().collect(),
            capped: Box::new(state.capped.iter().flat_map(move |own| own.order(now_ms))),
        };
        let states = cache.limited_groups().into_iter().flat_map(|groups| &groups.states);
        Self {
            cache,
            goal,
            limits,
            used: cache.used,
            objects: cache.index.len(),
            condemned: Box::new(cache.deadlines.due(Deadlines::CONDEMNED)),
            expired: Box::new(cache.deadlines.due(now_ms)),
            ranked: Box::new(cache.policy.order(now_ms)),
            groups: states.map(state).collect(),
            taken: HashSet::default(),
        }
    }

    /// A victim that must go however much room there is.
    fn overdue(&mut self) -> Option<(Slot, Reason)> {
        self.condemned.next().or_else(|| {
            let mut over = self.groups.iter_mut().filter(|own| own.held > own.state.cap.into());
            let slot = over.find_map(|own| own.capped.find(|slot| !self.taken.contains(slot)))?;
            Some((slot, Reason::Capacity))
        })
    }

    fn group_of(&self, slot: Slot) -> Option<usize> {
        self.cache.limited_groups().map(|groups| groups.of(slot))
    }

    fn is_spare(&self, slot: Slot) -> bool {
        self.group_of(slot).is_none_or(|group| {
            let GroupPreview { state, held, .. } = &self.groups[group];
            *held >= state.floor + u128::from(self.cache.space_of(slot))
        })
    }

    /// Mirrors `Cache::choose_within_floors`.
    fn within_floors(&mut self) -> Option<Slot> {
        for group in &mut self.groups {
            while group.sheltered.pop_front_if(|slot| self.taken.contains(slot)).is_some() {}
        }
        let mut firsts = self.groups.iter().filter_map(|group| group.sheltered.front().copied());
        if let Some(slot) = firsts.find(|&slot| self.is_spare(slot)) {
            self.taken.insert(slot);
            return Some(slot);
        }
        while let Some(slot) = self.ranked.find(|slot| !self.taken.contains(slot)) {
            match self.group_of(slot) {
                Some(group) if !self.is_spare(slot) => self.groups[group].sheltered.push_back(slot),
                _ => return Some(slot),
            }
        }
        if self.limits.is_met(self.used, self.objects) {
            return None;
        }
        let holders = self.groups.iter_mut().filter(|group| !group.sheltered.is_empty());
        let richest = holders.max_by_key(|group| group.held as i128 - group.state.floor as i128)?;
        richest.sheltered.pop_front()
    }
}

impl Iterator for DryRun<'_> {
    type Item = (Slot, Reason);

    fn next(&mut self) -> Option<(Slot, Reason)> {
        let mut out_of_turn = self.overdue();
        if out_of_turn.is_none() {
            if self.goal.is_met(self.used, self.objects) {
                return None;
            }
            out_of_turn = self.expired.find(|(slot, _)| !self.taken.contains(slot));
        }
        self.taken.extend(out_of_turn.map(|(slot, _)| slot));
        let (slot, reason) =
            out_of_turn.or_else(|| Some((self.within_floors()?, Reason::Capacity)))?;
        let space = u128::from(self.cache.space_of(slot));
        (self.used, self.objects) = (self.used - space, self.objects - 1);
        if let Some(group) = self.group_of(slot) {
            self.groups[group].held -= space;
        }
        Some((slot, reason))
    }
}
