//! The service's answers as rows.

use crate::{
    base::show_key,
    cli::{
        groups,
        output::{Cell, Row},
    },
    proto::*,
};

/// `EVICTION_ON_REQUEST` as `on-request`.
fn word(name: &str) -> Cell {
    Cell::Text(
        name.split_once('_').map_or(name, |(_, word)| word).to_ascii_lowercase().replace('_', "-"),
    )
}

pub fn key(bytes: &[u8]) -> Cell {
    Cell::Text(show_key(bytes))
}

pub fn summary(info: &CacheInfo) -> Row {
    let config = info.config.clone().unwrap_or_default();
    let client = |cell: fn(&ClientInfo) -> Cell| info.client.as_ref().map_or(Cell::Missing, cell);
    let pending = info.pending_evictions.into();
    Row(vec![
        ("tenant", Cell::text(&info.tenant)),
        ("cache", Cell::text(&info.cache)),
        ("policy", Cell::text(&config.policy)),
        ("objective", word(config.objective().as_str_name())),
        ("capacity_bytes", Cell::Bytes(config.capacity_bytes)),
        ("used_bytes", Cell::Bytes(info.used_bytes)),
        ("objects", Cell::Count(info.objects)),
        ("client_kind", client(|own| Cell::text(&own.kind))),
        ("client_mode", client(|own| Cell::text(&own.mode))),
        ("client_silent", client(|own| Cell::Flag(own.silent))),
        ("client_last_heard_unix_ms", client(|own| Cell::Time(own.last_heard_unix_ms))),
        (
            "client_alarms",
            client(|own| Cell::Text(own.alarms.join(",")).when(!own.alarms.is_empty())),
        ),
        ("pending_evictions", Cell::Count(pending).when(pending > 0)),
        ("fleet", Cell::text(&config.fleet).when(!config.fleet.is_empty())),
    ])
}

pub fn info(info: &CacheInfo) -> Row {
    let (config, mut row) = (info.config.clone().unwrap_or_default(), summary(info));
    let shadows = config.shadows.clone().unwrap_or_default();
    let client = |cell: fn(&ClientInfo) -> Cell| info.client.as_ref().map_or(Cell::Missing, cell);
    row.0.extend([
        ("eviction", word(config.eviction().as_str_name())),
        ("high_watermark_percent", Cell::Number(config.high_watermark_percent)),
        ("low_watermark_percent", Cell::Number(config.low_watermark_percent)),
        ("max_objects", Cell::Count(config.max_objects)),
        ("block_size_bytes", Cell::Bytes(config.block_size_bytes)),
        ("object_overhead_bytes", Cell::Bytes(config.object_overhead_bytes)),
        ("shadows", Cell::Flag(!shadows.disabled)),
        ("shadow_policies", Cell::Text(shadows.policies.join(","))),
        ("shadow_memory_bytes", Cell::Bytes(shadows.max_memory_bytes)),
        ("seed", Cell::Id(config.seed)),
        ("tracked_memory_bytes", Cell::Bytes(info.tracked_memory_bytes)),
        ("epoch", Cell::Id(info.epoch)),
        ("at_memory_quota", Cell::Flag(info.at_memory_quota)),
        ("max_object_size_bytes", Cell::Bytes(config.max_object_size_bytes)),
        ("request_cost", Cell::Price(config.request_cost).when(config.request_cost > 0.0)),
        ("gigabyte_cost", Cell::Price(config.gigabyte_cost).when(config.gigabyte_cost > 0.0)),
        ("shadow_rate", Cell::Count(shadows.max_requests_per_second.into())),
        (
            "groups",
            Cell::Text(config.groups.iter().map(groups::show).collect::<Vec<_>>().join(" "))
                .when(!config.groups.is_empty()),
        ),
        ("headroom_bytes", Cell::Bytes(config.headroom_bytes)),
        ("client_name", client(|own| Cell::text(&own.name))),
        ("client_settings", client(|own| Cell::Text(own.settings.join(",")))),
    ]);
    row
}

