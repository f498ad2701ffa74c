//! Runs the controller against a real proxy and a real service, by the real clock.

use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::{
    Metrics, Plan, Proxy,
    control::{Controller, Now},
    grpc::Grpc,
};
use crate::{base::now_ms, client::Client};

pub struct Driver {
    controller: Controller,
    proxy: Box<dyn Proxy>,
    service: Grpc,
}

impl Driver {
    /// Call this within a tokio runtime.
    pub fn new(plan: Plan, proxy: Box<dyn Proxy>, client: &Client) -> anyhow::Result<Self> {
        let service = Grpc::new(client, &plan.tenant)?;
        Ok(Self { controller: Controller::new(plan, proxy.profile())?, proxy, service })
    }

    /// Blocks until it is told to stop. Only an error that retrying cannot mend ends it sooner.
    pub fn run(mut self, metrics: &Metrics, stopping: &CancellationToken) -> anyhow::Result<()> {
        let started = Instant::now();
        while !stopping.is_cancelled() {
            let now = Now { unix_ms: now_ms(), uptime: started.elapsed() };
            let pause = self.controller.turn(self.proxy.as_mut(), &mut self.service, now)?;
            metrics.publish(self.controller.status());
            if !pause.length.is_zero() {
                self.proxy.wait(pause.length, pause.is_idle);
            }
        }
        Ok(())
    }
}
