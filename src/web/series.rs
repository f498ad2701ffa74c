//! The Prometheus series of caches, groups, shadows and tenants, as they stand at a scrape.

use std::{collections::BTreeSet, sync::Arc};

use metrics::Label;

use super::scrape::{Labels, Scrape};
use crate::{
    api::convert::saturate,
    base::now_ms,
    cache::{Group, Reason, Tally},
    shadows::{Estimate, Saving},
    tenants::{Estimates, Handle, MemberStats, Presence, Quotas, Status, Tenants},
};

/// The sizes of a curve's points, as multiples of the capacity.
const SCALES: [&str; 7] = ["0.125", "0.25", "0.5", "1", "2", "4", "8"];

pub fn export(scrape: &Scrape, tenants: &Tenants) {
    let caches = tenants.all();
    let caches: Vec<Exported> = caches.iter().map(|handle| Exported::new(handle)).collect();
    export_caches(scrape, &caches);
    export_causes(scrape, &caches);
    export_adapters(scrape, &caches);
    export_fleets(scrape, tenants);
    export_groups(scrape, &caches);
    export_shadows(scrape, &caches);
    export_gains(scrape, &caches);
    export_tenants(scrape, tenants);
    let memory = [(scrape.no_labels(), tenants.memory_bytes() as f64)];
    scrape.gauge(
        "evictd_server_tracked_memory_bytes",
        "Memory that counts toward --max-memory.",
        memory,
    );
    let quota = [(scrape.no_labels(), tenants.quotas().max_memory_bytes as f64)];
    scrape.gauge("evictd_server_memory_quota_bytes", "The value of --max-memory.", quota);
}

struct Exported {
    labels: Labels,
    status: Status,
    presence: Option<Presence>,
    alarms: BTreeSet<String>,
    estimates: Option<Estimates>,
}

impl Exported {
    fn new(handle: &Handle) -> Self {
        let label = |name, value: &str| Label::new(name, Arc::<str>::from(value));
        let labels =
            Arc::new([label("tenant", &handle.id().tenant), label("cache", &handle.id().cache)]);
        Self {
            labels,
            status: handle.status(),
            presence: handle.presence(),
            alarms: handle.alarms(),
            estimates: handle.estimates(),
        }
    }

    fn with(&self, extra: impl IntoIterator<Item = Label>) -> Labels {
        self.labels.iter().cloned().chain(extra).collect()
    }
}

