//! `AdminService`.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::{app::App, auth::Caller, stubs::admin_service_server::AdminService};
use crate::{
    api::{
        calls, configs,
        listing::{list_caches, merged, policies},
    },
    base::now_ms,
    proto::*,
    tenants::Tenants,
};

pub struct Admin(pub(super) Arc<App>);

type Answer<T> = Result<Response<T>, Status>;

impl Admin {
    /// Runs a call that may create a cache, and so a tenant, which no other replica may have.
    async fn define<T: Send + 'static, U: Send + 'static>(
        &self,
        tenant: &str,
        request: Request<T>,
        call: fn(&Tenants, T, u64) -> Result<U, Status>,
    ) -> Result<U, Status> {
        let (app, caller) = (self.0.clone(), Caller::of(&request));
        caller.authorize(&app, tenant)?;
        // A call that names its tenant in a header has been located already.
        let _stays_here = match &app.replica {
            Some(replica) if !caller.names_tenant() => Some(replica.enter(tenant, false).await?),
            _ => None,
        };
        let work = move || Ok(call(&app.tenants, request.into_inner(), now_ms()));
        self.0.block(tenant, work).await?
    }
}

#[tonic::async_trait]
impl AdminService for Admin {
    async fn put_cache(&self, request: Request<PutCacheRequest>) -> Answer<PutCacheResponse> {
        let (tenant, cache) = (request.get_ref().tenant.clone(), request.get_ref().cache.clone());
        let response = self.define(&tenant, request, calls::put_cache).await?;
        tracing::info!(tenant, cache, created = response.created, "cache put");
        Ok(Response::new(response))
    }

    async fn update_cache(
        &self,
        request: Request<UpdateCacheRequest>,
    ) -> Answer<UpdateCacheResponse> {
        let (tenant, cache) = (request.get_ref().tenant.clone(), request.get_ref().cache.clone());
        let response = self.define(&tenant, request, calls::update_cache).await?;
        tracing::info!(tenant, cache, created = response.created, "cache put");
        Ok(Response::new(response))
    }

    async fn get_cache(&self, request: Request<GetCacheRequest>) -> Answer<GetCacheResponse> {
        let GetCacheRequest { tenant, cache } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        Ok(Response::new(GetCacheResponse { info: Some(configs::info(&handle, now_ms())) }))
    }

    async fn list_caches(&self, request: Request<ListCachesRequest>) -> Answer<ListCachesResponse> {
        let (caller, mut request) = (Caller::of(&request), request.into_inner());
        if request.tenant.is_empty() {
            request.tenant = caller.own_tenant(&self.0)?.as_deref().unwrap_or_default().into();
        } else {
            caller.authorize(&self.0, &request.tenant)?;
        }
        let mut page = list_caches(&self.0.tenants, &request, now_ms())?;
        // A tenant that the header names is here, and has no caches elsewhere.
        let is_all_here = caller.names_tenant() && !request.tenant.is_empty();
        if let (Some(replica), false) = (&self.0.replica, is_all_here) {
            for other in replica.pages_of_peers(&request).await? {
                page = merged(page, other, &request);
            }
        }
        Ok(Response::new(page))
    }

    async fn delete_cache(
        &self,
        request: Request<DeleteCacheRequest>,
    ) -> Answer<DeleteCacheResponse> {
        let DeleteCacheRequest { tenant, cache } = request.get_ref();
        let (app, handle) = (self.0.clone(), self.0.find(&Caller::of(&request), tenant, cache)?);
        self.0.block(tenant, move || app.tenants.delete(&handle)).await?;
        tracing::info!(tenant, cache, "cache deleted");
        Ok(Response::new(DeleteCacheResponse {}))
    }

    async fn list_policies(&self, _: Request<ListPoliciesRequest>) -> Answer<ListPoliciesResponse> {
        Ok(Response::new(ListPoliciesResponse { policies: policies() }))
    }

    async fn put_model(&self, request: Request<PutModelRequest>) -> Answer<PutModelResponse> {
        let PutModelRequest { tenant, cache, model } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        let (app, model) = (self.0.clone(), model.clone());
        self.0.block(tenant, move || app.tenants.put_model(&handle, &model)).await?;
        tracing::info!(tenant, cache, "model put");
        Ok(Response::new(PutModelResponse {}))
    }

    async fn check_in(&self, request: Request<CheckInRequest>) -> Answer<CheckInResponse> {
        let tenant = request.get_ref().tenant.clone();
        self.define(&tenant, request, calls::check_in).await.map(Response::new)
    }

    async fn get_eviction(
        &self,
        request: Request<GetEvictionRequest>,
    ) -> Answer<GetEvictionResponse> {
        let GetEvictionRequest { tenant, cache, id } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        calls::get_eviction(&self.0.tenants, &handle, *id, now_ms()).map(Response::new)
    }
}
