//! Brings a tenant here before a call for it is served.
//!
//! A replica that lacks the tenant asks all the others. One that has it hands it over, if the call came
//! through the router. If none has it, it is new. So any routing is correct, and stable routing is fast.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::RngExt;
use tokio::sync::OwnedRwLockReadGuard;
use tonic::{Code, Status};

use super::{
    claim::TenantClaim,
    peers::Peer,
    replica::{MIN_STAY, Replica},
    stubs::FindTenantRequest,
};
use crate::tenants::check_name;

const MAX_WAIT: Duration = Duration::from_secs(25);
/// Two replicas that search for one tenant at once both give up, and must not try again in step.
const RETRY_AFTER_MS: std::ops::Range<u64> = 50..300;

impl Replica {
    /// Waits until the tenant is here. It cannot leave while the guard lives.
    pub async fn enter(
        &self,
        tenant: &str,
        is_routed: bool,
    ) -> Result<OwnedRwLockReadGuard<()>, Status> {
        check_name("tenant", tenant).map_err(crate::tenants::Error::from)?;
        let (claim, start) = (self.claim(tenant), Instant::now());
        let is_here = || self.holds(tenant) && !claim.is_receiving();
        loop {
            let guard = claim.calls.clone().read_owned().await;
            if is_here() {
                if is_routed && claim.arrived_ms() == 0 {
                    claim.arrive_after(0);
                }
                return Ok(guard);
            }
            drop(guard);
            let searching = claim.calls.write().await;
            if is_here() {
                continue;
            }
            let Err(status) = self.search(tenant, &claim, is_routed).await else { continue };
            drop(searching);
            if status.code() != Code::Unavailable
                || start.elapsed() > MAX_WAIT
                || self.is_leaving()
                || self.host.stopping.is_cancelled()
            {
                return Err(status);
            }
            let pause = Duration::from_millis(rand::rng().random_range(RETRY_AFTER_MS));
            tokio::time::sleep(pause).await;
        }
    }

    /// Succeeds once the tenant has been handed over, or claimed as a new one.
    async fn search(
        &self,
        tenant: &str,
        claim: &TenantClaim,
        is_routed: bool,
    ) -> Result<(), Status> {
        self.refresh_membership().await;
        let (membership, start) = (self.membership()?, Instant::now());
        if self.is_leaving() {
            return Err(Status::unavailable("this replica is leaving; call again"));
        } else if claim.is_receiving() {
            return Err(Status::unavailable("the tenant is on its way here; call again"));
        }
        let (peers, hand_to) = (self.peers(&membership), is_routed.then_some(self.pod.ordinal));
        let ask = async |peer: &Result<Peer, Status>| {
            let mut peer = peer.clone()?;
            let request =
                FindTenantRequest { replica: peer.ordinal, tenant: tenant.into(), hand_to };
            let answer = peer.stub.find_tenant(request).await;
            let is_held = answer.map_err(|status| peer.unavailable(status))?.get_ref().held;
            Ok::<_, Status>(is_held.then_some(peer.ordinal))
        };
        // A tenant that is moving can be missed by one round of questions. It cannot move again
        // before the second.
        for _ in 0..2 {
            let answers = join_all(peers.iter().map(ask)).await;
            match answers.iter().find_map(|answer| *answer.as_ref().ok()?) {
                Some(_) if is_routed => return Ok(()),
                Some(holder) => {
                    return Err(Status::failed_precondition(format!(
                        "the tenant is on replica {holder}; call through the router, not one replica"
                    )));
                }
                None => answers.into_iter().try_for_each(|answer| answer.map(drop))?,
            }
        }
        if start.elapsed() > MIN_STAY || claim.is_receiving() {
            return Err(Status::unavailable("the other replicas are slow to answer; call again"));
        }
        if !self.holds(tenant) {
            claim.arrive_after(0);
            self.put_declared_caches(tenant).await;
        }
        Ok(())
    }
}
