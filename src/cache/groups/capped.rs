//! The order of eviction within a group that has a cap.

use foldhash::HashMap;
use serde::{Deserialize, Serialize, de::DeserializeSeed};
use serde_bytes::ByteBuf;

use crate::{
    cache::Config,
    policy::{Loading, Policy, Request, Room, Saving, Slot},
};

/// A second policy of the cache's kind, which sees only this group. It has slots of its own, so that
/// its memory follows the group's size and not the cache's.
pub struct Capped {
    pub policy: Box<dyn Policy>,
    own_slots: HashMap<Slot, Slot>,
    slots: Slots,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Slots {
    /// The cache's slot for each of the policy's.
    of_cache: Vec<Option<Slot>>,
    vacant: Vec<Slot>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedCapped {
    slots: Slots,
    version: u32,
    policy: ByteBuf,
}

impl Capped {
    /// The memory for each resident, beyond what the group's policy takes.
    pub const BYTES_EACH: u64 = 24;

    pub fn new(config: &Config) -> Self {
        let policy = config.policy.in_miniature().build(config.objective, config.seed);
        Self { policy, own_slots: HashMap::default(), slots: Slots::default() }
    }

    pub fn len(&self) -> usize {
        self.own_slots.len()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.own_slots.contains_key(&slot)
    }

    pub fn insert(&mut self, slot: Slot, request: &Request) {
        let Slots { of_cache, vacant } = &mut self.slots;
        let own = vacant.pop().unwrap_or_else(|| {
            of_cache.push(None);
            of_cache.len() as Slot - 1
        });
        of_cache[own as usize] = Some(slot);
        self.own_slots.insert(slot, own);
        self.policy.insert(own, request);
    }

    pub fn hit(&mut self, slot: Slot, request: &Request) {
        self.own_slots.get(&slot).inspect(|&&own| self.policy.hit(own, request));
    }

    pub fn resize(&mut self, slot: Slot, request: &Request) {
        self.own_slots.get(&slot).inspect(|&&own| self.policy.resize(own, request));
    }

    pub fn admit(&mut self, request: &Request, room: &Room) -> bool {
        let space_of = |own: Slot| self.slots.of_cache[own as usize].map_or(0, room.space_of);
        self.policy.admit(request, &Room { space_of: &space_of, ..*room })
    }

    /// Does nothing for a slot that [`Self::evict`] has given up.
    pub fn remove(&mut self, slot: Slot) {
        if let Some(&own) = self.own_slots.get(&slot) {
            self.policy.remove(own);
            self.release(own);
        }
    }

    pub fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        let own = self.policy.evict(now_ms)?;
        self.release(own)
    }

    pub fn order(&self, now_ms: u64) -> impl Iterator<Item = Slot> + '_ {
        self.policy.order(now_ms).filter_map(|own| self.slots.of_cache[own as usize])
    }

    fn release(&mut self, own: Slot) -> Option<Slot> {
        self.slots.vacant.push(own);
        self.slots.of_cache[own as usize].take().inspect(|slot| _ = self.own_slots.remove(slot))
    }

    pub fn save(&self) -> postcard::Result<SavedCapped> {
        let policy = postcard::to_stdvec(&Saving(self.policy.as_ref()))?.into();
        Ok(SavedCapped { slots: self.slots.clone(), version: self.policy.state_version(), policy })
    }

    pub fn load(
        &mut self,
        SavedCapped { slots, version, policy }: SavedCapped,
    ) -> postcard::Result<()> {
        let pairs = slots.of_cache.iter().zip(0..);
        self.own_slots = pairs.filter_map(|(&slot, own)| Some((slot?, own))).collect();
        self.slots = slots;
        let loading = Loading { policy: self.policy.as_mut(), version };
        loading.deserialize(&mut postcard::Deserializer::from_bytes(&policy))
    }
}
