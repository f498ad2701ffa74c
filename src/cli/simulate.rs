//! `evictd simulate`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use rayon::prelude::*;

use super::{
    args::{Files, read_file, write_file},
    output::{Cell, Output, Row},
    progress, report,
    units::{Capacity, Size, show_bytes, show_count},
};
use crate::{
    cache::{Config, ratio},
    planner::{Job, Outcome, Spool, Summary, simulate},
    policy::{
        Choice, Family, Objective,
        classifier::{Model, ModelError},
    },
};

const CAPACITIES: &[&str] = &["1%", "10%"];
const REPORT_CAPACITIES: &[&str] = &["0.5%", "1%", "2%", "5%", "10%", "20%", "50%"];
const REPORT_YARDSTICKS: &str = "belady,belady-size";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// The policies to compare; see `evictd policies`
    #[arg(long, default_value = "lru,lfuda,gdsf,s3fifo,learned", value_name = "LIST")]
    policy: Vec<String>,
    /// Sizes, or percentages of the bytes of distinct objects [default: 1%,10%; more with --report]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    capacity: Vec<Capacity>,
    /// What to optimize: hits, bytes or latency
    #[arg(long, default_value = "hits")]
    objective: Objective,
    /// A model from `evictd train`, for the listed policies that use its classifier
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Put a parent cache with this policy behind each cache
    #[arg(long, value_name = "POLICY", requires = "parent_capacity")]
    parent: Option<Choice>,
    /// The parent's size
    #[arg(long, value_name = "SIZE", requires = "parent")]
    parent_capacity: Option<Capacity>,
    /// Round each object's space up to a multiple of this
    #[arg(long, default_value = "0", value_name = "SIZE")]
    block_size: Size,
    /// Add this to each object's size
    #[arg(long, default_value = "0", value_name = "SIZE")]
    object_overhead: Size,
    /// Seeds the policies that sample or learn
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Simulations to run at once; 1 gives the steadiest timings [default: one per core]
    #[arg(long, value_name = "COUNT")]
    jobs: Option<u16>,
    /// Also write a self-contained HTML page, with the Belady yardsticks
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// One simulation and its result.
pub struct Run {
    pub config: Config,
    pub outcome: Outcome,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    let policies = args.policies()?;
    let models = args.models(&policies)?;
    let spool = Spool::new(&mut args.files)?;
    let summary = spool.summary();
    describe(summary, args.objective);
    let mut jobs = Vec::new();
    for capacity in args.capacities() {
        for (policy, model) in policies.iter().zip(&models) {
            let parent = args.parent.as_ref().zip(args.parent_capacity.as_ref());
            let parent = parent
                .map(|(policy, capacity)| args.config(policy, capacity, summary))
                .transpose()?;
            jobs.push(Job {
                parent,
                model: model.clone(),
                ..Job::new(args.config(policy, &capacity, summary)?)
            });
        }
    }
    let bar = progress::bar("simulating", summary.requests * jobs.len() as u64);
    let one = |job: &Job| {
        Ok(Run {
            outcome: simulate(&spool, job, |count| bar.inc(count))?,
            config: job.config.clone(),
        })
    };
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(args.jobs.unwrap_or(0).into()).build()?;
    let runs = pool
        .install(|| jobs.par_iter().with_max_len(1).map(one).collect::<anyhow::Result<Vec<_>>>())?;
    drop(bar);
    let rows: Vec<Row> = runs.iter().map(|run| row(run, summary)).collect();
    // The results are printed even if the report cannot be written, and the other way round.
    let printed = args.output.list(&rows);
    if let Some(path) = &args.report {
        write_file(path, report::page(&args.files.files, summary, &runs, &rows))?;
        progress::note(format_args!("wrote {}", path.display()));
    }
    Ok(printed?)
}

impl Args {
    fn policies(&self) -> anyhow::Result<Vec<Choice>> {
        let mut policies = Choice::parse_list(&self.policy.join(","))?;
        ensure!(!policies.is_empty(), "--policy names no policy; see `evictd policies`");
        let parent_family = self.parent.as_ref().map(|parent| parent.spec().family);
        ensure!(
            parent_family != Some(Family::Yardstick),
            "--parent must be an online policy, not a yardstick"
        );
        if self.report.is_some() {
            let mut yardsticks = Choice::parse_list(REPORT_YARDSTICKS)?;
            yardsticks.retain(|yardstick| !policies.contains(yardstick));
            policies.extend(yardsticks);
        }
        Ok(policies)
    }

