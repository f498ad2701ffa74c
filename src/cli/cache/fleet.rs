//! `evictd cache stats --fleet`.

use super::answer::answer;
use crate::{
    cli::output::{Cell, Output, Row},
    client::{self, Client},
    proto::*,
};

pub async fn stats(
    client: &Client,
    tenant: String,
    fleet: String,
) -> Result<GetFleetStatsResponse, client::Error> {
    answer(client.decisions(&tenant)?.get_fleet_stats(GetFleetStatsRequest { tenant, fleet }).await)
}

pub fn print_stats(stats: &GetFleetStatsResponse, output: Output) -> std::io::Result<()> {
    let [all, observing, steering] = [&stats.lifetime, &stats.observing, &stats.steering]
        .map(|stats| stats.clone().unwrap_or_default());
    let of = |side: &Stats, ratio: f64| Cell::Ratio(ratio).when(side.requests > 0 && !side.partial);
    let sum = |value: fn(&FleetMember) -> u64| {
        stats.members.iter().map(value).fold(0, u64::saturating_add)
    };
    let totals = Row(vec![
        ("requests", Cell::Count(all.requests)),
        ("hits", Cell::Count(all.hits)),
        ("hit_ratio", Cell::Ratio(all.hit_ratio).when(!all.partial)),
        ("byte_hit_ratio", Cell::Ratio(all.byte_hit_ratio).when(!all.partial)),
        ("requested_bytes", Cell::Bytes(all.requested_bytes)),
        ("hit_bytes", Cell::Bytes(all.hit_bytes)),
        ("written_bytes", Cell::Bytes(all.written_bytes)),
        ("capacity_bytes", Cell::Bytes(sum(|member| member.capacity_bytes))),
        ("used_bytes", Cell::Bytes(sum(|member| member.used_bytes))),
        ("shared_memory_bytes", Cell::Bytes(stats.tracked_memory_bytes)),
        ("recent_observing_requests", Cell::Count(observing.requests)),
        ("recent_observing_hit_ratio", of(&observing, observing.hit_ratio)),
        ("recent_observing_byte_hit_ratio", of(&observing, observing.byte_hit_ratio)),
        ("recent_steering_requests", Cell::Count(steering.requests)),
        ("recent_steering_hit_ratio", of(&steering, steering.hit_ratio)),
        ("recent_steering_byte_hit_ratio", of(&steering, steering.byte_hit_ratio)),
        ("fewer_fetches", stats.fewer_fetches.map_or(Cell::Missing, Cell::Saving)),
        ("fewer_bytes", stats.fewer_bytes.map_or(Cell::Missing, Cell::Saving)),
    ]);
    output.record_with(totals, "members", &stats.members.iter().map(member).collect::<Vec<_>>())
}

fn member(member: &FleetMember) -> Row {
    let stats = member.lifetime.clone().unwrap_or_default();
    Row(vec![
        ("cache", Cell::text(&member.cache)),
        ("mode", Cell::text(if member.steering { "steering" } else { "observing" })),
        ("silent", Cell::Flag(member.silent)),
        ("shares_demand", Cell::Flag(member.shares_demand)),
        ("capacity_bytes", Cell::Bytes(member.capacity_bytes)),
        ("used_bytes", Cell::Bytes(member.used_bytes)),
        ("requests", Cell::Count(stats.requests)),
        ("hit_ratio", Cell::Ratio(stats.hit_ratio).when(!stats.partial)),
        ("byte_hit_ratio", Cell::Ratio(stats.byte_hit_ratio).when(!stats.partial)),
    ])
}
