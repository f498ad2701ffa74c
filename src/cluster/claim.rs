//! A replica's claim to one tenant.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
};

use tokio::sync::{Mutex, RwLock};

use crate::base::now_ms;

#[derive(Default)]
pub struct TenantClaim {
    /// Each call for the tenant holds this for reading. A search or a handover holds it for writing.
    pub calls: Arc<RwLock<()>>,
    /// Held while the tenant is being received. A search may be waiting for that, so it cannot use `calls`.
    pub receiving: Mutex<()>,
    /// 0 if the tenant is not here, or came before there were replicas.
    arrived_ms: AtomicU64,
    is_stored: AtomicBool,
}

impl TenantClaim {
    pub fn restored(arrived_ms: u64) -> Self {
        Self { arrived_ms: arrived_ms.into(), is_stored: true.into(), ..Self::default() }
    }

    pub fn arrived_ms(&self) -> u64 {
        self.arrived_ms.load(SeqCst)
    }

    pub fn held_for_ms(&self) -> u64 {
        now_ms().abs_diff(self.arrived_ms())
    }

    /// Records an arrival that is later than the previous one, even if the nodes' clocks disagree.
    pub fn arrive_after(&self, previous_ms: u64) {
        self.arrived_ms.store(now_ms().max(previous_ms.saturating_add(1)), SeqCst);
        self.is_stored.store(false, SeqCst);
    }

    pub fn depart(&self) {
        self.arrived_ms.store(0, SeqCst);
    }

    /// Calls `store` with the time of arrival, unless that has succeeded before.
    pub fn store_once<E>(&self, store: impl FnOnce(u64) -> Result<(), E>) -> Result<(), E> {
        if self.arrived_ms() > 0 && !self.is_stored.load(SeqCst) {
            store(self.arrived_ms())?;
            self.is_stored.store(true, SeqCst);
        }
        Ok(())
    }

    pub fn is_receiving(&self) -> bool {
        self.receiving.try_lock().is_err()
    }
}
