//! Limits that are shared out, so that no one caller can use up what the others need.

use std::{net::SocketAddr, sync::Arc};

use parking_lot::Mutex;
use tonic::Status;

use crate::net::Party;

/// The calls in flight. At the limit, a party with less than an equal share is still let in, up to
/// twice the limit in all.
pub struct InFlight {
    limit: usize,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    total: usize,
    pub(super) by_party: foldhash::HashMap<Party, usize>,
}

/// One call's place among those in flight.
pub struct Ticket {
    pub(super) in_flight: Arc<InFlight>,
    pub(super) party: Mutex<Option<Party>>,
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
        let mut own = self.party.lock();
        if *own == Some(party) {
            return Ok(());
        }
        let (limit, mut counts) = (self.in_flight.limit, self.in_flight.counts.lock());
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
        self.party.lock().inspect(|&party| self.in_flight.counts.lock().release(party));
    }
}

/// Where a call came from. It is among each request's extensions.
#[derive(Clone, Copy)]
pub struct Peer(pub SocketAddr);
