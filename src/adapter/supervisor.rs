//! Runs a driver for each part of a proxy, and starts them anew when the proxy's configuration has changed.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::{Driver, Part, Plan, Setup, metrics::Metrics};
use crate::{
    client::{self, Client},
    tenants::CacheId,
};

const REREAD_EVERY: Duration = Duration::from_secs(5);

/// Reads the proxy's configuration as it is now.
pub type Reader = Box<dyn Fn() -> anyhow::Result<Box<dyn Setup>> + Send + Sync>;

pub struct Supervisor {
    read: Reader,
    plan: Plan,
    client: Client,
    metrics: Arc<Metrics>,
    /// What the current drivers were opened from.
    outline: String,
    had_configuration: bool,
    /// Opened, and not yet running.
    drivers: Vec<Driver>,
    last_failure: String,
}

impl Supervisor {
    /// Opens the proxy, or says why the job cannot be done at all.
    pub fn new(read: Reader, plan: Plan, client: Client) -> anyhow::Result<Self> {
        let mut supervisor = Self {
            read,
            plan,
            client,
            metrics: Metrics::new(),
            outline: String::new(),
            had_configuration: false,
            drivers: Vec::new(),
            last_failure: String::new(),
        };
        supervisor.open_if_changed()?;
        supervisor.metrics.show(supervisor.drivers.iter().map(Driver::metrics).collect());
        Ok(supervisor)
    }

    pub fn serve_metrics(&self, listener: TcpListener) {
        tokio::spawn(self.metrics.clone().serve(listener));
    }

    /// Runs until it is told to stop, or a driver meets an error that retrying cannot mend.
    pub async fn run(mut self, stopping: &CancellationToken) -> anyhow::Result<()> {
        while !self.drivers.is_empty() && !stopping.is_cancelled() {
            self.metrics.show(self.drivers.iter().map(Driver::metrics).collect());
            let ending = stopping.child_token();
            let mut running = JoinSet::new();
            for driver in std::mem::take(&mut self.drivers) {
                let ending = ending.clone();
                running.spawn_blocking(move || {
                    // The caches share a process, so they end together and are restarted together.
                    let _end_all = ending.clone().drop_guard();
                    driver.run(&ending)
                });
            }
            while self.drivers.is_empty()
                && ending.run_until_cancelled(tokio::time::sleep(REREAD_EVERY)).await.is_some()
            {
                tokio::task::block_in_place(|| self.reread());
            }
            ending.cancel();
            running.join_all().await.into_iter().collect::<anyhow::Result<()>>()?;
        }
        Ok(())
    }

    /// A configuration that cannot be opened may not be in force yet, so the old drivers go on.
    fn reread(&mut self) {
        let failure = match self.open_if_changed() {
            Ok(true) => {
                tracing::info!("the proxy's configuration has changed, so it is followed anew");
                String::new()
            }
            Ok(false) => String::new(),
            Err(error) => format!("{error:#}"),
        };
        if !failure.is_empty() && failure != self.last_failure {
            tracing::warn!(
                "the proxy's configuration has changed, and cannot be followed yet: {failure}"
            );
        }
        self.last_failure = failure;
    }

    fn open_if_changed(&mut self) -> anyhow::Result<bool> {
        let mut setup = (self.read)()?;
        let outline = setup.outline();
        // What was known of a proxy that has stopped still holds.
        let is_lost = self.had_configuration && !setup.has_configuration();
        self.had_configuration |= setup.has_configuration();
        if is_lost || outline == self.outline {
            return Ok(false);
        }
        if self.plan.capacity_bytes.is_none() {
            setup.check_limit().context("cannot find the proxy's limit for --capacity auto")?;
        }
        let parts = setup.open(self.plan.capacity_bytes)?;
        self.drivers = parts.into_iter().map(|part| self.driver(part)).collect::<Result<_, _>>()?;
        self.outline = outline;
        Ok(true)
    }

    fn driver(&self, part: Part) -> anyhow::Result<Driver> {
        let Part { name, has_own_audience, capacity_bytes, proxy } = part;
        let ending = name.map_or(String::new(), |name| format!("-{name}"));
        let mut plan =
            Plan { capacity_bytes, writer_id: client::new_writer_id(), ..self.plan.clone() };
        plan.cache = CacheId::new(&plan.tenant, &(plan.cache + &ending))?.cache;
        if has_own_audience && !plan.config.fleet.is_empty() {
            plan.config.fleet += &ending;
        }
        Driver::new(plan, proxy, &self.client)
    }
}
