//! Runs the controller against a real proxy and a real service, by the real clock.

use std::{sync::Arc, time::Instant};

use tokio_util::sync::CancellationToken;

use super::{
    Plan, Proxy,
    control::{Controller, Now},
    grpc::Grpc,
    metrics::CacheMetrics,
};
use crate::{base::now_ms, client::Client};

pub struct Driver {
    controller: Controller,
    proxy: Box<dyn Proxy>,
    service: Grpc,
    metrics: Arc<CacheMetrics>,
    /// Names the cache in each log line.
    span: tracing::Span,
}

impl Driver {
    /// Call this within a tokio runtime.
    pub fn new(plan: Plan, proxy: Box<dyn Proxy>, client: &Client) -> anyhow::Result<Self> {
        let service = Grpc::new(client, &plan.tenant)?;
        let metrics = CacheMetrics::new(&plan.tenant, &plan.cache);
        let span = tracing::info_span!("adapter", cache = plan.cache);
        Ok(Self {
            controller: Controller::new(plan, proxy.profile())?,
            proxy,
            service,
            metrics,
            span,
        })
    }

    pub(super) fn metrics(&self) -> Arc<CacheMetrics> {
        self.metrics.clone()
    }

    /// Blocks until it is told to stop. Only an error that retrying cannot mend ends it sooner.
    pub fn run(mut self, stopping: &CancellationToken) -> anyhow::Result<()> {
        let (started, _span) = (Instant::now(), self.span.entered());
        while !stopping.is_cancelled() {
            let now = Now { unix_ms: now_ms(), uptime: started.elapsed() };
            let pause = self.controller.turn(self.proxy.as_mut(), &mut self.service, now)?;
            self.metrics.publish(self.controller.status());
            if !pause.length.is_zero() {
                self.proxy.wait(pause.length, pause.is_idle);
            }
        }
        Ok(())
    }
}
