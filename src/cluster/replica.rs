//! What one replica knows: who the others are, and which tenants it has claimed.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{
    claim::TenantClaim,
    discovery,
    kubernetes::{Kubernetes, Membership, Pod},
};
use crate::{
    base::Throttle,
    client::Builder,
    net::Workers,
    tenants::{CacheId, Definition, Error, Tenants},
};

/// A tenant stays this long after it has arrived, so that routers that disagree cannot keep it moving.
pub(super) const MIN_STAY: Duration = Duration::from_secs(2);
/// A replica that has not heard from Kubernetes for this long leaves it to the others to inform the router.
const MAX_MEMBERSHIP_AGE: Duration = Duration::from_secs(3);

/// Makes a client for another replica's address, with the credentials as they are at that time.
type ClientFor = Box<dyn Fn(&str) -> anyhow::Result<Builder> + Send + Sync>;

/// What a replica takes from the server that it is part of.
pub struct Host {
    pub tenants: Arc<Tenants>,
    pub workers: Arc<Workers>,
    /// The caches of the configuration file. Each is put on the replica that has its tenant.
    pub declared: Vec<(CacheId, Definition)>,
    pub client_for: ClientFor,
    pub request_timeout: Duration,
    pub stopping: CancellationToken,
}

pub struct Replica {
    pub(super) pod: Pod,
    pub(super) kubernetes: Kubernetes,
    pub(super) host: Host,
    /// The membership that was last read, and when.
    membership: Mutex<Option<(Membership, Instant)>>,
    /// When Kubernetes was last asked. It is locked during the call.
    pub(super) asked_at: tokio::sync::Mutex<Option<Instant>>,
    /// Present while this is the only replica, and cancelled when another joins.
    while_alone: Mutex<Option<CancellationToken>>,
    pub(super) claims: Mutex<HashMap<String, Arc<TenantClaim>>>,
    pub(super) warnings: Throttle,
}

impl Replica {
    pub fn new(pod: Pod, kubernetes_api: Option<String>, host: Host) -> anyhow::Result<Self> {
        let restore = |tenant: String| {
            let claim = TenantClaim::restored(host.tenants.stored_arrival_ms(&tenant).unwrap_or(0));
            (tenant, Arc::new(claim))
        };
        Ok(Self {
            kubernetes: Kubernetes::new(pod.clone(), kubernetes_api)?,
            pod,
            membership: Mutex::default(),
            asked_at: Default::default(),
            while_alone: Mutex::default(),
            claims: Mutex::new(host.tenants.names().into_iter().map(restore).collect()),
            warnings: Throttle::default(),
            host,
        })
    }

    pub fn ordinal(&self) -> u32 {
        self.pod.ordinal
    }

    /// Runs work on a blocking thread, on a tenant's behalf.
    pub(super) async fn for_tenant<T: Send + 'static>(
        &self,
        tenant: &str,
        work: impl FnOnce(&Tenants, &str) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Status> {
        let tenants = self.host.tenants.clone();
        let name = tenant.to_owned();
        Ok(self.host.workers.run(tenant, move || work(&tenants, &name)).await??)
    }

    pub(super) fn membership(&self) -> Result<Membership, Status> {
        let known = self.membership.lock().as_ref().map(|(membership, _)| membership.clone());
        known.ok_or_else(|| {
            Status::unavailable("waiting for the Kubernetes API; see the server's log")
        })
    }

    pub(super) fn set_membership(&self, membership: Membership) {
        let mut while_alone = self.while_alone.lock();
        if membership.count == 1 {
            while_alone.get_or_insert_default();
        } else if let Some(token) = while_alone.take() {
            token.cancel();
        }
        *self.membership.lock() = Some((membership, Instant::now()));
    }

    /// Says when to close a connection that is accepted now. Clients call a lone replica directly,
    /// and must connect anew to find the router that comes with a second one.
    pub fn hang_up_signal(&self) -> Option<CancellationToken> {
        self.while_alone.lock().clone()
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.membership.lock().as_ref().is_some_and(|(known, _)| known.count <= self.pod.ordinal)
    }

    pub(super) fn claim(&self, tenant: &str) -> Arc<TenantClaim> {
        self.claims.lock().entry(tenant.into()).or_default().clone()
    }

    /// Whether the tenant has state here, or has been claimed as a new one.
    pub fn holds(&self, tenant: &str) -> bool {
        self.host.tenants.has(tenant) || self.claim(tenant).arrived_ms() > 0
    }

    /// The answer to the router's poll, if it is fresh.
    pub async fn discovery_response(&self) -> Option<String> {
        self.refresh_membership().await;
        let (membership, read_at) = self.membership.lock().clone()?;
        (read_at.elapsed() < MAX_MEMBERSHIP_AGE).then(|| discovery::response(&membership))
    }

    pub(super) async fn put_declared_caches(&self, tenant: &str) {
        for (id, definition) in self.host.declared.iter().filter(|(id, _)| id.tenant == tenant) {
            let (own, definition) = (id.clone(), definition.clone());
            let put = self.for_tenant(tenant, move |tenants, _| tenants.put(&own, definition));
            if let Err(status) = put.await {
                tracing::error!("cannot create the cache {id}: {}", status.message());
            }
        }
    }

    pub(super) async fn store_arrival(&self, tenant: &str) {
        let claim = self.claim(tenant);
        let Ok(_stays_here) = claim.calls.clone().try_read_owned() else { return };
        let store = move |tenants: &Tenants, tenant: &str| {
            Ok(claim.store_once(|arrived_ms| tenants.store_arrival(tenant, arrived_ms))?)
        };
        // A failure has been logged, and is tried again.
        let _ = self.for_tenant(tenant, store).await;
    }
}
