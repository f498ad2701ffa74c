//! `AdminService`.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::{App, auth::Caller, calls, configs, now_ms, stubs::admin_service_server::AdminService};
use crate::{
    policy::{DEFAULT_POLICY, Family, POLICIES},
    proto::*,
    tenants::{CacheId, Tenants, check_name},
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

fn page_size(request: &ListCachesRequest) -> usize {
    match request.page_size {
        0 => DEFAULT_PAGE,
        size => LARGEST_PAGE.min(size as usize),
    }
}

/// Cuts `caches` to a page, whose token leads on if there are more.
fn page_of(mut caches: Vec<CacheInfo>, size: usize, has_more: bool) -> ListCachesResponse {
    let has_more = has_more || caches.len() > size;
    caches.truncate(size);
    let next_page_token = match caches.last() {
        Some(last) if has_more => format!("{}/{}", last.tenant, last.cache),
        _ => String::new(),
    };
    ListCachesResponse { caches, next_page_token }
}

pub fn list_caches(
    tenants: &Tenants,
    request: &ListCachesRequest,
) -> Result<ListCachesResponse, Status> {
    let ListCachesRequest { tenant, page_token, .. } = request;
    let tenant = (!tenant.is_empty()).then_some(tenant.as_str());
    tenant.map(|tenant| check_name("tenant", tenant)).transpose()?;
    let after =
        page_token.split_once('/').and_then(|(tenant, cache)| CacheId::new(tenant, cache).ok());
    if after.is_none() && !page_token.is_empty() {
        return Err(Status::invalid_argument("page_token must be empty, or a next_page_token"));
    }
    let handles = tenants.list(tenant, after.as_ref(), page_size(request) + 1);
    let caches = handles.iter().map(|handle| configs::info(handle, now_ms())).collect();
    Ok(page_of(caches, page_size(request), false))
}

/// Merges two replicas' pages into the page that one server with all their caches would give.
fn merged(a: ListCachesResponse, b: ListCachesResponse, size: usize) -> ListCachesResponse {
    let has_more = !a.next_page_token.is_empty() || !b.next_page_token.is_empty();
    let mut caches = [a.caches, b.caches].concat();
    caches.sort_by(|a, b| (&a.tenant, &a.cache).cmp(&(&b.tenant, &b.cache)));
    caches.dedup_by(|a, b| (&a.tenant, &a.cache) == (&b.tenant, &b.cache));
    page_of(caches, size, has_more)
}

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
            Some(replica) if !caller.names_tenant() => {
                Some(replica.enter(&app, tenant, false).await?)
            }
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
        let mut page = list_caches(&self.0.tenants, &request)?;
        // A tenant that the header names is here, and has no caches elsewhere.
        let is_all_here = caller.names_tenant() && !request.tenant.is_empty();
        if let (Some(replica), false) = (&self.0.replica, is_all_here) {
            for other in replica.pages_of_peers(&request).await? {
                page = merged(page, other, page_size(&request));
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
