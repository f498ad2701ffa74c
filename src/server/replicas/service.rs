//! `ReplicaService`.

use std::sync::Arc;

use tonic::{Request, Response, Status, Streaming};

use super::{
    App, MIN_STAY, Replica,
    stubs::{replica_service_server::ReplicaService, *},
};
use crate::server::{admin, auth::Caller};

pub struct ReplicaCalls(pub Arc<App>, pub Arc<Replica>);

type Answer<T> = Result<Response<T>, Status>;

impl ReplicaCalls {
    fn authorize(&self, caller: &Caller, ordinal: u32) -> Result<(Arc<App>, Arc<Replica>), Status> {
        let Self(app, replica) = self;
        if caller.own_tenant(app)?.is_some() {
            Err(Status::permission_denied("this call is for replicas, which use an admin's token"))
        } else if ordinal != replica.pod.ordinal {
            Err(Status::unavailable("another replica has its address"))
        } else {
            Ok((app.clone(), replica.clone()))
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
        let (app, replica) = self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        let FindTenantRequest { tenant, hand_to, .. } = request.into_inner();
        let claim = replica.claim(&tenant);
        if claim.calls.try_read().is_err() || claim.is_receiving() {
            return Err(Status::unavailable("the tenant is moving"));
        }
        let held = match (replica.holds(&app, &tenant), hand_to) {
            (true, Some(_)) if u128::from(claim.held_for_ms()) < MIN_STAY.as_millis() => {
                return Err(Status::unavailable("the tenant has only just arrived there"));
            }
            (true, Some(ordinal)) => {
                let peer = replica.peer(&replica.membership()?, ordinal)?;
                to_the_end(async move { replica.send(&app, &tenant, peer).await }).await?
            }
            (held, _) => held,
        };
        Ok(Response::new(FindTenantResponse { held }))
    }

    async fn receive_tenant(
        &self,
        request: Request<Streaming<ReceiveTenantRequest>>,
    ) -> Answer<ReceiveTenantResponse> {
        let (caller, mut parts) = (Caller::of(&request), request.into_inner());
        self.authorize(&caller, self.1.pod.ordinal)?;
        let first = parts.message().await?.ok_or_else(|| Status::aborted("nothing was sent"))?;
        let (app, replica) = self.authorize(&caller, first.replica)?;
        to_the_end(async move { replica.receive(&app, first, parts).await }).await?;
        Ok(Response::new(ReceiveTenantResponse {}))
    }

    async fn list_tenants(
        &self,
        request: Request<ListTenantsRequest>,
    ) -> Answer<ListTenantsResponse> {
        let (app, replica) = self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        let arrival = |tenant: String| {
            let arrived_ms = replica.claim(&tenant).arrived_ms();
            (tenant, arrived_ms)
        };
        let arrived_unix_ms = app.tenants.names().into_iter().map(arrival).collect();
        Ok(Response::new(ListTenantsResponse { arrived_unix_ms }))
    }

    async fn list_own_caches(
        &self,
        request: Request<ListOwnCachesRequest>,
    ) -> Answer<ListOwnCachesResponse> {
        let (app, _) = self.authorize(&Caller::of(&request), request.get_ref().replica)?;
        let page =
            admin::list_caches(&app.tenants, &request.into_inner().request.unwrap_or_default());
        Ok(Response::new(ListOwnCachesResponse { page: Some(page?) }))
    }
}