fn export_caches(scrape: &Scrape, caches: &[Exported]) {
    let counter = |name, help, value: fn(&Status) -> u128| {
        scrape.counter(
            name,
            help,
            caches.iter().map(|c| (c.labels.clone(), saturate(value(&c.status)))),
        );
    };
    let gauge = |name, help, value: fn(&Status) -> f64| {
        scrape.gauge(name, help, caches.iter().map(|c| (c.labels.clone(), value(&c.status))));
    };
    counter("evictd_requests_total", "Accesses.", |s| s.counters.requests.into());
    counter("evictd_hits_total", "Accesses served from the cache.", |s| s.counters.hits.into());
    counter("evictd_requested_bytes_total", "Bytes of all accesses.", |s| {
        s.counters.requested_bytes
    });
    counter("evictd_hit_bytes_total", "Bytes of the hits.", |s| s.counters.hit_bytes);
    counter("evictd_written_bytes_total", "Bytes of the objects that were stored.", |s| {
        s.counters.written_bytes
    });
    counter("evictd_fetch_seconds_total", "What fetching every access would have taken.", |s| {
        s.counters.fetch_ms / 1000
    });
    counter("evictd_latency_saved_seconds_total", "Fetch time that hits saved.", |s| {
        s.counters.saved_ms / 1000
    });
    let ratios = || {
        caches
            .iter()
            .filter_map(|cache| Some((cache.labels.clone(), cache.status.counters.known_ratios()?)))
    };
    scrape.gauge(
        "evictd_hit_ratio",
        "Hits over requests, for the cache's lifetime.",
        ratios().map(|(labels, (hits, _))| (labels, hits)),
    );
    scrape.gauge(
        "evictd_byte_hit_ratio",
        "Hit bytes over requested bytes, for its lifetime.",
        ratios().map(|(labels, (_, bytes))| (labels, bytes)),
    );
    gauge("evictd_used_bytes", "Space that residents take.", |s| s.used_bytes as f64);
    gauge("evictd_capacity_bytes", "Space managed.", |s| {
        s.stored.definition.config.capacity_bytes as f64
    });
    gauge("evictd_objects", "Residents.", |s| s.objects as f64);
    gauge("evictd_tracked_memory_bytes", "The cache's memory that counts toward quotas.", |s| {
        s.memory_bytes as f64
    });

    gauge(
        "evictd_at_memory_quota",
        "1 while the cache evicts to keep within a memory quota.",
        |s| f64::from(s.is_at_quota),
    );
    counter(
        "evictd_corrected_times_total",
        "Events whose times were not taken as they came.",
        |s| s.clock.corrected.into(),
    );

    let removals = caches.iter().flat_map(|cache| {
        let by_reason = Reason::ALL.into_iter().zip(cache.status.counters.removals);
        // Most caches never see most reasons.
        let seen = by_reason.filter(|&(reason, count)| count > 0 || reason == Reason::Capacity);
        seen.map(|(reason, count)| (cache.with([Label::new("reason", reason.name())]), count))
    });
    scrape.counter("evictd_removals_total", "Objects that left, by reason.", removals);
    let policies = caches.iter().map(|cache| {
        let config = &cache.status.stored.definition.config;
        (
            cache.with([
                Label::new("policy", config.policy.to_string()),
                Label::new("objective", config.objective().name()),
            ]),
            1.0,
        )
    });
    scrape.gauge("evictd_policy_info", "The cache's policy and objective.", policies);
    let models =
        || caches.iter().filter_map(|cache| Some((cache.labels.clone(), cache.status.health?)));
    let fallbacks = models().map(|(labels, health)| (labels, f64::from(health.falling_back)));
    scrape.gauge(
        "evictd_model_fallback",
        "1 while a heuristic stands in for a model that went wrong.",
        fallbacks,
    );
    let resets = models().map(|(labels, health)| (labels, health.resets));
    scrape.counter(
        "evictd_model_resets_total",
        "Times that the model went wrong and was retrained.",
        resets,
    );
}

fn export_causes(scrape: &Scrape, caches: &[Exported]) {
    let mut series = Vec::new();
    for cache in caches {
        let causes = cache.status.timeline.lock().lifetime().causes();
        for (cause, fetches) in causes {
            series.push((cache.with([Label::new("cause", cause.name())]), fetches));
        }
    }
    let counts = series.iter().map(|(labels, fetches)| (labels.clone(), fetches.count));
    scrape.counter("evictd_misses_total", "Misses, by cause.", counts);
    let bytes = series.iter().map(|(labels, fetches)| (labels.clone(), fetches.bytes));
    scrape.counter("evictd_missed_bytes_total", "What they took from the origin.", bytes);
}

fn export_adapters(scrape: &Scrape, caches: &[Exported]) {
    let each = || caches.iter().filter_map(|cache| Some((cache, cache.presence.as_ref()?)));
    let heard = each().map(|(cache, own)| (cache.labels.clone(), own.heard_ms as f64 / 1000.0));
    scrape.gauge(
        "evictd_client_last_heard_timestamp_seconds",
        "When the cache's adapter last checked in.",
        heard,
    );
    let kinds = each().map(|(cache, Presence { adapter, .. })| {
        let labels = [Label::new("kind", adapter.kind.clone()), Label::new("mode", adapter.mode())];
        (cache.with(labels), 1.0)
    });
    scrape.gauge("evictd_client_info", "The adapter's proxy, and whether it steers.", kinds);
    let alarms = caches.iter().flat_map(|cache| {
        cache.alarms.iter().map(|kind| (cache.with([Label::new("kind", kind.clone())]), 1.0))
    });
    scrape.gauge("evictd_client_alarm", "An alarm that is raised for the cache.", alarms);
    let pending = caches
        .iter()
        .map(|cache| (cache.labels.clone(), cache.status.stored.orders.pending().len() as f64));
    scrape.gauge("evictd_pending_evictions", "Evictions that await confirmation.", pending);
}

