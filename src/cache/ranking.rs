//! What orders a cache's residents: its own policy, or the proxy's while it has stepped back.

use crate::policy::{Order, Policy, Request, Room, Slot};

/// The methods here are the calls of [`Policy`] that a stand-in takes part in. All others go to `own`.
pub struct Ranking {
    pub own: Box<dyn Policy>,
    /// Picks the victims, while `own` goes on learning. It is not stored, but built anew.
    pub(super) stand_in: Option<Box<dyn Policy>>,
}

impl Ranking {
    pub fn new(own: Box<dyn Policy>) -> Self {
        Self { own, stand_in: None }
    }

    #[inline(always)]
    fn tell(&mut self, news: impl Fn(&mut dyn Policy)) {
        news(self.own.as_mut());
        if let Some(stand_in) = &mut self.stand_in {
            news(stand_in.as_mut());
        }
    }

    #[inline(always)]
    pub fn hit(&mut self, slot: Slot, request: &Request) {
        self.tell(|policy| policy.hit(slot, request));
    }

    #[inline(always)]
    pub fn miss(&mut self, request: &Request) {
        self.tell(|policy| policy.miss(request));
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: Slot, request: &Request) {
        self.tell(|policy| policy.insert(slot, request));
    }

    pub fn resize(&mut self, slot: Slot, request: &Request) {
        self.tell(|policy| policy.resize(slot, request));
    }

    pub fn remove(&mut self, slot: Slot) {
        self.tell(|policy| policy.remove(slot));
    }

    pub fn set_capacity(&mut self, bytes: u64) {
        self.tell(|policy| policy.set_capacity(bytes));
    }

    /// A proxy that is left alone keeps whatever it has stored.
    #[inline(always)]
    pub fn admit(&mut self, request: &Request, room: &Room) -> bool {
        self.stand_in.is_some() || self.own.admit(request, room)
    }

    #[inline(always)]
    pub fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        let Some(stand_in) = &mut self.stand_in else { return self.own.evict(now_ms) };
        let slot = stand_in.evict(now_ms)?;
        self.own.remove(slot);
        Some(slot)
    }

    #[inline(always)]
    pub fn sweep(&mut self) -> Option<Slot> {
        if self.stand_in.is_some() { None } else { self.own.sweep() }
    }

    pub fn ahead_of(&self, slot: Slot, stride: usize, now_ms: u64) -> Order<'_> {
        self.stand_in.as_ref().unwrap_or(&self.own).ahead_of(slot, stride, now_ms)
    }

    pub fn order(&self, now_ms: u64) -> Order<'_> {
        self.stand_in.as_ref().unwrap_or(&self.own).order(now_ms)
    }
}
