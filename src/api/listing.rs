//! Lists of caches and of policies.

use tonic::Status;

use super::configs;
use crate::{
    policy::{DEFAULT_POLICY, Family, POLICIES},
    proto::*,
    tenants::{CacheId, Tenants, check_name},
};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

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
    now_ms: u64,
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
    let caches = handles.iter().map(|handle| configs::info(handle, now_ms)).collect();
    Ok(page_of(caches, page_size(request), false))
}

/// Merges two replicas' pages into the page that one server with all their caches would give.
pub fn merged(
    a: ListCachesResponse,
    b: ListCachesResponse,
    request: &ListCachesRequest,
) -> ListCachesResponse {
    let has_more = !a.next_page_token.is_empty() || !b.next_page_token.is_empty();
    let mut caches = [a.caches, b.caches].concat();
    caches.sort_by(|a, b| (&a.tenant, &a.cache).cmp(&(&b.tenant, &b.cache)));
    caches.dedup_by(|a, b| (&a.tenant, &a.cache) == (&b.tenant, &b.cache));
    page_of(caches, page_size(request), has_more)
}
