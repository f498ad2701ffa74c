//! What a replica does with no call to prompt it: it follows Kubernetes, gives up stale copies of
//! tenants, and empties itself when it is no longer wanted.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};
use tonic::Code;

use super::{replica::Replica, stubs::ListTenantsRequest};

/// What depends on the membership reads it again if it is older than this. Otherwise it is read rarely.
const FRESH_FOR: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const COMPARE_INTERVAL: Duration = Duration::from_secs(5);
/// How long a tenant with no caches stays claimed.
const EMPTY_CLAIM_MS: u64 = 60_000;
const HANDOVERS_AT_ONCE: usize = 4;

impl Replica {
    pub fn start(self: &Arc<Self>) {
        let replica = self.clone();
        tokio::spawn(self.host.stopping.clone().run_until_cancelled_owned(async move {
            replica.read_membership().await;
            tokio::join!(replica.follow(), replica.tidy(), replica.claim_declared());
        }));
    }

    async fn follow(&self) {
        loop {
            sleep(if self.membership().is_ok() { POLL_INTERVAL } else { FRESH_FOR }).await;
            self.refresh_membership().await;
        }
    }

    /// Asks Kubernetes, unless that has just been done.
    pub(super) async fn refresh_membership(&self) {
        let mut asked_at = self.asked_at.lock().await;
        if asked_at.is_none_or(|at| at.elapsed() >= FRESH_FOR) {
            self.read_membership().await;
            *asked_at = Some(Instant::now());
        }
    }

    async fn read_membership(&self) {
        let kubernetes = self.kubernetes.clone();
        match tokio::task::spawn_blocking(move || kubernetes.membership()).await {
            Ok(Ok(membership)) => self.set_membership(membership),
            Ok(Err(error)) => self.warnings.pass(|times| tracing::warn!(times, "{error:#}")),
            Err(_) => {}
        }
    }

    /// The first replica sees to it that the declared caches exist before anyone calls for them.
    async fn claim_declared(&self) {
        if self.pod.ordinal > 0 {
            return;
        }
        for (id, _) in &self.host.declared {
            while self.enter(&id.tenant, false).await.is_err_and(|e| e.code() == Code::Unavailable)
            {
                sleep(FRESH_FOR).await;
            }
        }
    }

    async fn tidy(&self) {
        loop {
            self.set_stale_copies_aside().await;
            for tenant in self.host.tenants.names() {
                self.store_arrival(&tenant).await;
            }
            self.claims.lock().retain(|tenant, claim| {
                Arc::strong_count(claim) > 1
                    || Arc::strong_count(&claim.calls) > 1
                    || claim.held_for_ms() < EMPTY_CLAIM_MS
                    || self.host.tenants.has(tenant)
            });
            sleep(COMPARE_INTERVAL).await;
        }
    }

    /// Two replicas have one tenant only if one of them died before its handover ended.
    async fn set_stale_copies_aside(&self) {
        let Ok(membership) = self.membership() else { return };
        for mut peer in self.peers(&membership).into_iter().flatten() {
            let call = peer.stub.list_tenants(ListTenantsRequest { replica: peer.ordinal });
            let Ok(Ok(listed)) = timeout(COMPARE_INTERVAL, call).await else { continue };
            for (tenant, arrived_ms) in listed.into_inner().arrived_unix_ms {
                if self.host.tenants.has(&tenant) {
                    self.set_aside_if_older(&tenant, arrived_ms).await;
                }
            }
        }
    }

    async fn set_aside_if_older(&self, tenant: &str, other_arrived_ms: u64) {
        let claim = self.claim(tenant);
        let _no_calls = claim.calls.write().await;
        if claim.arrived_ms() >= other_arrived_ms || claim.is_receiving() {
            return;
        }
        claim.depart();
        let kept = self.for_tenant(tenant, |tenants, tenant| Ok(tenants.forget(tenant, true)?));
        if let Ok(Some(path)) = kept.await {
            let path = path.display();
            tracing::warn!(
                tenant,
                "another replica has a later copy; this one is set aside as {path}"
            );
        }
    }

    /// Hands all tenants to the replicas that stay, if this one is leaving and not merely restarting.
    ///
    /// They need not go where the router would send them, since their next call fetches them.
    pub async fn drain(self: &Arc<Self>, deadline: Instant) {
        self.read_membership().await;
        let mut turns = 0u32..;
        while let Ok(membership) = self.membership()
            && (1..=self.pod.ordinal).contains(&membership.count)
            && let tenants = self.host.tenants.names()
            && !tenants.is_empty()
        {
            let membership = &membership;
            let hand_over = |(tenant, turn): (String, u32)| async move {
                let peer = self.peer(membership, turn % membership.count)?;
                self.send(&tenant, peer).await
            };
            let handovers = stream::iter(tenants.into_iter().zip(&mut turns)).map(hand_over);
            let round = async {
                handovers.buffer_unordered(HANDOVERS_AT_ONCE).count().await;
                sleep(Duration::from_millis(200)).await;
            };
            // The server closes all caches next, so a handover may be cut off here.
            if tokio::time::timeout_at(deadline.into(), round).await.is_err() {
                let tenants = self.host.tenants.names().len();
                tracing::error!(
                    tenants,
                    "some tenants were not handed over, and stay on this volume"
                );
                return;
            }
            self.refresh_membership().await;
            // The same tenants are offered to other replicas next time.
            turns.next();
        }
    }
}
