//! A page of Prometheus series, as the service and the adapters both serve.

pub mod process;

use std::sync::Arc;

use http::header::CONTENT_TYPE;
use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

pub const METADATA: Metadata = Metadata::new("evictd", Level::INFO, None);
pub const EXPOSITION: [(http::HeaderName, &str); 1] =
    [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];

pub type Labels = Arc<[Label]>;

/// The series of one scrape.
pub struct Scrape(PrometheusRecorder);

impl Scrape {
    pub fn new() -> Self {
        Self(PrometheusBuilder::new().build_recorder())
    }

    pub fn no_labels(&self) -> Labels {
        Arc::new([])
    }

    pub fn counter(
        &self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        self.0.describe_counter(name.into(), None, help.into());
        for (labels, value) in series {
            self.0
                .register_counter(&Key::from_shared_labels(name, labels), &METADATA)
                .absolute(value);
        }
    }

    pub fn gauge(
        &self,
        name: &'static str,
        help: &'static str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.0.describe_gauge(name.into(), None, help.into());
        for (labels, value) in series {
            self.0.register_gauge(&Key::from_shared_labels(name, labels), &METADATA).set(value);
        }
    }

    /// Adds the process's own series, and gives the text.
    pub fn finish(self, started_ms: u64) -> String {
        for (name, help, value) in process::gauges(started_ms) {
            self.gauge(name, help, [(self.no_labels(), value)]);
        }
        self.0.handle().render() + &process::cpu_seconds_text()
    }
}
