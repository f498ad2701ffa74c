//! What the members of one fleet share.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{FleetId, Reservation};
use crate::{misses::Pool, policy::Demand};

pub struct Fleet {
    pub id: FleetId,
    pub demand: Arc<Demand>,
    /// It is not stored.
    pub pool: Mutex<Pool>,
    pub(super) charged: Mutex<Reservation>,
    /// The revision that its file has. Revision 0 needs no file.
    pub(super) saved: Mutex<u32>,
}

impl Fleet {
    /// Charges the fleet's current memory to its tenant.
    pub(super) fn recharge(&self) {
        let bytes = self.memory_bytes();
        self.charged.lock().set(bytes);
    }

    pub fn memory_bytes(&self) -> u64 {
        self.demand.memory_bytes() + self.pool.lock().memory_bytes()
    }
}
