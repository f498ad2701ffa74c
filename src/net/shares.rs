//! A limit that each party has to itself.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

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
        let mut shares = self.by_party.lock();
        shares.get(&party).and_then(Weak::upgrade).unwrap_or_else(|| {
            shares.retain(|_, share| share.strong_count() > 0);
            let share = Arc::new(Semaphore::new(self.permits));
            shares.insert(party, Arc::downgrade(&share));
            share
        })
    }
}
