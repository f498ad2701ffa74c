//! The pods of one StatefulSet, among which tenants move with their state.
//!
//! Kubernetes says which replicas there are, and Envoy picks one for each tenant. A replica keeps a
//! tenant until a call for it is routed to another, which then fetches it.

mod claim;
mod discovery;
mod kubernetes;
mod peers;
mod search;
mod service;
mod transfer;
mod upkeep;
mod stubs {
    include!(concat!(env!("OUT_DIR"), "/replica/evictd.replica.v1.rs"));
}

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use kubernetes::Pod;
pub use search::locate;
pub use service::ReplicaCalls;
pub use stubs::replica_service_server::ReplicaServiceServer;

use super::{App, Options, auth};
use crate::{
    base::{Throttle, lock},
    proto::{ListCachesRequest, ListCachesResponse},
    tenants::{CacheId, Definition, Tenants},
};
use claim::TenantClaim;
use kubernetes::{Kubernetes, Membership};
use peers::{Peer, PeerCredentials};

/// A tenant stays this long after it has arrived, so that routers that disagree cannot keep it moving.
const MIN_STAY: Duration = Duration::from_secs(2);
/// A replica that has not heard from Kubernetes for this long leaves it to the others to inform the router.
const MAX_MEMBERSHIP_AGE: Duration = Duration::from_secs(3);

pub struct ReplicaOptions {
    pub pod: Pod,
    pub kubernetes_api: Option<String>,
    /// The authority of the other replicas' certificates.
    pub ca: Option<PathBuf>,
}

pub struct Replica {
    pod: Pod,
    kubernetes: Kubernetes,
    credentials: PeerCredentials,
    /// The membership that was last read, and when.
    membership: Mutex<Option<(Membership, Instant)>>,
    /// When Kubernetes was last asked. It is locked during the call.
    asked_at: tokio::sync::Mutex<Option<Instant>>,
    /// Present while this is the only replica, and cancelled when another joins.
    while_alone: Mutex<Option<CancellationToken>>,
    claims: Mutex<HashMap<String, Arc<TenantClaim>>>,
    /// The caches of the configuration file. Each is put on the replica that has its tenant.
    declared: Vec<(CacheId, Definition)>,
    warnings: Throttle,
}

impl Replica {
    pub fn new(own: &ReplicaOptions, options: &Options, tenants: &Tenants) -> anyhow::Result<Self> {
        options.tokens.as_deref().map(auth::admin_token).transpose()?;
        let restore = |tenant: String| {
            let claim = TenantClaim::restored(tenants.stored_arrival_ms(&tenant).unwrap_or(0));
            (tenant, Arc::new(claim))
        };
        let (tokens, tls) = (options.tokens.clone(), options.tls.clone());
        Ok(Self {
            pod: own.pod.clone(),
            kubernetes: Kubernetes::new(own.pod.clone(), own.kubernetes_api.clone())?,
            credentials: PeerCredentials { tokens, tls, ca: own.ca.clone() },
            membership: Mutex::default(),
            asked_at: Default::default(),
            while_alone: Mutex::default(),
            claims: Mutex::new(tenants.names().into_iter().map(restore).collect()),
            declared: options.caches.clone(),
            warnings: Throttle::default(),
        })
    }

    fn membership(&self) -> Result<Membership, Status> {
        let known = lock(&self.membership).as_ref().map(|(membership, _)| membership.clone());
        known.ok_or_else(|| {
            Status::unavailable("waiting for the Kubernetes API; see the server's log")
        })
    }

    fn set_membership(&self, membership: Membership) {
        let mut while_alone = lock(&self.while_alone);
        if membership.count == 1 {
            while_alone.get_or_insert_default();
        } else if let Some(token) = while_alone.take() {
            token.cancel();
        }
        *lock(&self.membership) = Some((membership, Instant::now()));
    }

    /// Says when to close a connection that is accepted now. Clients call a lone replica directly,
    /// and must connect anew to find the router that comes with a second one.
    pub fn hang_up_signal(&self) -> Option<CancellationToken> {
        lock(&self.while_alone).clone()
    }

    fn is_leaving(&self) -> bool {
        lock(&self.membership).as_ref().is_some_and(|(known, _)| known.count <= self.pod.ordinal)
    }

    fn claim(&self, tenant: &str) -> Arc<TenantClaim> {
        lock(&self.claims).entry(tenant.into()).or_default().clone()
    }

    /// Whether the tenant has state here, or has been claimed as a new one.
    pub fn holds(&self, app: &App, tenant: &str) -> bool {
        app.tenants.has(tenant) || self.claim(tenant).arrived_ms() > 0
    }

    /// The answer to the router's poll, if it is fresh.
    pub async fn discovery_response(&self) -> Option<String> {
        self.refresh_membership().await;
        let (membership, read_at) = lock(&self.membership).clone()?;
        (read_at.elapsed() < MAX_MEMBERSHIP_AGE).then(|| discovery::response(&membership))
    }

    /// The same page from each other replica.
    pub async fn pages_of_peers(
        &self,
        request: &ListCachesRequest,
    ) -> Result<Vec<ListCachesResponse>, Status> {
        let list = async |peer: Result<Peer, Status>| {
            let (mut peer, request) = (peer?, Some(request.clone()));
            let request = stubs::ListOwnCachesRequest { replica: peer.ordinal, request };
            let answer = peer.stub.list_own_caches(request).await;
            Ok(answer
                .map_err(|status| peer.unavailable(status))?
                .into_inner()
                .page
                .unwrap_or_default())
        };
        self.refresh_membership().await;
        try_join_all(self.peers(&self.membership()?).into_iter().map(list)).await
    }

    async fn put_declared_caches(&self, app: &Arc<App>, tenant: &str) {
        for (id, definition) in self.declared.iter().filter(|(id, _)| id.tenant == tenant) {
            let (own, definition) = (id.clone(), definition.clone());
            let put = app.for_tenant(tenant, move |app, _| app.tenants.put(&own, definition));
            if let Err(status) = put.await {
                tracing::error!("cannot create the cache {id}: {}", status.message());
            }
        }
    }

    async fn store_arrival(&self, app: &Arc<App>, tenant: &str) {
        let claim = self.claim(tenant);
        let Ok(_stays_here) = claim.calls.clone().try_read_owned() else { return };
        let store = move |app: &App, tenant: &str| {
            Ok(claim.store_once(|arrived_ms| app.tenants.store_arrival(tenant, arrived_ms))?)
        };
        // A failure has been logged, and is tried again.
        let _ = app.for_tenant(tenant, store).await;
    }
}
