//! Changes that touch every resident: a new configuration, or a smaller sample.

use super::{
    Cache, Config, Deadlines, Event, Group, Groups, Ranking, Reason, Scale, Tally, Victims,
};
use crate::{base::fingerprint, policy::Slot};

impl Cache {
    /// Changes the configuration, keeping residents and statistics. Victims wait for the next call.
    pub fn reconfigure(&mut self, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        let new = &self.config;
        let is_new_policy =
            (&old.policy, old.objective(), old.seed) != (&new.policy, new.objective(), new.seed);
        let is_new_space =
            (old.block_bytes, old.overhead_bytes) != (new.block_bytes, new.overhead_bytes);
        let is_regrouped = old.groups != new.groups;
        let has_new_limits =
            is_new_space || is_regrouped || old.max_object_bytes != new.max_object_bytes;
        self.draining = false;
        if old.costs != new.costs {
            self.weigh();
        }
        if is_new_policy || is_regrouped {
            self.rank_anew(&old, is_new_policy);
        }
        self.set_limits();
        if is_new_space {
            self.remeasure();
        }
        if has_new_limits || self.space(self.largest_bytes) > self.limits.high {
            self.condemn_oversized();
        }
    }

    /// Inserts the residents into a new policy in the old order of eviction, so that their ranking
    /// carries over.
    fn rank_anew(&mut self, old: &Config, is_new_policy: bool) {
        let slots: Vec<Slot> = self.ranked(self.now_ms).collect();
        let old_groups = std::mem::replace(&mut self.groups, Groups::new(&self.config));
        if is_new_policy {
            let own = self.config.policy.build(self.config.objective, self.config.seed);
            self.policy = Ranking::new(own);
            if let Some((demand, name)) = &self.fleet {
                self.policy.own.join_fleet(demand.clone(), name);
            }
        }
        self.set_limits();
        for slot in slots {
            let key = &*self.index.key(slot);
            let request = self.request(&Event::access(key, 0), self.index.get(slot));
            if let Some(groups) = &mut self.groups {
                groups.set_current(key, None);
                groups.insert(slot, &request);
            }
            if is_new_policy {
                self.policy.insert(slot, &request);
            } else if old_groups.as_ref().is_some_and(|groups| groups.is_sheltered(slot)) {
                // With no floors left to shelter it, the policy must rank it again.
                match self.groups.as_mut().filter(|groups| groups.has_limits) {
                    Some(groups) => groups.shelter(slot),
                    None => self.policy.insert(slot, &request),
                }
            }
        }
        // A group keeps its counts while it keeps its name. `_other` keeps them while it covers the
        // same keys.
        let (Some(groups), Some(old_groups)) = (&mut self.groups, old_groups) else { return };
        let is_like = |(old, new): (&Group, &Group)| {
            (&old.hosts, &old.prefixes) == (&new.hosts, &new.prefixes)
        };
        let keeps_other = old.groups.len() == self.config.groups.len()
            && old.groups.iter().zip(&self.config.groups).all(is_like);
        let named = self
            .config
            .groups
            .iter()
            .map(|group| old.groups.iter().position(|old| old.name == group.name));
        for (state, before) in
            groups.states.iter_mut().zip(named.chain([keeps_other.then_some(old.groups.len())]))
        {
            if let Some(at) = before {
                let Tally { used_bytes, objects, .. } = state.tally;
                state.tally = Tally { used_bytes, objects, ..old_groups.states[at].tally };
            }
        }
    }

    /// Drops the next victims until the residents fit in this much memory. No client is told.
    pub fn forget_down_to(&mut self, memory_bytes: u64) {
        for slot in self.ranked(self.now_ms).collect::<Vec<_>>() {
            if self.resident_memory_bytes() <= memory_bytes {
                break;
            }
            self.remove(slot, Reason::Removed);
        }
    }

    /// Shrinks a shadow cache to a smaller sample.
    pub fn rescale(&mut self, scale: Scale) {
        for slot in 0..self.index.slot_limit() {
            let is_out = self.index.is_occupied(slot) && {
                let size = self.config.charge(self.index.get(slot).size_bytes);
                scale.weight(fingerprint(&self.index.key(slot)), size).is_none()
            };
            if is_out {
                self.remove(slot, Reason::Removed);
            }
        }
        self.scale = scale;
        self.set_limits();
        self.policy.own.set_stride(1 << scale.halvings);
        self.remeasure();
        self.settle(&mut Victims::discarded());
    }

    fn remeasure(&mut self) {
        self.used = 0;
        for state in self.groups.iter_mut().flat_map(|groups| &mut groups.states) {
            state.tally.used_bytes = 0;
        }
        let mut key = Vec::new();
        for slot in self.index.slots().collect::<Vec<_>>() {
            self.index.key(slot)[..].clone_into(&mut key);
            self.resize(slot, 0, &self.request(&Event::access(&key, 0), self.index.get(slot)));
        }
    }

    /// An object that can never fit leaves first, so that it does not push out all the rest.
    pub(super) fn condemn_oversized(&mut self) {
        self.largest_bytes = 0;
        for slot in self.index.slots() {
            let size_bytes = self.index.get(slot).size_bytes;
            self.largest_bytes = self.largest_bytes.max(size_bytes);
            if self.is_too_large(size_bytes, Some(slot)) {
                self.deadlines.set(slot, Deadlines::CONDEMNED, Reason::TooLarge);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cache::{Event, Kind, Victims},
        policy::Choice,
    };

    #[test]
    fn more_headroom_scans_the_residents_only_if_one_may_no_longer_fit() {
        let config = |headroom_bytes| Config { headroom_bytes, ..Config::new(1000, Choice::lru()) };
        let mut cache = Cache::new(config(0));
        let gone = Event::access(b"gone", 500);
        for event in [Event::access(b"stays", 300), gone, Event { kind: Kind::Removed, ..gone }] {
            cache.record(&event, &mut Victims::discarded());
        }
        // Only a scan finds out that the largest has left.
        cache.reconfigure(config(100));
        assert_eq!(cache.largest_bytes, 500);
        cache.reconfigure(config(800));
        assert_eq!(cache.largest_bytes, 300);
        assert!(cache.has_condemned());
    }
}