pub fn stats(stats: &GetStatsResponse) -> Row {
    let gain = stats.gain.clone().unwrap_or_default();
    let share = |value| Cell::Saving(value).when(gain.known);
    let text = |text: &str| Cell::text(text).when(!text.is_empty());
    let recent = stats.recent.clone().unwrap_or_default();
    let removed = |reason| {
        Cell::Count(stats.removals.iter().filter(|r| r.reason() == reason).map(|r| r.objects).sum())
    };
    Row(vec![
        ("requests", Cell::Count(stats.requests)),
        ("hits", Cell::Count(stats.hits)),
        ("hit_ratio", hit_ratio(stats, stats.hit_ratio)),
        ("byte_hit_ratio", hit_ratio(stats, stats.byte_hit_ratio)),
        ("ratios_caveat", text(&stats.ratios_caveat)),
        ("requested_bytes", Cell::Bytes(stats.requested_bytes)),
        ("hit_bytes", Cell::Bytes(stats.hit_bytes)),
        ("reduced_latency", Cell::Ratio(stats.reduced_latency).when(stats.fetch_time_ms > 0)),
        ("written_bytes", Cell::Bytes(stats.written_bytes)),
        ("gain_known", Cell::Flag(gain.known)),
        ("gain_waiting_for", text(&gain.waiting_for)),
        ("gain_steering", Cell::Flag(gain.steering)),
        ("stepped_back", Cell::Flag(gain.stepped_back)),
        ("gain_since_unix_ms", Cell::Time(gain.since_unix_ms).when(gain.known)),
        ("fewer_fetches", share(gain.fewer_fetches)),
        ("fewer_fetches_low", share(gain.fewer_fetches_low)),
        ("fewer_fetches_high", share(gain.fewer_fetches_high)),
        ("fewer_bytes", share(gain.fewer_bytes)),
        ("fewer_bytes_low", share(gain.fewer_bytes_low)),
        ("fewer_bytes_high", share(gain.fewer_bytes_high)),
        ("money_per_month", gain.money_per_month.map_or(Cell::Missing, Cell::Number)),
        ("baseline_policy", text(&gain.baseline_policy)),
        ("baseline_caveat", text(&gain.baseline_caveat)),
        ("recent_requests", Cell::Count(recent.requests)),
        ("recent_hit_ratio", hit_ratio(stats, recent.hit_ratio)),
        ("recent_byte_hit_ratio", hit_ratio(stats, recent.byte_hit_ratio)),
        (
            "recent_reduced_latency",
            Cell::Ratio(recent.reduced_latency).when(recent.fetch_time_ms > 0),
        ),
        ("removed_for_capacity", removed(Reason::Capacity)),
        ("removed_as_expired", removed(Reason::Expired)),
        ("removed_as_bypassed", removed(Reason::Bypassed)),
        ("removed_as_too_large", removed(Reason::TooLarge)),
        ("removed_by_client", removed(Reason::Removed)),
        ("removed_by_sync", removed(Reason::Synced)),
    ])
}

fn hit_ratio(stats: &GetStatsResponse, ratio: f64) -> Cell {
    Cell::Ratio(ratio).when(stats.ratios_caveat.is_empty())
}

pub fn groups(stats: &GetStatsResponse) -> Vec<Row> {
    stats.groups.iter().map(|own| group(stats, own)).collect()
}

fn group(stats: &GetStatsResponse, group: &GroupStats) -> Row {
    Row(vec![
        ("name", Cell::text(&group.name)),
        ("requests", Cell::Count(group.requests)),
        ("hits", Cell::Count(group.hits)),
        ("hit_ratio", hit_ratio(stats, group.hit_ratio)),
        ("byte_hit_ratio", hit_ratio(stats, group.byte_hit_ratio)),
        ("used_bytes", Cell::Bytes(group.used_bytes)),
        ("objects", Cell::Count(group.objects)),
    ])
}

pub fn capacity(capacity: &GetCapacityResponse) -> Row {
    Row(vec![
        ("capacity_bytes", Cell::Bytes(capacity.capacity_bytes)),
        ("used_bytes", Cell::Bytes(capacity.used_bytes)),
        ("free_bytes", Cell::Bytes(capacity.free_bytes)),
        ("objects", Cell::Count(capacity.objects)),
        ("bytes_to_free", Cell::Bytes(capacity.bytes_to_free)),
        ("too_large", Cell::Flag(capacity.too_large)),
    ])
}

pub fn victim(victim: &Victim) -> Row {
    let reason = word(victim.reason().as_str_name());
    Row(vec![
        ("key", key(&victim.key)),
        ("size_bytes", Cell::Bytes(victim.size_bytes)),
        ("reason", reason),
    ])
}
