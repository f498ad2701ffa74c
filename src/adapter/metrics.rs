//! The adapter's own Prometheus series.

use std::sync::Arc;

use axum::{Router, routing::get};
use metrics::Label;
use parking_lot::Mutex;
use tokio::net::TcpListener;

use super::control::{Phase, Status};
use crate::{
    base::now_ms,
    net::{self, Descriptors},
    tenants::Alarm,
    web::scrape::{EXPOSITION, Scrape},
};

/// By [`super::Purged`].
const RESULTS: [&str; 5] = ["removed", "absent", "refused", "unnameable", "unreachable"];

/// The series of one cache.
pub struct CacheMetrics {
    labels: [Label; 2],
    status: Mutex<Status>,
}

/// The series of all of an adapter's caches.
pub struct Metrics {
    caches: Mutex<Vec<Arc<CacheMetrics>>>,
    started_ms: u64,
}

impl CacheMetrics {
    pub fn new(tenant: &str, cache: &str) -> Arc<Self> {
        let labels =
            [Label::new("tenant", tenant.to_owned()), Label::new("cache", cache.to_owned())];
        Arc::new(Self { labels, status: Mutex::default() })
    }

    pub fn publish(&self, status: Status) {
        *self.status.lock() = status;
    }

    fn describe(&self, scrape: &Scrape) {
        let status = *self.status.lock();
        let counter =
            |name, help, value| scrape.counter(name, help, [(self.labels.clone().into(), value)]);
        let gauge =
            |name, help, value| scrape.gauge(name, help, [(self.labels.clone().into(), value)]);
        counter(
            "evictd_adapter_lines_total",
            "Log lines and file events read.",
            status.counts.lines,
        );
        counter(
            "evictd_adapter_skipped_lines_total",
            "Log lines that could not be used.",
            status.counts.skipped_lines,
        );
        counter(
            "evictd_adapter_dropped_events_total",
            "Events given up in an outage.",
            status.dropped_events,
        );
        counter(
            "evictd_adapter_scans_total",
            "Times that the inventory was rebuilt.",
            status.scans,
        );
        gauge(
            "evictd_adapter_lag_seconds",
            "How far reading is behind the proxy.",
            status.lag_ms as f64 / 1e3,
        );
        gauge(
            "evictd_adapter_connected",
            "1 while the service answers.",
            f64::from(status.is_connected),
        );
        gauge(
            "evictd_adapter_pending_events",
            "Events that the service has not answered.",
            status.pending_events as f64,
        );
        gauge(
            "evictd_adapter_objects",
            "Objects that the proxy is known to hold.",
            status.objects as f64,
        );
        gauge(
            "evictd_adapter_stored_bytes",
            "Their space, unevictable bytes included.",
            status.bytes as f64,
        );
        gauge(
            "evictd_adapter_unevictable_bytes",
            "Space that withstood a purge.",
            status.unevictable_bytes as f64,
        );
        if let Some(drift) = status.drift {
            gauge(
                "evictd_adapter_drift_bytes",
                "The proxy's own total, less the adapter's.",
                drift as f64,
            );
        }
        if let Some(bytes) = status.budget_bytes {
            gauge("evictd_adapter_budget_bytes", "The space that evictd fills.", bytes as f64);
        }
        counter(
            "evictd_adapter_fallback_evictions_total",
            "Objects that the adapter chose to evict without the service.",
            status.fallback_evictions,
        );
        counter(
            "evictd_adapter_proxy_evictions_total",
            "Objects that the proxy removed of its own accord.",
            status.counts.proxy_evictions,
        );
        let with =
            |name, value| self.labels.iter().cloned().chain([Label::new(name, value)]).collect();
        let phases = Phase::ALL.map(|p| (with("phase", p.name()), f64::from(p == status.phase)));
        scrape.gauge("evictd_adapter_phase", "1 for the phase that the adapter is in.", phases);
        let alarms = Alarm::ALL.into_iter().zip(status.alarms);
        let alarms =
            alarms.map(|(alarm, is_raised)| (with("kind", alarm.name()), f64::from(is_raised)));
        scrape.gauge("evictd_adapter_alarm", "1 while evictd cannot do its job, by cause.", alarms);
        let purges = RESULTS
            .into_iter()
            .zip(status.purges)
            .map(|(result, count)| (with("result", result), count));
        scrape.counter("evictd_adapter_purges_total", "Purges by result.", purges);
    }
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { caches: Mutex::default(), started_ms: now_ms() })
    }

    /// From now on, the series are those of these drivers.
    pub fn show(&self, caches: Vec<Arc<CacheMetrics>>) {
        *self.caches.lock() = caches;
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let metrics = get(move || std::future::ready((EXPOSITION, self.render())));
        let router =
            Router::new().route("/metrics", metrics).route("/healthz", get(async || "ok\n"));
        net::serve_http(listener, Descriptors::claim().http, router).await
    }

    fn render(&self) -> String {
        let scrape = Scrape::new();
        self.caches.lock().iter().for_each(|cache| cache.describe(&scrape));
        scrape.finish(self.started_ms)
    }
}
