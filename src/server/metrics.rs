//! The Prometheus series.
//!
//! The exporter cannot drop a series. So each scrape fills a fresh recorder from the caches' own
//! counters, which also costs the hot path nothing. Only the RPC series live in a lasting recorder.

use std::{sync::Arc, time::Duration};

use metrics::{Key, Label, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use tonic::Code;

use super::{convert::saturate, now_ms};
use crate::{
    cache::Reason,
    planner::{Comparison, Curve, Estimate, Window},
    scrape::{Labels, METADATA, Scrape},
    tenants::{Handle, Status, Tenants},
};

const RPCS: &str = "evictd_rpc_requests_total";
const RPC_SECONDS: &str = "evictd_rpc_duration_seconds";
const SNAPSHOT_FAILURES: &str = "evictd_snapshot_failures_total";
const BUCKETS: [f64; 10] = [0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];
/// The sizes of a curve's points, as multiples of the capacity.
const SCALES: [&str; 7] = ["0.125", "0.25", "0.5", "1", "2", "4", "8"];

pub struct Metrics {
    lasting: PrometheusRecorder,
    started_ms: u64,
}

impl Metrics {
    pub fn new() -> anyhow::Result<Self> {
        let lasting = PrometheusBuilder::new().set_buckets(&BUCKETS)?.build_recorder();
        lasting.describe_counter(RPCS.into(), None, "Calls, and batches of a RecordStream.".into());
        lasting.describe_histogram(
            RPC_SECONDS.into(),
            None,
            "Time to answer a call or a batch.".into(),
        );
        lasting.describe_counter(
            SNAPSHOT_FAILURES.into(),
            None,
            "Snapshots that could not be written.".into(),
        );
        lasting.register_counter(&Key::from_static_name(SNAPSHOT_FAILURES), &METADATA).increment(0);
        Ok(Self { lasting, started_ms: now_ms() })
    }

    pub fn observe(&self, method: &'static str, code: Code, elapsed: Duration) {
        let labels: Labels =
            Arc::new([Label::new("method", method), Label::new("code", CODES[code as usize])]);
        self.lasting
            .register_counter(&Key::from_shared_labels(RPCS, labels.clone()), &METADATA)
            .increment(1);
        self.lasting
            .register_histogram(&Key::from_shared_labels(RPC_SECONDS, labels), &METADATA)
            .record(elapsed);
    }

    pub fn count_snapshot_failure(&self) {
        self.lasting
            .register_counter(&Key::from_static_name(SNAPSHOT_FAILURES), &METADATA)
            .increment(1);
    }

    /// Folds the histograms' samples, which otherwise pile up between scrapes.
    pub fn run_upkeep(&self) {
        self.lasting.handle().run_upkeep();
    }

    pub fn render(&self, tenants: &Tenants) -> String {
        let (scrape, caches) = (Scrape::new(), tenants.all());
        let caches: Vec<Exported> = caches.iter().map(|handle| Exported::new(handle)).collect();
        export_caches(&scrape, &caches);
        export_shadows(&scrape, &caches);
        let memory = [(scrape.no_labels(), tenants.memory_bytes() as f64)];
        scrape.gauge(
            "evictd_server_tracked_memory_bytes",
            "Memory that counts toward --max-memory.",
            memory,
        );
        let quota = [(scrape.no_labels(), tenants.quotas().max_memory_bytes as f64)];
        scrape.gauge("evictd_server_memory_quota_bytes", "The value of --max-memory.", quota);
        scrape.finish(self.started_ms) + &self.lasting.handle().render()
    }
}

struct Exported {
    labels: Labels,
    status: Status,
    /// Absent if there is too little data, or if the cache is busy for longer than a scrape should wait.
    shadows: Option<(Curve, Comparison)>,
}

impl Exported {
    fn new(handle: &Handle) -> Self {
        let label = |name, value: &str| Label::new(name, Arc::<str>::from(value));
        let labels =
            Arc::new([label("tenant", &handle.id().tenant), label("cache", &handle.id().cache)]);
        let locked = (0..20).find_map(|_| {
            handle.try_lock().or_else(|| {
                std::thread::sleep(Duration::from_micros(200));
                None
            })
        });
        let shadows = locked.and_then(|locked| {
            let shadows = locked.peek().shadows().ok().filter(|shadows| shadows.is_reliable())?;
            Some((shadows.curve(Window::Lifetime), shadows.compare(Window::Lifetime)))
        });
        Self { labels, status: handle.status(), shadows }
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
    counter("evictd_fetch_seconds_total", "What fetching every access would have taken.", |s| {
        s.counters.fetch_ms / 1000
    });
    counter("evictd_latency_saved_seconds_total", "Fetch time that hits saved.", |s| {
        s.counters.saved_ms / 1000
    });
    gauge("evictd_hit_ratio", "Hits over requests, for the cache's lifetime.", |s| {
        s.counters.hit_ratio()
    });
    gauge("evictd_byte_hit_ratio", "Hit bytes over requested bytes, for its lifetime.", |s| {
        s.counters.byte_hit_ratio()
    });
    gauge("evictd_used_bytes", "Space that residents take.", |s| s.used_bytes as f64);
    gauge("evictd_capacity_bytes", "Space managed.", |s| s.definition.config.capacity_bytes as f64);
    gauge("evictd_objects", "Residents.", |s| s.objects as f64);
    gauge("evictd_tracked_memory_bytes", "The cache's memory that counts toward quotas.", |s| {
        s.memory_bytes as f64
    });

    let removals = caches.iter().flat_map(|cache| {
        let by_reason = Reason::ALL.into_iter().zip(cache.status.counters.removals);
        // Most caches never see most reasons.
        let seen = by_reason.filter(|&(reason, count)| count > 0 || reason == Reason::Capacity);
        seen.map(|(reason, count)| (cache.with([Label::new("reason", reason.name())]), count))
    });
    scrape.counter("evictd_removals_total", "Objects that left, by reason.", removals);
    let policies = caches.iter().map(|cache| {
        let config = &cache.status.definition.config;
        (
            cache.with([
                Label::new("policy", config.policy.to_string()),
                Label::new("objective", config.objective.name()),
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

fn export_shadows(scrape: &Scrape, caches: &[Exported]) {
    let (mut points, mut policies) = (Vec::new(), Vec::new());
    for cache in caches {
        let Some((curve, comparison)) = &cache.shadows else { continue };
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
