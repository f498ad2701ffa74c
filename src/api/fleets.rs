//! A fleet's totals.

use tonic::Status;

use super::convert;
use crate::{
    proto::*,
    tenants::{FleetId, FleetStats, MemberStats, Tenants},
};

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
