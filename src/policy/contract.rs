//! What a cache asks of a policy.

use std::sync::Arc;

use super::{
    byte_score::ByteScore,
    classifier::{Model, ModelError},
    health::Health,
    modern::learned::Demand,
    request::Request,
    saved::Saved,
    slot::{Order, Slot},
};

/// Orders entries for eviction.
///
/// The cache reports each request once, through [`hit`](Self::hit) or [`miss`](Self::miss). It only
/// names slots that it has inserted and that have not left since. An insert need not follow a miss:
/// a proxy may store much later, and a `Sync` brings objects that nobody was seen to ask for.
pub trait Policy: Send + Saved {
    /// A resident was requested.
    fn hit(&mut self, slot: Slot, request: &Request);

    /// An object that is not resident was requested.
    fn miss(&mut self, _request: &Request) {}

    /// Whether a newcomer deserves the evictions that storing it would cost. Not asked if it fits.
    fn admit(&mut self, _request: &Request, _room: &Room) -> bool {
        true
    }

    /// From now on it is simulated as a proxy's own, and [`admit`](Self::admit) is asked of every newcomer.
    fn stand_for_proxy(&mut self) {}

    /// An object became resident.
    fn insert(&mut self, slot: Slot, request: &Request);

    /// A resident changed size. This is not a request for it.
    fn resize(&mut self, _slot: Slot, _request: &Request) {}

    /// A resident left for a reason that was not the policy's.
    fn remove(&mut self, slot: Slot);

    /// Picks a victim and forgets it. `None` only when nothing is resident.
    fn evict(&mut self, now_ms: u64) -> Option<Slot>;

    /// Picks a further victim, if the last eviction began a sweep that outruns the need for space.
    fn sweep(&mut self) -> Option<Slot> {
        None
    }

    /// A request is coming, probably for this slot or for none. A chance to prefetch what it will read.
    fn expect(&self, _key: &[u8], _slot: Option<Slot>) {}

    /// What [`expect`](Self::expect) prefetched for a slot has arrived. A chance to follow its links.
    fn expect_soon(&self, _slot: Slot) {}

    /// A guess at the next victim, or at the one after `previous`, which may have left since.
    ///
    /// It only steers prefetching, and is a chance to prefetch what that eviction will read.
    fn victim_after(&self, _previous: Option<Slot>) -> Option<Slot> {
        None
    }

    /// Whether this many more requests could cost time in proportion to the residents.
    fn may_take_long(&self, _requests: usize) -> bool {
        false
    }

    /// Lists every resident once. An estimate where evicting reorders or samples entries.
    fn order(&self, now_ms: u64) -> Order<'_>;

    /// About one in `stride` of the residents that come before `slot` in [`Self::order`].
    fn ahead_of(&self, slot: Slot, stride: usize, now_ms: u64) -> Order<'_> {
        Box::new(self.order(now_ms).take_while(move |&other| other != slot).step_by(stride))
    }

    /// The cache's capacity changed. Also called once before any request.
    fn set_capacity(&mut self, _bytes: u64) {}

    /// From now on the cache sees a sample, in which each request stands for this many.
    fn set_stride(&mut self, _requests: u32) {}

    /// Replaces the policy's classifier. On an error the old one stays.
    fn put_model(&mut self, _model: Model) -> Result<(), ModelError> {
        Err(ModelError::NotUsed)
    }

    /// What the policy remembers or predicts about a key, whose slot is given if it is resident.
    fn recall(&self, _key: &[u8], _slot: Option<Slot>) -> Recall {
        Recall::default()
    }

    /// From now on it may share what it sees with a fleet, and learn from the rest. Also called after
    /// its state has been loaded.
    fn join_fleet(&mut self, _demand: Arc<Demand>, _name: &str) {}

    fn leave_fleet(&mut self) {}

    /// Whether it goes by its fleet's demand, and not by its own alone.
    fn shares_demand(&self) -> bool {
        false
    }

    /// The part of its fixed memory that it does without for now.
    fn spare_bytes(&self) -> u64 {
        0
    }

    /// The bytes missed beside LRU since this was last called, if the policy follows what LRU would hit.
    fn take_byte_score(&mut self) -> Option<ByteScore> {
        None
    }

    /// Bends the order toward LRU's by at least this weight, from 0 to 1.
    fn lean_toward_lru(&mut self, _weight: f32) {}

    /// The version of the policy's stored state. Raise it with any change to the policy's fields.
    fn state_version(&self) -> u32 {
        1
    }

    /// The state of the policy's model, if it has one that can go wrong.
    fn health(&self) -> Option<Health> {
        None
    }
}

/// The room that must be made for a newcomer.
pub struct Room<'a> {
    /// The space that is lacking. It is 0 when only the limit on objects is in the way.
    pub needed: u64,
    /// The space that there is for the newcomer and the residents that stay.
    pub whole: u64,
    pub space_of: &'a dyn Fn(Slot) -> u64,
}

impl Room<'_> {
    /// Whether evicting some leading part of `victims` would be enough.
    pub fn is_made_by(&self, victims: impl IntoIterator<Item = Slot>) -> bool {
        let mut freed = 0u64;
        victims.into_iter().any(|slot| {
            freed = freed.saturating_add((self.space_of)(slot));
            freed >= self.needed
        })
    }
}

/// A policy's knowledge of one key.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Recall {
    /// Requests counted, across evictions.
    pub requests: Option<u32>,
    /// The chance of another request within the policy's horizon.
    pub return_chance: Option<f32>,
}
