//! `AdminService`.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::{App, auth::Caller, calls, configs, now_ms, stubs::admin_service_server::AdminService};
use crate::{
    policy::{DEFAULT_POLICY, Family, POLICIES},
    proto::*,
    tenants::{CacheId, check_name},
};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

pub struct Admin(pub(super) Arc<App>);

type Answer<T> = Result<Response<T>, Status>;

pub fn policies() -> Vec<PolicyInfo> {
    let describe = POLICIES.iter().map(|spec| {
        let parameters = spec.params.iter().map(|param| PolicyParameter {
            name: param.name.into(),
            default_value: param.default.into(),
            description: param.help.into(),
            accepts: param.accepts.to_string(),
        });
        PolicyInfo {
            name: spec.name.into(),
            family: spec.family.name().into(),
            description: spec.summary.into(),
            parameters: parameters.collect(),
            is_default: spec.name == DEFAULT_POLICY,
            simulator_only: spec.family == Family::Yardstick,
        }
    });
    describe.collect()
}

#[tonic::async_trait]
impl AdminService for Admin {
    async fn put_cache(&self, request: Request<PutCacheRequest>) -> Answer<PutCacheResponse> {
        let PutCacheRequest { tenant, cache, .. } = request.get_ref().clone();
        Caller::of(&request).authorize(&self.0, &tenant)?;
        let app = self.0.clone();
        let put = move || Ok(calls::put_cache(&app.tenants, request.into_inner(), now_ms()));
        let response = self.0.block(&tenant, put).await??;
        tracing::info!(tenant, cache, created = response.created, "cache put");
        Ok(Response::new(response))
    }

    async fn get_cache(&self, request: Request<GetCacheRequest>) -> Answer<GetCacheResponse> {
        let GetCacheRequest { tenant, cache } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        Ok(Response::new(GetCacheResponse { info: Some(configs::info(&handle, now_ms())) }))
    }

    async fn list_caches(&self, request: Request<ListCachesRequest>) -> Answer<ListCachesResponse> {
        let ListCachesRequest { tenant, page_size, page_token } = request.get_ref();
        let caller = Caller::of(&request);
        let tenant = if tenant.is_empty() {
            caller.own_tenant(&self.0)?
        } else {
            caller.authorize(&self.0, tenant)?;
            check_name("tenant", tenant)?;
            Some(tenant.as_str().into())
        };
        let after =
            page_token.split_once('/').and_then(|(tenant, cache)| CacheId::new(tenant, cache).ok());
        if after.is_none() && !page_token.is_empty() {
            return Err(Status::invalid_argument("page_token must be empty, or a next_page_token"));
        }
        let size =
            if *page_size == 0 { DEFAULT_PAGE } else { LARGEST_PAGE.min(*page_size as usize) };
        let handles = self.0.tenants.list(tenant.as_deref(), after.as_ref(), size + 1);
        let next_page_token =
            if handles.len() > size { handles[size - 1].id().to_string() } else { String::new() };
        let caches =
            handles.iter().take(size).map(|handle| configs::info(handle, now_ms())).collect();
        Ok(Response::new(ListCachesResponse { caches, next_page_token }))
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
        let (app, tenant) = (self.0.clone(), request.get_ref().tenant.clone());
        Caller::of(&request).authorize(&app, &tenant)?;
        let check_in = move || Ok(calls::check_in(&app.tenants, request.into_inner(), now_ms()));
        self.0.block(&tenant, check_in).await?.map(Response::new)
    }

    async fn get_eviction(
        &self,
        request: Request<GetEvictionRequest>,
    ) -> Answer<GetEvictionResponse> {
        let GetEvictionRequest { tenant, cache, id } = request.get_ref();
        let handle = self.0.find(&Caller::of(&request), tenant, cache)?;
        calls::get_eviction(&handle, *id, now_ms()).map(Response::new)
    }
}