fn export_fleets(scrape: &Scrape, tenants: &Tenants) {
    let of_fleet = |tenant: &str, fleet: &str| {
        [Label::new("tenant", tenant.to_owned()), Label::new("fleet", fleet.to_owned())]
    };
    let member = |handle: &Arc<Handle>| {
        let MemberStats { cache, is_steering, status, .. } = MemberStats::of(handle, now_ms());
        let [tenant, fleet] =
            of_fleet(&handle.id().tenant, status.stored.definition.fleet.as_ref()?);
        let mode = Label::new("mode", if is_steering { "steering" } else { "observing" });
        Some((
            Labels::from([tenant, Label::new("cache", cache), fleet, mode]),
            status.shares_demand,
        ))
    };
    let members: Vec<_> = tenants.all().iter().filter_map(member).collect();
    let each = members.iter().map(|(labels, _)| (labels.clone(), 1.0));
    scrape.gauge("evictd_fleet_member_info", "The cache's fleet, and whether it is steered.", each);
    let shares = members.iter().map(|(labels, shares)| (labels.clone(), f64::from(*shares)));
    scrape.gauge(
        "evictd_fleet_member_shares_demand",
        "1 while it goes by its fleet's demand.",
        shares,
    );
    let fleets = tenants.fleets();
    let memory = fleets.iter().map(|own| {
        (Labels::from(of_fleet(&own.id.tenant, &own.id.fleet)), own.memory_bytes() as f64)
    });
    scrape.gauge(
        "evictd_fleet_tracked_memory_bytes",
        "A fleet's shared history and model.",
        memory,
    );
}

fn export_groups(scrape: &Scrape, caches: &[Exported]) {
    let mut groups: Vec<(Labels, &Tally, Option<&Group>, bool)> = Vec::new();
    for cache in caches {
        let config = &cache.status.stored.definition.config;
        for (at, (name, tally)) in config.group_names().zip(&cache.status.groups).enumerate() {
            groups.push((
                cache.with([Label::new("group", name.to_owned())]),
                tally,
                config.groups.get(at),
                cache.status.counters.is_partial,
            ));
        }
    }
    let counter = |name, help, value: fn(&Tally) -> u128| {
        scrape.counter(
            name,
            help,
            groups.iter().map(|(labels, tally, ..)| (labels.clone(), saturate(value(tally)))),
        );
    };
    let gauge = |name, help, value: fn(&Tally) -> f64| {
        scrape.gauge(
            name,
            help,
            groups.iter().map(|(labels, tally, ..)| (labels.clone(), value(tally))),
        );
    };
    let limit = |name, help, value: fn(&Group) -> u64| {
        let set = groups
            .iter()
            .filter_map(|(labels, _, group, _)| Some((labels.clone(), value((*group)?) as f64)));
        scrape.gauge(name, help, set.filter(|(_, bytes)| *bytes > 0.0));
    };
    counter("evictd_group_requests_total", "A group's accesses.", |t| t.requests.into());
    counter("evictd_group_hits_total", "Those served from the cache.", |t| t.hits.into());
    counter("evictd_group_requested_bytes_total", "Bytes of a group's accesses.", |t| {
        t.requested_bytes
    });
    counter("evictd_group_hit_bytes_total", "Bytes of its hits.", |t| t.hit_bytes);
    let ratio = |name, help, value: fn(&Tally) -> f64| {
        let known = groups.iter().filter(|(.., is_partial)| !is_partial);
        scrape.gauge(name, help, known.map(|(labels, tally, ..)| (labels.clone(), value(tally))));
    };
    ratio("evictd_group_hit_ratio", "A group's HR, since it was named.", Tally::hit_ratio);
    ratio(
        "evictd_group_byte_hit_ratio",
        "A group's BHR, since it was named.",
        Tally::byte_hit_ratio,
    );
    gauge("evictd_group_used_bytes", "Space that a group's residents take.", |t| {
        t.used_bytes as f64
    });
    gauge("evictd_group_objects", "A group's residents.", |t| t.objects as f64);
    limit("evictd_group_min_bytes", "A group's floor.", |group| group.min_bytes);
    limit("evictd_group_max_bytes", "A group's cap.", |group| group.max_bytes);
}

