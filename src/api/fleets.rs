//! The calls that can be about a whole fleet.

use prost::Message;
use tonic::Status;

use super::convert;
use crate::{
    proto::*,
    tenants::{FleetId, FleetStats, Limits, MemberStats, Tenants, hottest},
};

/// gRPC's default limit, less room for the other fields.
const RESPONSE_BYTES: usize = (4 << 20) - 1024;
/// The tag and the length that stand before each element of a list.
const ELEMENT_OVERHEAD_BYTES: usize = 4;

pub fn list_hottest(
    tenants: &Tenants,
    request: &ListHottestRequest,
    now_ms: u64,
) -> Result<ListHottestResponse, Status> {
    let &ListHottestRequest { ref tenant, ref cache, ref fleet, max_keys, max_bytes, offset } =
        request;
    let caches = match (cache.is_empty(), fleet.is_empty()) {
        (false, true) => vec![tenants.get(tenant, cache)?],
        (true, false) => tenants.members(&FleetId::new(tenant, fleet)?)?,
        _ => return Err(Status::invalid_argument("name either a cache or a fleet")),
    };
    let or_unlimited = |limit: u64| if limit == 0 { u64::MAX } else { limit };
    let count = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
    // No more keys are gathered than could reach this response.
    let reachable = count(offset).saturating_add(RESPONSE_BYTES / ELEMENT_OVERHEAD_BYTES);
    let limits = Limits {
        keys: count(or_unlimited(max_keys)).min(reachable),
        bytes: or_unlimited(max_bytes),
    };
    let (mut response, mut used_bytes) = (ListHottestResponse::default(), 0);
    for (key, size_bytes) in hottest(&caches, limits, now_ms)?.into_iter().skip(count(offset)) {
        let object = HotObject { key, size_bytes };
        used_bytes += object.encoded_len() + ELEMENT_OVERHEAD_BYTES;
        if used_bytes > RESPONSE_BYTES {
            response.more = true;
            break;
        }
        response.objects.push(object);
    }
    Ok(response)
}

pub fn stats(
    tenants: &Tenants,
    GetFleetStatsRequest { tenant, fleet }: &GetFleetStatsRequest,
    now_ms: u64,
) -> Result<GetFleetStatsResponse, Status> {
    let id = FleetId::new(tenant, fleet)?;
    let stats = FleetStats::of(tenants.members(&id)?.iter().map(AsRef::as_ref), now_ms);
    let [observing, steering] = stats.sides().map(|side| Some(convert::stats(&side.recent)));
    let shared = tenants.fleets().into_iter().find(|fleet| fleet.id == id);
    let member = |member: &MemberStats| FleetMember {
        cache: member.cache.clone(),
        steering: member.is_steering,
        silent: member.is_silent,
        shares_demand: member.status.shares_demand,
        capacity_bytes: member.capacity_bytes(),
        used_bytes: member.status.used_bytes,
        lifetime: Some(convert::stats(&member.status.counters)),
    };
    Ok(GetFleetStatsResponse {
        lifetime: Some(convert::stats(&stats.lifetime())),
        observing,
        steering,
        fewer_fetches: stats.fewer_misses().map(|[fetches, _]| fetches),
        fewer_bytes: stats.fewer_misses().map(|[_, bytes]| bytes),
        members: stats.members.iter().map(member).collect(),
        tracked_memory_bytes: shared.map_or(0, |fleet| fleet.memory_bytes()),
    })
}
