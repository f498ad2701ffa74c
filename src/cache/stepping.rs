//! Hands eviction to the proxy's own policy, and takes it back.

use super::{Cache, Event};
use crate::policy::{Choice, Slot};

impl Cache {
    pub fn has_stepped_back(&self) -> bool {
        self.policy.stand_in.is_some()
    }

    /// From now on, evicts as `baseline` would. This takes time in proportion to the residents.
    pub fn step_back(&mut self, baseline: &Choice) {
        let mut stand_in = baseline.build(None, self.config.seed);
        stand_in.set_capacity(self.limits.high);
        let mut slots: Vec<Slot> =
            self.index.slots().filter(|&slot| self.is_ranked(slot)).collect();
        slots.sort_by_key(|&slot| self.index.get(slot).last_ms);
        for slot in slots {
            let key = self.index.key(slot);
            let access = Event::access(&key, 0);
            stand_in.insert(slot, &self.request(&access, self.index.get(slot)));
        }
        self.policy.stand_in = Some(stand_in);
    }

    /// Lets the cache's own policy evict again.
    pub fn resume_steering(&mut self) {
        self.policy.stand_in = None;
    }
}