fn export_tenants(scrape: &Scrape, tenants: &Tenants) {
    let usage = tenants.usage();
    let each = || {
        usage
            .iter()
            .map(|usage| (Labels::from([Label::new("tenant", usage.tenant.clone())]), usage))
    };
    let memory = each().map(|(labels, usage)| (labels, usage.memory_bytes as f64));
    scrape.gauge(
        "evictd_tenant_tracked_memory_bytes",
        "A tenant's memory that counts toward quotas.",
        memory,
    );
    let refusals = each().map(|(labels, usage)| (labels, usage.refusals));
    scrape.counter(
        "evictd_quota_refusals_total",
        "Calls that were refused for want of memory.",
        refusals,
    );
    let Quotas { max_tenant_memory_bytes, max_memory_bytes, .. } = *tenants.quotas();
    let quota = [(scrape.no_labels(), max_tenant_memory_bytes.min(max_memory_bytes) as f64)];
    scrape.gauge("evictd_tenant_memory_quota_bytes", "The most that one tenant may track.", quota);
}

fn export_shadows(scrape: &Scrape, caches: &[Exported]) {
    let (mut points, mut policies) = (Vec::new(), Vec::new());
    for cache in caches {
        let Some(Estimates { shadows: Some((curve, comparison)), .. }) = &cache.estimates else {
            continue;
        };
        let scaled = SCALES.into_iter().zip(&curve.points);
        points.extend(
            scaled.map(|(scale, point)| (cache.with([Label::new("scale", scale)]), point.estimate)),
        );
        let scores = comparison.scores.iter();
        policies.extend(scores.map(|(policy, score)| {
            (cache.with([Label::new("policy", policy.to_string())]), *score)
        }));
    }
    let gauge = |name, help, series: &[(Labels, Estimate)], value: fn(&Estimate) -> f64| {
        scrape.gauge(
            name,
            help,
            series.iter().map(|(labels, estimate)| (labels.clone(), value(estimate))),
        );
    };
    gauge("evictd_curve_hit_ratio", "Estimated HR at a multiple of the capacity.", &points, |e| {
        e.hit_ratio
    });
    gauge(
        "evictd_curve_byte_hit_ratio",
        "Estimated BHR at a multiple of the capacity.",
        &points,
        |e| e.byte_hit_ratio,
    );
    gauge(
        "evictd_shadow_hit_ratio",
        "Estimated HR of a policy at this capacity.",
        &policies,
        |e| e.hit_ratio,
    );
    gauge(
        "evictd_shadow_byte_hit_ratio",
        "Estimated BHR of a policy at this capacity.",
        &policies,
        |e| e.byte_hit_ratio,
    );
}

fn export_gains(scrape: &Scrape, caches: &[Exported]) {
    let known = caches.iter().filter_map(|cache| {
        let gain = &cache.estimates.as_ref()?.gain;
        let mode = Label::new("mode", if gain.is_steering { "steering" } else { "forecast" });
        Some((cache.with([mode]), *gain.saving.as_ref().ok()?))
    });
    let known: Vec<(Labels, Saving)> = known.collect();
    let gauge = |name, help, value: fn(&Saving) -> Option<f64>| {
        scrape.gauge(
            name,
            help,
            known.iter().filter_map(|(labels, saving)| Some((labels.clone(), value(saving)?))),
        );
    };
    gauge(
        "evictd_gain_fewer_fetches",
        "The share of the baseline's misses that steering saves.",
        |s| Some(s.fetches.value),
    );
    gauge("evictd_gain_fewer_fetches_low", "The lower bound of that.", |s| Some(s.fetches.low));
    gauge("evictd_gain_fewer_fetches_high", "The upper bound of that.", |s| Some(s.fetches.high));
    gauge(
        "evictd_gain_fewer_bytes",
        "The share of the baseline's missed bytes that steering saves.",
        |s| Some(s.bytes.value),
    );
    gauge("evictd_gain_fewer_bytes_low", "The lower bound of that.", |s| Some(s.bytes.low));
    gauge("evictd_gain_fewer_bytes_high", "The upper bound of that.", |s| Some(s.bytes.high));
    gauge(
        "evictd_gain_money_per_month",
        "What steering saves in 30 days, at the cache's prices.",
        |s| s.money_per_month,
    );
}
