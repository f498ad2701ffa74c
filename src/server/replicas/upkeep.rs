//! What a replica does with no call to prompt it: it follows Kubernetes, gives up stale copies of
//! tenants, and empties itself when it is no longer wanted.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};
use tonic::Code;

use super::{App, Replica, stubs::ListTenantsRequest};
use crate::base::lock;

/// What depends on the membership reads it again if it is older than this. Otherwise it is read rarely.
const FRESH_FOR: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const COMPARE_INTERVAL: Duration = Duration::from_secs(5);
/// How long a tenant with no caches stays claimed.
const EMPTY_CLAIM_MS: u64 = 60_000;
const HANDOVERS_AT_ONCE: usize = 4;

impl Replica {
    pub fn start(self: &Arc<Self>, app: &Arc<App>) {
        let (replica, own, stopping) = (self.clone(), app.clone(), &app.stopping);
        tokio::spawn(stopping.clone().run_until_cancelled_owned(async move {
            replica.read_membership().await;
            tokio::join!(replica.follow(), replica.tidy(&own), replica.claim_declared(&own));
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
    async fn claim_declared(&self, app: &Arc<App>) {
        if self.pod.ordinal > 0 {
            return;
        }
        for (id, _) in &self.declared {
            while self
                .enter(app, &id.tenant, false)
                .await
                .is_err_and(|e| e.code() == Code::Unavailable)
            {
                sleep(FRESH_FOR).await;
            }
        }
    }

    async fn tidy(&self, app: &Arc<App>) {
        loop {
            self.set_stale_copies_aside(app).await;
            for tenant in app.tenants.names() {
                self.store_arrival(app, &tenant).await;
            }
            lock(&self.claims).retain(|tenant, claim| {
                Arc::strong_count(claim) > 1
                    || Arc::strong_count(&claim.calls) > 1
                    || claim.held_for_ms() < EMPTY_CLAIM_MS
                    || app.tenants.has(tenant)
            });
            sleep(COMPARE_INTERVAL).await;
        }
    }

    /// Two replicas have one tenant only if one of them died before its handover ended.
    async fn set_stale_copies_aside(&self, app: &Arc<App>) {
        let Ok(membership) = self.membership() else { return };
        for mut peer in self.peers(&membership).into_iter().flatten() {
            let call = peer.stub.list_tenants(ListTenantsRequest { replica: peer.ordinal });
            let Ok(Ok(listed)) = timeout(COMPARE_INTERVAL, call).await else { continue };
            for (tenant, arrived_ms) in listed.into_inner().arrived_unix_ms {
                if app.tenants.has(&tenant) {
                    self.set_aside_if_older(app, &tenant, arrived_ms).await;
                }
            }
        }
    }

    async fn set_aside_if_older(&self, app: &Arc<App>, tenant: &str, other_arrived_ms: u64) {
        let claim = self.claim(tenant);
        let _no_calls = claim.calls.write().await;
        if claim.arrived_ms() >= other_arrived_ms || claim.is_receiving() {
            return;
        }
        claim.depart();
        let kept = app.for_tenant(tenant, |app, tenant| Ok(app.tenants.forget(tenant, true)?));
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
    pub async fn drain(self: &Arc<Self>, app: &Arc<App>, deadline: Instant) {
        self.read_membership().await;
        let mut turns = 0u32..;
        while let Ok(membership) = self.membership()
            && (1..=self.pod.ordinal).contains(&membership.count)
            && let tenants = app.tenants.names()
            && !tenants.is_empty()
        {
            let membership = &membership;
            let hand_over = |(tenant, turn): (String, u32)| async move {
                let peer = self.peer(membership, turn % membership.count)?;
                self.send(app, &tenant, peer).await
            };
            let handovers = stream::iter(tenants.into_iter().zip(&mut turns)).map(hand_over);
            let round = async {
                handovers.buffer_unordered(HANDOVERS_AT_ONCE).count().await;
                sleep(Duration::from_millis(200)).await;
            };
            // The server closes all caches next, so a handover may be cut off here.
            if tokio::time::timeout_at(deadline.into(), round).await.is_err() {
                let tenants = app.tenants.names().len();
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
