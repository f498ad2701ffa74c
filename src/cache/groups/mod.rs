//! Groups of keys within one cache, each with its own counts, floor and cap.
//!
//! One policy ranks all residents, so that space goes to whoever earns most with it. When it picks a
//! victim that a floor protects, the victim is *sheltered*: the policy forgets it, but it stays until it
//! is requested again or its group has more than its floor. Only a group with a cap needs a ranking of
//! its own. So groups with no limits change no decision.

mod capped;
mod recent_hosts;
pub(super) mod rules;

use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

pub use rules::{Group, GroupMatcher};

use super::{Config, Ranking, Scale, ratio};
use crate::policy::{Request, Slot};
use capped::{Capped, SavedCapped};
use recent_hosts::RecentHosts;

/// One group's traffic and residents.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub requested_bytes: u128,
    pub hit_bytes: u128,
    pub used_bytes: u128,
    pub objects: u64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            hits: self.hits + other.hits,
            requested_bytes: self.requested_bytes + other.requested_bytes,
            hit_bytes: self.hit_bytes + other.hit_bytes,
            used_bytes: self.used_bytes + other.used_bytes,
            objects: self.objects + other.objects,
        }
    }
}

impl Tally {
    pub fn hit_ratio(&self) -> f64 {
        ratio(self.hits as f64, self.requests as f64)
    }

    pub fn byte_hit_ratio(&self) -> f64 {
        ratio(self.hit_bytes as f64, self.requested_bytes as f64)
    }
}

#[derive(Default)]
pub(super) struct GroupState {
    pub tally: Tally,
    pub floor: u128,
    pub cap: u64,
    pub capped: Option<Capped>,
    /// The sheltered residents, in the order in which they were sheltered.
    sheltered: BTreeSet<(u64, Slot)>,
}

pub(super) struct Groups {
    matcher: RecentHosts,
    /// The named groups, and then `_other`.
    pub states: Vec<GroupState>,
    of_slot: Vec<u8>,
    /// The group of the event that is being applied.
    pub current: usize,
    pub has_limits: bool,
    shelter_sequences: HashMap<Slot, u64>,
    last_sequence: u64,
}

/// A group's tally, its sheltered residents in order, and its own policy.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedGroup(Tally, Vec<Slot>, Option<SavedCapped>);

impl Groups {
    const BYTES_PER_SHELTERED: u64 = 56;

    /// Groups with no residents, or `None` if the configuration has no groups.
    pub fn new(config: &Config) -> Option<Box<Self>> {
        let state = |group: &Group| GroupState {
            capped: (group.max_bytes > 0).then(|| Capped::new(config)),
            ..GroupState::default()
        };
        (!config.groups.is_empty()).then(|| {
            Box::new(Self {
                matcher: RecentHosts::new(GroupMatcher::new(&config.groups)),
                states: config.groups.iter().chain([&Group::default()]).map(state).collect(),
                of_slot: Vec::new(),
                current: 0,
                has_limits: config.groups.iter().any(Group::has_limits),
                shelter_sequences: HashMap::default(),
                last_sequence: 0,
            })
        })
    }

    /// Floors that do not fit under the high watermark shrink in proportion until they do.
    pub fn set_limits(&mut self, config: &Config, scale: Scale) {
        let floors: u128 = config.groups.iter().map(|group| u128::from(group.min_bytes)).sum();
        let room = floors.min(config.high_bytes().into());
        for (state, group) in
            self.states.iter_mut().zip(config.groups.iter().chain([&Group::default()]))
        {
            state.floor = u128::from(scale.shrink(group.min_bytes)) * room / floors.max(1);
            state.cap = if group.max_bytes == 0 { u64::MAX } else { scale.shrink(group.max_bytes) };
            if let Some(capped) = &mut state.capped {
                capped.policy.set_capacity(state.cap);
                capped.policy.set_stride(1 << scale.halvings);
            }
        }
    }

    #[inline]
    pub fn of(&self, slot: Slot) -> usize {
        self.of_slot[slot as usize].into()
    }

    /// Makes a key's group the current one. Its slot is given if it is resident.
    #[inline(always)]
    pub fn set_current(&mut self, key: &[u8], slot: Option<Slot>) {
        self.current = match slot {
            Some(slot) => self.of(slot),
            None => self.matcher.group_of(key).into(),
        };
    }

    #[inline(always)]
    pub fn count(&mut self, is_hit: bool, size_bytes: u64) {
        let tally = &mut self.states[self.current].tally;
        tally.requests += 1;
        tally.hits += u64::from(is_hit);
        tally.requested_bytes += u128::from(size_bytes);
        tally.hit_bytes += u128::from(size_bytes * u64::from(is_hit));
    }

    /// Counts a new resident toward the current group.
    #[inline(always)]
    pub fn enroll(&mut self, slot: Slot, space: u64) {
        if self.of_slot.len() <= slot as usize {
            self.of_slot.resize(slot as usize + 1, 0);
        }
        self.of_slot[slot as usize] = self.current as u8;
        let tally = &mut self.states[self.current].tally;
        (tally.used_bytes, tally.objects) =
            (tally.used_bytes + u128::from(space), tally.objects + 1);
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: Slot, request: &Request) {
        self.enroll(slot, request.space);
        if let Some(capped) = &mut self.states[self.current].capped {
            capped.insert(slot, request);
        }
    }

