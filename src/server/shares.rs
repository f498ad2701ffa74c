//! Limits that are shared out, so that no one caller can use up what the others need.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::Semaphore;
use tonic::Status;

use crate::base::lock;

/// Who a share of a limit belongs to: a hash of a tenant's name or, until that is known, of a
/// connection's address.
pub type Party = u64;

/// A semaphore for each party that is using one.
pub struct Semaphores {
    permits: usize,
    by_party: Mutex<HashMap<Party, Weak<Semaphore>>>,
}

impl Semaphores {
    pub fn new(permits: usize) -> Self {
        Self { permits, by_party: Mutex::default() }
    }

    pub fn of(&self, party: Party) -> Arc<Semaphore> {
        let mut shares = lock(&self.by_party);
        shares.get(&party).and_then(Weak::upgrade).unwrap_or_else(|| {
            shares.retain(|_, share| share.strong_count() > 0);
            let share = Arc::new(Semaphore::new(self.permits));
            shares.insert(party, Arc::downgrade(&share));
            share
        })
    }
}

/// The calls in flight. At the limit, a party with less than an equal share is still let in, up to
/// twice the limit in all.
pub struct InFlight {
    limit: usize,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_party: foldhash::HashMap<Party, usize>,
}

/// One call's place among those in flight.
pub struct Ticket {
    in_flight: Arc<InFlight>,
    party: Mutex<Option<Party>>,
}

impl InFlight {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, counts: Mutex::default() })
    }

    pub fn admit(self: &Arc<Self>, party: Party) -> Result<Ticket, Status> {
        let ticket = Ticket { in_flight: self.clone(), party: Mutex::new(None) };
        ticket.assign(party).map(|()| ticket)
    }
}

impl Counts {
    fn release(&mut self, party: Party) {
        self.total -= 1;
        if let Some(held @ 2..) = self.by_party.remove(&party) {
            self.by_party.insert(party, held - 1);
        }
    }
}

impl Ticket {
    /// Charges the call to another party, which may have no room for it.
    pub fn assign(&self, party: Party) -> Result<(), Status> {
        let mut own = lock(&self.party);
        if *own == Some(party) {
            return Ok(());
        }
        let (limit, mut counts) = (self.in_flight.limit, lock(&self.in_flight.counts));
        own.take().inspect(|&old| counts.release(old));
        let held = counts.by_party.get(&party).copied().unwrap_or(0);
        let is_owed = held * (counts.by_party.len() + 1) < limit && counts.total < 2 * limit;
        if counts.total >= limit && !is_owed {
            return Err(Status::resource_exhausted(
                "too many requests are in flight; retry later, or raise --max-requests-in-flight",
            ));
        }
        counts.by_party.insert(party, held + 1);
        (counts.total, *own) = (counts.total + 1, Some(party));
        Ok(())
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.party).inspect(|&party| lock(&self.in_flight.counts).release(party));
    }
}
