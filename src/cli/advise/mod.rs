//! `evictd advise`.

mod findings;
mod print;
pub mod report;

use std::path::PathBuf;

use anyhow::{Context, ensure};

pub use findings::Findings;

use super::{
    destination::{Destination, REPORT},
    files::Files,
    output::Output,
    progress,
    units::{Capacity, Size, WarmUp},
};
use crate::{
    advice::{self, Options, Traffic, TrafficBuilder},
    cache::{Config, Costs},
    planner::SpoolError,
    policy::Choice,
    trace::{ProxyKind, Report, Source},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// The proxy's size, or a percentage of the bytes of distinct objects [default: estimated from the log's hits]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Capacity>,
    /// The proxy to write lines for [default: guessed from the log]
    #[arg(long, ignore_case = true)]
    proxy: Option<ProxyKind>,
    #[command(flatten)]
    assumptions: Assumptions,
    /// Also write the advice as a self-contained HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// What `advise` and `simulate` are told about the proxy and the origin.
#[derive(clap::Args)]
pub struct Assumptions {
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

    /// `within` counts the requests in the log's first milliseconds.
    pub fn warm_up_requests(
        &self,
        requests: u64,
        within: impl FnOnce(u64) -> std::io::Result<u64>,
    ) -> anyhow::Result<u64> {
        let count = match &self.warm_up {
            None => 0,
            Some(WarmUp::Requests(count)) => *count,
            Some(WarmUp::Share(share)) => (share * requests as f64) as u64,
            Some(WarmUp::Ms(ms)) => within(*ms)?,
        };
        ensure!(
            count < requests,
            "--warm-up covers all {requests} requests, and leaves none to score"
        );
        Ok(count)
    }
}

/// Works the advice out, with a progress bar.
pub fn findings(
    traffic: &Traffic,
    reading: &Report,
    capacity: Option<&Capacity>,
    proxy: Option<ProxyKind>,
    assumptions: &Assumptions,
) -> anyhow::Result<Findings> {
    let capacity_bytes = capacity.map(|capacity| capacity.bytes(traffic.distinct_bytes()));
    let config = assumptions.config(capacity_bytes.unwrap_or(1), Choice::default());
    config.check().context("cannot simulate a cache with these flags")?;
    let requests = traffic.requests.len() as u64;
    let options = Options {
        config,
        capacity_bytes,
        proxy: proxy.or(reading.proxy),
        others: reading.others_at_origin,
        warm_up_requests: assumptions
            .warm_up_requests(requests, |ms| Ok(traffic.requests_within(ms)))?,
    };
    let bar = progress::bar("simulating", requests * advice::USUAL_SIMULATIONS);
    let advice =
        advice::advise(traffic, &options, &|count| bar.inc(count)).map_err(SpoolError::Io)?;
    Ok(Findings::new(advice, traffic, reading, &options, proxy.is_some()))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let destination =
        args.report.as_deref().map(|path| Destination::new(path, REPORT)).transpose()?;
    let mut reader = args.files.reader();
    let mut builder = TrafficBuilder::new(reader.assumes_cacheable()).map_err(SpoolError::Io)?;
    reader.read_with_caching(&mut |event, caching| builder.push(&event, caching))?;
    let reading = reader.into_report();
    let traffic = builder.finish().map_err(SpoolError::Io)?;
    let findings =
        findings(&traffic, &reading, args.capacity.as_ref(), args.proxy, &args.assumptions)?;
    // The advice is printed even if the report cannot be written, and the other way round.
    let printed = print::print(&findings, args.output);
    if let Some(destination) = destination {
        destination.write(report::page(&args.files.files, &reading, &findings, maud::html! {}))?;
    }
    Ok(printed?)
}