    fn capacities(&self) -> Vec<Capacity> {
        let defaults = if self.report.is_some() { REPORT_CAPACITIES } else { CAPACITIES };
        let defaults = defaults.iter().filter_map(|text| text.parse().ok());
        if self.capacity.is_empty() { defaults.collect() } else { self.capacity.clone() }
    }

    /// The model for each policy. At least one must take it, and the rest are named.
    fn models(&self, policies: &[Choice]) -> anyhow::Result<Vec<Option<Model>>> {
        let Some(path) = &self.model else { return Ok(vec![None; policies.len()]) };
        let context = || format!("cannot use {}", path.display());
        let model = Model::from_bytes(&read_file(path)?).with_context(context)?;
        let attempt =
            |policy: &Choice| policy.build(self.objective, self.seed).put_model(model.clone());
        let mut attempts: Vec<_> = policies.iter().map(attempt).collect();
        if attempts.iter().all(Result::is_err) {
            attempts.sort_by_key(|attempt| *attempt == Err(ModelError::NotUsed));
            attempts.swap_remove(0).with_context(context)?;
        }
        for (policy, attempt) in policies.iter().zip(&attempts) {
            if let Some(error) =
                attempt.as_ref().err().filter(|error| **error != ModelError::NotUsed)
            {
                progress::note(format_args!("warning: {policy} trains itself instead: {error}"));
            }
        }
        Ok(attempts.iter().map(|attempt| attempt.is_ok().then(|| model.clone())).collect())
    }

    fn config(
        &self,
        policy: &Choice,
        capacity: &Capacity,
        summary: &Summary,
    ) -> anyhow::Result<Config> {
        let config = Config {
            objective: self.objective,
            block_bytes: self.block_size.0,
            overhead_bytes: self.object_overhead.0,
            seed: self.seed,
            ..Config::new(capacity.bytes(summary.distinct_bytes), policy.clone())
        };
        config.check().context("cannot use --capacity, --block-size or --object-overhead")?;
        Ok(config)
    }
}

fn describe(summary: &Summary, objective: Objective) {
    let (requests, objects) = (show_count(summary.requests), show_count(summary.objects));
    let (about, bytes) =
        (if summary.is_exact { "" } else { "about " }, show_bytes(summary.distinct_bytes));
    progress::note(format_args!(
        "{requests} requests for {about}{objects} objects of {bytes} in all"
    ));
    if !summary.has_fetch_times {
        let and = if objective == Objective::Latency {
            ", and the latency objective acts as hits"
        } else {
            ""
        };
        progress::note(format_args!("there are no fetch times, so latency is not measured{and}"));
    }
}

fn row(Run { config, outcome }: &Run, summary: &Summary) -> Row {
    let (counters, has_times) = (&outcome.counters, summary.has_fetch_times);
    let per_request = |total: u128| Cell::Number(ratio(total as f64, counters.requests as f64));
    let throughput = ratio(counters.hit_bytes as f64, summary.duration_ms as f64 / 1e3);
    let mut cells = vec![
        ("policy", Cell::text(&config.policy)),
        ("capacity_bytes", Cell::Bytes(config.capacity_bytes)),
        ("requests", Cell::Count(counters.requests)),
        ("hit_ratio", Cell::Ratio(counters.hit_ratio())),
        ("byte_hit_ratio", Cell::Ratio(counters.byte_hit_ratio())),
        ("reduced_latency", Cell::Ratio(counters.reduced_latency()).when(has_times)),
        // A hit is taken to cost nothing, and a miss its fetch time.
        ("mean_response_ms", per_request(counters.fetch_ms - counters.saved_ms).when(has_times)),
        ("hit_bytes_per_second", Cell::Bytes(throughput as u64).when(summary.duration_ms > 0)),
        ("ns_per_request", per_request(outcome.elapsed.as_nanos())),
    ];
    if let Some(parent) = &outcome.parent {
        let total = ratio((counters.hits + parent.hits) as f64, counters.requests as f64);
        cells.push(("parent_hit_ratio", Cell::Ratio(parent.hit_ratio())));
        cells.push(("parent_byte_hit_ratio", Cell::Ratio(parent.byte_hit_ratio())));
        cells.push(("total_hit_ratio", Cell::Ratio(total)));
    }
    Row(cells)
}
