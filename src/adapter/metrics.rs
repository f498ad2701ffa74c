//! The adapter's own Prometheus series.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, routing::get};
use metrics::Label;
use tokio::net::TcpListener;

use super::{Feed, Purged};
use crate::{
    server::{EXPOSITION, Scrape, now_ms},
    tenants::lock,
};

/// By [`Purged`].
const RESULTS: [&str; 5] = ["removed", "absent", "refused", "unnameable", "unreachable"];

#[derive(Clone, Default)]
struct Values {
    lines: u64,
    skipped_lines: u64,
    dropped_events: u64,
    scans: u64,
    purges: [u64; RESULTS.len()],
    bytes: u64,
    stuck_bytes: u64,
    objects: usize,
    pending: usize,
    is_connected: bool,
    lag: Duration,
    drift: Option<i64>,
}

pub struct Metrics {
    labels: [Label; 2],
    started_ms: u64,
    values: Mutex<Values>,
}

impl Metrics {
    pub fn new(tenant: &str, cache: &str) -> Arc<Self> {
        let labels =
            [Label::new("tenant", tenant.to_owned()), Label::new("cache", cache.to_owned())];
        Arc::new(Self { labels, started_ms: now_ms(), values: Mutex::default() })
    }

    pub(super) fn update(&self, feed: &Feed, pending: usize, is_connected: bool, lag: Duration) {
        let (mut values, Feed { ledger, lines, skipped_lines, .. }) = (lock(&self.values), feed);
        (values.lines, values.skipped_lines) = (*lines, *skipped_lines);
        (values.bytes, values.stuck_bytes, values.objects) =
            (ledger.bytes(), ledger.stuck_bytes(), ledger.objects());
        (values.pending, values.is_connected, values.lag) = (pending, is_connected, lag);
    }

    pub(super) fn count_purge(&self, result: Purged) {
        lock(&self.values).purges[result as usize] += 1;
    }

    pub(super) fn count_dropped(&self, events: usize) {
        lock(&self.values).dropped_events += events as u64;
    }

    pub(super) fn count_scan(&self) {
        lock(&self.values).scans += 1;
    }

    pub(super) fn set_drift(&self, drift: Option<i64>) {
        lock(&self.values).drift = drift;
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> std::io::Result<()> {
        let metrics = get(move || std::future::ready((EXPOSITION, self.render())));
        axum::serve(
            listener,
            Router::new().route("/metrics", metrics).route("/healthz", get(async || "ok\n")),
        )
        .await
    }

    fn render(&self) -> String {
        let (scrape, values) = (Scrape::new(), lock(&self.values).clone());
        let counter =
            |name, help, value| scrape.counter(name, help, [(self.labels.clone().into(), value)]);
        let gauge =
            |name, help, value| scrape.gauge(name, help, [(self.labels.clone().into(), value)]);
        counter("evictd_adapter_lines_total", "Log lines read.", values.lines);
        counter(
            "evictd_adapter_skipped_lines_total",
            "Log lines that could not be used.",
            values.skipped_lines,
        );
        counter(
            "evictd_adapter_dropped_events_total",
            "Events given up in an outage.",
            values.dropped_events,
        );
        counter(
            "evictd_adapter_scans_total",
            "Times that the inventory was rebuilt.",
            values.scans,
        );
        gauge(
            "evictd_adapter_lag_seconds",
            "How far reading is behind the proxy.",
            values.lag.as_secs_f64(),
        );
        gauge(
            "evictd_adapter_connected",
            "1 while the service answers.",
            f64::from(values.is_connected),
        );
        gauge(
            "evictd_adapter_pending_events",
            "Events that the service has not answered.",
            values.pending as f64,
        );
        gauge(
            "evictd_adapter_objects",
            "Objects that the proxy is known to hold.",
            values.objects as f64,
        );
        gauge(
            "evictd_adapter_stored_bytes",
            "Their space, unevictable bytes included.",
            values.bytes as f64,
        );
        gauge(
            "evictd_adapter_unevictable_bytes",
            "Space that withstood a purge.",
            values.stuck_bytes as f64,
        );
        if let Some(drift) = values.drift {
            gauge(
                "evictd_adapter_drift_bytes",
                "The proxy's own total, less the adapter's.",
                drift as f64,
            );
        }
        let purges = RESULTS.into_iter().zip(values.purges).map(|(result, count)| {
            (self.labels.iter().cloned().chain([Label::new("result", result)]).collect(), count)
        });
        scrape.counter("evictd_adapter_purges_total", "Purges by result.", purges);
        scrape.finish(self.started_ms)
    }
}
