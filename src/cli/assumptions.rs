//! What `advise` and `simulate` are told about the proxy and the origin.

use std::path::PathBuf;

use anyhow::ensure;

use super::{
    progress,
    units::{Size, WarmUp},
};
use crate::{
    base::show_count,
    cache::{Config, Costs},
    model::Model,
    policy::Choice,
    proxy::{Setup, read_setup},
    trace::{ProxyKind, Spool},
};

#[derive(clap::Args)]
pub struct Assumptions {
    /// The proxy's own configuration, which gives its size, its cache key and its limits: nginx.conf, squid.conf or a VCL file
    #[arg(long = "config", value_name = "FILE")]
    pub config_file: Option<PathBuf>,
    /// The proxy that wrote the log [default: that of --config, or else guessed from the log]
    #[arg(long, ignore_case = true)]
    pub proxy: Option<ProxyKind>,
    /// What one origin request costs. Give both costs, to weigh requests against bytes
    #[arg(long, value_name = "PRICE", requires = "gigabyte_cost")]
    request_cost: Option<f64>,
    /// What a gigabyte from the origin costs, in the same currency
    #[arg(long, value_name = "PRICE", requires = "request_cost")]
    gigabyte_cost: Option<f64>,
    /// Never keep a larger object; 0 is no limit
    #[arg(long, default_value = "0", value_name = "SIZE")]
    max_object_size: Size,
    /// Round each object's space up to a multiple of this
    #[arg(long, default_value = "0", value_name = "SIZE")]
    block_size: Size,
    /// Add this to each object's size
    #[arg(long, default_value = "0", value_name = "SIZE")]
    object_overhead: Size,
    /// Let the caches fill on the log's start, and do not score it: a time such as 2h, a share such as 20%, or a number of requests
    #[arg(long, value_name = "AMOUNT")]
    pub warm_up: Option<WarmUp>,
    /// Seeds the policies that sample or learn
    #[arg(long, default_value_t = 0)]
    pub seed: u64,
}

impl Assumptions {
    /// Reads `--config`. It comes before the log, so that a mistake in it is found at once.
    pub fn given_setup(&self) -> anyhow::Result<Option<Setup>> {
        let Some(path) = &self.config_file else {
            return Ok(self.proxy.map(|kind| Setup::stock(Some(kind))));
        };
        let setup = read_setup(path)?;
        if let (Some(named), Some(found)) = (self.proxy, setup.kind) {
            ensure!(
                named == found,
                "--proxy is {}, but --config is {}'s",
                named.name(),
                found.name()
            );
        }
        Ok(Some(setup))
    }

    pub fn config(&self, capacity_bytes: u64, policy: Choice) -> Config {
        Config {
            max_object_bytes: self.max_object_size.0,
            costs: Costs {
                request: self.request_cost.unwrap_or(0.0),
                gigabyte: self.gigabyte_cost.unwrap_or(0.0),
            },
            block_bytes: self.block_size.0,
            overhead_bytes: self.object_overhead.0,
            seed: self.seed,
            ..Config::new(capacity_bytes, policy)
        }
    }

    pub fn warm_up_requests(&self, spool: &Spool) -> anyhow::Result<u64> {
        let requests = spool.summary().requests;
        let count = match &self.warm_up {
            None => 0,
            Some(WarmUp::Requests(count)) => *count,
            Some(WarmUp::Share(share)) => (share * requests as f64) as u64,
            Some(WarmUp::Ms(ms)) => spool.requests_within(*ms)?,
        };
        ensure!(
            count < requests,
            "--warm-up covers all {requests} requests, and leaves none to score"
        );
        Ok(count)
    }
}

/// Says how many caches the log is taken to be of, if there is any doubt.
pub fn describe_members(model: &Model) {
    let writers = show_count(model.spool.members().count() as u64);
    if model.shares_store {
        progress::note(format_args!(
            "{writers} logs or servers were merged as one cache, since each hits what the others fetch"
        ));
    } else if model.members() > 1 {
        progress::note(format_args!(
            "logs or servers that overlap in time were merged as {writers} caches, each with a store of its own"
        ));
    }
}
