//! A replica's side of the network: the layer that lets a call in only where its tenant is, and
//! `ReplicaService`.

use std::sync::Arc;

use axum::{extract::State, middleware::Next};
use tonic::{Request, Response, Status, Streaming};

use super::{app::App, auth::Caller, layers};
use crate::{
    api::listing,
    base::now_ms,
    cluster::{
        Replica,
        stubs::{replica_service_server::ReplicaService, *},
    },
    proto::TENANT_HEADER,
};

/// The router adds this to each call.
const ROUTED_HEADER: &str = "x-evictd-routed";

pub struct ReplicaCalls(pub Arc<App>, pub Arc<Replica>);

type Answer<T> = Result<Response<T>, Status>;

pub async fn locate(
    State(app): State<Arc<App>>,
    request: axum::extract::Request,
    next: Next,
) -> axum::response::Response {
    let replica = match &app.replica {
        Some(replica) if layers::is_api_call(&request) => replica,
        _ => return next.run(request).await,
    };
    let is_routed = request.headers().contains_key(ROUTED_HEADER);
    let tenant = request.headers().get(TENANT_HEADER).and_then(|header| header.to_str().ok());
    let entered = match tenant.map(str::to_owned) {
        Some(tenant) => replica.enter(&tenant, is_routed).await.map(Some),
        None if is_routed && layers::needs_tenant(&request) => {
            Err(Status::invalid_argument(format!(
                "behind the router, this call needs the metadata {TENANT_HEADER}, set to its tenant"
            )))
        }
        None => Ok(None),
    };
    match entered {
        Ok(_stays_here) => next.run(request).await,
        Err(status) => status.into_http(),
    }
}

impl ReplicaCalls {
    fn authorize(&self, caller: &Caller, ordinal: u32) -> Result<Arc<Replica>, Status> {
        let Self(app, replica) = self;
        if caller.own_tenant(app)?.is_some() {
            Err(Status::permission_denied("this call is for replicas, which use an admin's token"))
        } else if ordinal != replica.ordinal() {
            Err(Status::unavailable("another replica has its address"))
        } else {
            Ok(replica.clone())
        }
    }
}

/// Runs work to its end, even if the caller hangs up.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<T, Status> {
    tokio::spawn(work).await.map_err(|_| Status::internal("a handover hit a bug"))?
}

#[tonic::async_trait]
impl ReplicaService for ReplicaCalls {
    async fn find_tenant(&self, request: Request<FindTenantRequest>) -> Answer<FindTenantResponse> {
        let replica = self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        let FindTenantRequest { tenant, hand_to, .. } = request.into_inner();
        let held = to_the_end(replica.find_tenant(tenant, hand_to)).await?;
        Ok(Response::new(FindTenantResponse { held }))
    }

    async fn receive_tenant(
        &self,
        request: Request<Streaming<ReceiveTenantRequest>>,
    ) -> Answer<ReceiveTenantResponse> {
        let caller = Caller::of(&request);
        self.authorize(&caller, self.1.ordinal())?;
        let mut parts = request.into_inner();
        let first = parts.message().await?.ok_or_else(|| Status::aborted("nothing was sent"))?;
        let replica = self.authorize(&caller, first.replica)?;
        to_the_end(async move { replica.receive(first, parts).await }).await?;
        Ok(Response::new(ReceiveTenantResponse {}))
    }

    async fn list_tenants(
        &self,
        request: Request<ListTenantsRequest>,
    ) -> Answer<ListTenantsResponse> {
        let replica = self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        Ok(Response::new(ListTenantsResponse { arrived_unix_ms: replica.arrivals() }))
    }

    async fn list_own_caches(
        &self,
        request: Request<ListOwnCachesRequest>,
    ) -> Answer<ListOwnCachesResponse> {
        self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        let request = request.into_inner().request.unwrap_or_default();
        let page = listing::list_caches(&self.0.tenants, &request, now_ms())?;
        Ok(Response::new(ListOwnCachesResponse { page: Some(page) }))
    }
}