    #[inline(always)]
    pub fn miss(&mut self, request: &Request) {
        if let Some(capped) = &mut self.states[self.current].capped {
            capped.policy.miss(request);
        }
    }

    /// To the shared policy, a hit on a sheltered resident is a miss and a store.
    pub fn hit(&mut self, slot: Slot, request: &Request, shared: &mut Ranking) {
        if let Some(capped) = &mut self.states[self.current].capped {
            capped.hit(slot, request);
        }
        if !self.shelter_sequences.is_empty() && self.unshelter(slot) {
            shared.miss(request);
            shared.insert(slot, request);
        } else {
            shared.hit(slot, request);
        }
    }

    pub fn resize(&mut self, slot: Slot, old_space: u64, request: &Request) {
        let group = self.of(slot);
        let GroupState { tally, capped, .. } = &mut self.states[group];
        tally.used_bytes = tally.used_bytes - u128::from(old_space) + u128::from(request.space);
        capped.iter_mut().for_each(|capped| capped.resize(slot, request));
    }

    #[inline(always)]
    pub fn forget(&mut self, slot: Slot, space: u64) {
        if !self.shelter_sequences.is_empty() {
            self.unshelter(slot);
        }
        let group = self.of(slot);
        let GroupState { tally, capped, .. } = &mut self.states[group];
        (tally.used_bytes, tally.objects) =
            (tally.used_bytes - u128::from(space), tally.objects - 1);
        capped.iter_mut().for_each(|capped| capped.remove(slot));
    }

    #[inline]
    pub fn is_sheltered(&self, slot: Slot) -> bool {
        !self.shelter_sequences.is_empty() && self.shelter_sequences.contains_key(&slot)
    }

    /// Keeps a resident that the shared policy has just chosen as its victim.
    pub fn shelter(&mut self, slot: Slot) {
        self.last_sequence += 1;
        self.shelter_sequences.insert(slot, self.last_sequence);
        let group = self.of(slot);
        self.states[group].sheltered.insert((self.last_sequence, slot));
    }

    /// Returns whether it was sheltered.
    fn unshelter(&mut self, slot: Slot) -> bool {
        let Some(sequence) = self.shelter_sequences.remove(&slot) else { return false };
        let group = self.of(slot);
        self.states[group].sheltered.remove(&(sequence, slot))
    }

    /// Each group's sheltered residents in turn, longest sheltered first.
    pub fn sheltered(&self) -> impl Iterator<Item = Slot> + '_ {
        self.states.iter().flat_map(GroupState::sheltered)
    }

    /// The memory that grows with the residents, given that of the cache's policy for each.
    pub fn memory_bytes(&self, per_resident: u64) -> u64 {
        let capped = self.states.iter().filter_map(|state| state.capped.as_ref());
        capped.map(|capped| capped.len() as u64).sum::<u64>() * (per_resident + Capped::BYTES_EACH)
            + self.shelter_sequences.len() as u64 * Self::BYTES_PER_SHELTERED
    }

    pub fn save(&self) -> postcard::Result<Vec<SavedGroup>> {
        let save = |state: &GroupState| {
            let capped = state.capped.as_ref().map(Capped::save).transpose()?;
            Ok(SavedGroup(state.tally, state.sheltered().collect(), capped))
        };
        self.states.iter().map(save).collect()
    }

    /// Restores the saved state, once every resident has been enrolled. `None` if it does not fit them.
    pub fn load(
        &mut self,
        saved: Vec<SavedGroup>,
        is_resident: impl Fn(Slot) -> bool,
    ) -> Option<()> {
        (saved.len() == self.states.len()).then_some(())?;
        for (at, SavedGroup(tally, sheltered, capped)) in saved.into_iter().enumerate() {
            let state = &mut self.states[at];
            let Tally { used_bytes, objects, .. } = state.tally;
            state.tally = Tally { used_bytes, objects, ..tally };
            if let Some(own) = &mut state.capped {
                own.load(capped?).ok()?;
            }
            for slot in sheltered {
                is_resident(slot).then(|| self.shelter(slot))?;
            }
        }
        Some(())
    }

    /// Puts a resident in the ranking of its own group and no other, where an earlier release matched
    /// its key differently.
    pub fn reconcile(&mut self, slot: Slot, request: &Request) {
        let own = self.of(slot);
        for (group, state) in self.states.iter_mut().enumerate() {
            match &mut state.capped {
                Some(capped) if group != own => capped.remove(slot),
                Some(capped) if !capped.contains(slot) => capped.insert(slot, request),
                _ => {}
            }
        }
    }
}

impl GroupState {
    pub fn sheltered(&self) -> impl Iterator<Item = Slot> + '_ {
        self.sheltered.iter().map(|&(_, slot)| slot)
    }

    /// The space that the group would have beyond its cap, with this much more.
    pub fn excess(&self, incoming: u64) -> u128 {
        match self.capped {
            Some(_) => {
                (self.tally.used_bytes + u128::from(incoming)).saturating_sub(self.cap.into())
            }
            None => 0,
        }
    }
}
