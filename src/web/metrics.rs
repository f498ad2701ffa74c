//! The Prometheus series.
//!
//! The exporter cannot drop a series. So each scrape fills a fresh recorder from the caches' own
//! counters, which also costs the hot path nothing. Only the RPC series live in a lasting recorder.

use std::{sync::Arc, time::Duration};

use metrics::{Key, Label, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use tonic::Code;

use super::{
    scrape::{Labels, METADATA, Scrape},
    series,
};
use crate::{base::now_ms, tenants::Tenants};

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
        let scrape = Scrape::new();
        series::export(&scrape, tenants);
        scrape.finish(self.started_ms) + &self.lasting.handle().render()
    }
}
