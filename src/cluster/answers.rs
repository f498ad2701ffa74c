//! What a replica answers when another asks about its tenants.

use std::{collections::HashMap, sync::Arc};

use tonic::Status;

use super::replica::{MIN_STAY, Replica};

impl Replica {
    /// Says whether the tenant is here, and if so hands it to the replica `hand_to`.
    ///
    /// This must not be cancelled, or the tenant's caches would stay closed.
    pub async fn find_tenant(
        self: Arc<Self>,
        tenant: String,
        hand_to: Option<u32>,
    ) -> Result<bool, Status> {
        let claim = self.claim(&tenant);
        if claim.calls.try_read().is_err() || claim.is_receiving() {
            return Err(Status::unavailable("the tenant is moving"));
        }
        let is_held = self.holds(&tenant);
        let Some(ordinal) = hand_to.filter(|_| is_held) else { return Ok(is_held) };
        if u128::from(claim.held_for_ms()) < MIN_STAY.as_millis() {
            return Err(Status::unavailable("the tenant has only just arrived there"));
        }
        let peer = self.peer(&self.membership()?, ordinal)?;
        self.send(&tenant, peer).await
    }

    /// When each tenant arrived, in milliseconds since 1970.
    pub fn arrivals(&self) -> HashMap<String, u64> {
        let arrival = |tenant: String| {
            let arrived_ms = self.claim(&tenant).arrived_ms();
            (tenant, arrived_ms)
        };
        self.host.tenants.names().into_iter().map(arrival).collect()
    }
}
