//! `evictd advise`.

mod findings;
mod print;
pub mod report;

use std::path::PathBuf;

use anyhow::Context;

pub use findings::Findings;

use super::{
    assumptions::{Assumptions, describe_members},
    destination::{Destination, REPORT},
    files::{Files, Parsed},
    output::Output,
    progress,
    units::Capacity,
};
use crate::{
    advice::{self, Inquiry},
    model::{Job, Model},
    policy::Choice,
    trace::SpoolError,
};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// Each cache's size, or a percentage of the bytes of distinct objects [default: that of --config, or else what the log shows]
    #[arg(long, value_name = "SIZE")]
    capacity: Option<Capacity>,
    #[command(flatten)]
    assumptions: Assumptions,
    /// Also write the advice as a self-contained HTML page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Works the advice out, with a progress bar.
pub fn findings(
    mut model: Model,
    parsed: &Parsed,
    capacity: Option<&Capacity>,
    assumptions: &Assumptions,
) -> anyhow::Result<Findings> {
    let summary = parsed.spool.summary();
    if let Some(capacity) = capacity {
        model.setup.capacity_bytes = Some(capacity.bytes(summary.distinct_bytes));
    }
    let config = assumptions.config(model.setup.capacity_bytes.unwrap_or(1), Choice::default());
    config.check().context("cannot simulate a cache with these flags")?;
    let job =
        Job { warm_up_requests: assumptions.warm_up_requests(&parsed.spool)?, ..Job::new(config) };
    let bar = progress::bar("simulating", summary.lines * advice::USUAL_SIMULATIONS);
    let progress = |count| bar.inc(count);
    let inquiry = Inquiry::new(model, job, &progress).map_err(SpoolError::Io)?;
    let advice = advice::advise(&inquiry).map_err(SpoolError::Io)?;
    let is_proxy_given = assumptions.proxy.is_some() || assumptions.config_file.is_some();
    Ok(Findings::new(advice, inquiry, &parsed.reading, is_proxy_given))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let destination =
        args.report.as_deref().map(|path| Destination::new(path, REPORT)).transpose()?;
    let setup = args.assumptions.given_setup()?;
    let parsed = args.files.reader().parse()?;
    let model = parsed.fit(setup)?;
    describe_members(&model);
    let findings = findings(model, &parsed, args.capacity.as_ref(), &args.assumptions)?;
    // The advice is printed even if the report cannot be written, and the other way round.
    let printed = print::print(&findings, args.output);
    if let Some(destination) = destination {
        destination.write(report::page(
            &args.files.files,
            &parsed.reading,
            &findings,
            maud::html! {},
        ))?;
    }
    Ok(printed?)
}
