//! What groups' floors and caps do to admission and eviction.

use super::{Cache, Reason, Tally, Victims, groups::Groups};
use crate::policy::{Request, Room, Slot};

/// Why a victim is needed, which decides whether a floor may be broken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    /// For a newcomer with this space, in the current group.
    Newcomer(u64),
    /// To get back within the cache's limits, which outrank floors.
    Limit,
    /// Because somebody asked for space. No floor is touched.
    Asked,
}

impl Cache {
    /// The groups, if any of them has a floor or a cap.
    #[inline]
    pub(super) fn limited_groups(&self) -> Option<&Groups> {
        self.groups.as_deref().filter(|groups| groups.has_limits)
    }

    /// Each group's counts since it was named, ending with `_other`. Empty if there are no groups.
    pub fn group_tallies(&self) -> Vec<Tally> {
        let states = self.groups.iter().flat_map(|groups| &groups.states);
        states.map(|state| state.tally).collect()
    }

    /// The same, but `_other` gets all of the cache's lifetime traffic that no named group has.
    pub fn group_tallies_of_lifetime(&self) -> Vec<Tally> {
        let mut tallies = self.group_tallies();
        if let Some((other, named)) = tallies.split_last_mut() {
            // So that the counts add up, also after groups have come and gone.
            let all = &self.stats.lifetime;
            (other.requests, other.hits) = (all.requests, all.hits);
            (other.requested_bytes, other.hit_bytes) = (all.requested_bytes, all.hit_bytes);
            for tally in named {
                other.requests = other.requests.saturating_sub(tally.requests);
                other.hits = other.hits.saturating_sub(tally.hits);
                other.requested_bytes = other.requested_bytes.saturating_sub(tally.requested_bytes);
                other.hit_bytes = other.hit_bytes.saturating_sub(tally.hit_bytes);
            }
        }
        tallies
    }

    /// Whether to store a newcomer, where its group's limits settle that.
    #[inline(never)]
    pub(super) fn group_admits(&mut self, request: &Request) -> Option<bool> {
        let lacking = self.excess(self.limits.high, request.space);
        let Self { groups, scale, config, index, .. } = self;
        let groups = groups.as_mut()?;
        let others = groups.states.iter().enumerate().filter(|(at, _)| *at != groups.current);
        let guarded: u128 = others.map(|(_, other)| other.floor.min(other.tally.used_bytes)).sum();
        let state = &mut groups.states[groups.current];
        if guarded + u128::from(request.space) > self.limits.high.into() {
            return Some(false);
        }
        let needed = state.excess(request.space).min(request.space.into()) as u64;
        let space_of = |slot| scale.space(config.charge(index.get(slot).size_bytes));
        let room = Room { needed, whole: state.cap, space_of: &space_of };
        if needed > 0 && !state.capped.as_mut()?.admit(request, &room) {
            return Some(false);
        }
        // The shared policy is not asked if the group's own victims make the room, or if the group
        // is under its floor.
        let is_paid = needed > 0 && needed >= lacking;
        let is_owed = state.tally.used_bytes + u128::from(request.space) <= state.floor;
        (is_paid || is_owed).then_some(true)
    }

    /// Brings a group within its cap, with room for this much more.
    pub(super) fn trim_group(&mut self, group: usize, incoming: u64, victims: &mut Victims) {
        while let Some(state) = self.groups.as_mut().map(|groups| &mut groups.states[group])
            && state.excess(incoming) > 0
            && victims.has_room()
            && let Some(slot) = state.capped.as_mut().and_then(|own| own.evict(self.now_ms))
        {
            self.announce(slot, Reason::Capacity, victims);
            self.remove(slot, Reason::Capacity);
        }
    }

    pub(super) fn trim_groups(&mut self, victims: &mut Victims) {
        for group in 0..self.limited_groups().map_or(0, |groups| groups.states.len()) {
            self.trim_group(group, 0, victims);
        }
    }

    /// Whether its group would keep its floor without this resident.
    pub(super) fn is_spare(&self, slot: Slot, need: Urgency) -> bool {
        self.limited_groups().is_none_or(|groups| {
            let (group, space) = (groups.of(slot), u128::from(self.space_of(slot)));
            let incoming = match need {
                Urgency::Newcomer(space) if group == groups.current => space,
                _ => 0,
            };
            let state = &groups.states[group];
            state.tally.used_bytes + u128::from(incoming) >= state.floor + space
        })
    }

    /// The next victim that floors allow. The shared policy has forgotten it.
    #[inline(never)]
    pub(super) fn choose_within_floors(&mut self, now_ms: u64, need: Urgency) -> Option<Slot> {
        let mut firsts = self.groups.as_ref()?.states.iter().filter_map(|m| m.sheltered().next());
        if let Some(slot) = firsts.find(|&slot| self.is_spare(slot, need)) {
            return Some(slot);
        }
        drop(firsts);
        while let Some(slot) = self.policy.evict(now_ms) {
            if self.is_spare(slot, need) {
                return Some(slot);
            }
            self.groups.as_mut()?.shelter(slot);
        }
        // Every resident is sheltered. Objects are whole, so some groups may still be above their floors.
        let groups = self.groups.as_ref()?;
        let (own, held) = (&groups.states[groups.current], groups.states.iter());
        let richest = held
            .filter(|state| state.tally.objects > 0)
            .max_by_key(|state| state.tally.used_bytes as i128 - state.floor as i128)?;
        let payer = match need {
            Urgency::Asked => return None,
            Urgency::Limit => richest,
            Urgency::Newcomer(space) => {
                let is_owed = own.tally.used_bytes + u128::from(space) <= own.floor;
                if is_owed && richest.tally.used_bytes > richest.floor { richest } else { own }
            }
        };
        payer.sheltered().next()
    }
}
