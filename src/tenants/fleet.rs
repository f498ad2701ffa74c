//! What the members of one fleet share.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{FleetId, Reservation};
use crate::policy::Demand;

pub struct Fleet {
    pub id: FleetId,
    pub demand: Arc<Demand>,
    pub(super) charged: Mutex<Reservation>,
    /// The revision that its file has. Revision 0 needs no file.
    pub(super) saved: Mutex<u32>,
}

impl Fleet {
    /// Charges the fleet's current memory to its tenant.
    pub(super) fn recharge(&self) {
        self.charged.lock().set(self.demand.memory_bytes());
    }
}
