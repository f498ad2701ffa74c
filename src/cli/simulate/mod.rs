//! `evictd simulate`.

mod report;
mod results;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use rayon::prelude::*;

use super::{
    args::{read_file, write_file},
    files::Files,
    groups::Group,
    output::Output,
    progress,
    units::{Capacity, Size},
};
use crate::{
    cache::{Config, Costs},
    planner::{Balancer, Fleet, Job, Outlook, Spool, Summary, simulate},
    policy::{
        Choice, Family, Objective,
        classifier::{Model, ModelError},
    },
    server::group_from_proto,
};
use results::Run;

const POLICIES: &str = "lru,lfuda,gdsf,s3fifo,learned,learned:objective=balanced";
const CAPACITIES: &[&str] = &["1%", "10%"];
const REPORT_CAPACITIES: &[&str] = &["0.5%", "1%", "2%", "5%", "10%", "20%", "50%"];
const REPORT_YARDSTICKS: &str = "belady,belady-size";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    /// The policies to compare; see `evictd policies` [default: lru,lfuda,gdsf,s3fifo,learned,learned:objective=balanced]
    #[arg(long, value_name = "LIST")]
    policy: Vec<String>,
    /// Sizes, or percentages of the bytes of distinct objects [default: 1%,10%; more with --report]
    #[arg(long, value_delimiter = ',', value_name = "LIST")]
    capacity: Vec<Capacity>,
    /// What to optimize: hits, bytes, balanced (both at once) or latency [default: hits]
    #[arg(long)]
    objective: Option<Objective>,
    /// For balanced: what one origin request costs [default: as much as half of a mean miss's bytes]
    #[arg(long, value_name = "PRICE", requires = "gigabyte_cost")]
    request_cost: Option<f64>,
    /// For balanced: what a gigabyte from the origin costs, in the same currency
    #[arg(long, value_name = "PRICE", requires = "request_cost")]
    gigabyte_cost: Option<f64>,
    /// Never keep a larger object; 0 is no limit
    #[arg(long, default_value = "0", value_name = "SIZE")]
    max_object_size: Size,
    /// A group, such as shop:host=*.shop.example,min=1GiB,max=5GiB; repeat it for more
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<Group>,
    /// A model from `evictd train`, for the listed policies that use its classifier
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Put a parent cache with this policy behind each cache
    #[arg(long, value_name = "POLICY", requires = "parent_capacity")]
    parent: Option<Choice>,
    /// The parent's size
    #[arg(long, value_name = "SIZE", requires = "parent")]
    parent_capacity: Option<Capacity>,
    /// Spread the requests over this many caches, each of --capacity, and add up their results
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024), conflicts_with_all = ["parent", "report"])]
    members: Option<u16>,
    /// How requests are spread: random, or hash by key [default: random]
    #[arg(long, requires = "members")]
    balancer: Option<Balancer>,
    /// Have each member learn alone, as caches in no fleet do
    #[arg(long, requires = "members")]
    no_sharing: bool,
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
    /// Also write a self-contained HTML page; give the proxy's own size as the one --capacity
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let policies = args.policies()?;
    let (models, mut reader) = (args.models(&policies)?, args.files.reader());
    let spool = Spool::new(&mut reader)?;
    let summary = spool.summary();
    results::describe(summary, args.objective.unwrap_or_default());
    args.fleet().inspect(results::describe_fleet);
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
                fleet: args.fleet(),
                ..Job::new(args.config(policy, &capacity, summary)?)
            });
        }
    }
    let asked = jobs.len();
    if args.report.is_some() && args.capacity.len() == 1 {
        jobs.extend(at_other_sizes(&jobs));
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
    // The results are printed even if the report cannot be written, and the other way round.
    let printed = results::print(&runs[..asked], summary, args.output);
    if let Some((path, steered)) = args.report.as_ref().zip(args.steered(&runs[..asked])) {
        let outlook = pool.install(|| Outlook::of(&spool, &steered, args.capacity.len() == 1))?;
        write_file(
            path,
            report::page(&args.files.files, reader.report(), summary, &runs, &outlook),
        )?;
        progress::note(format_args!("wrote {}", path.display()));
    }
    Ok(printed?)
}

/// For a report's charts, which one size would leave without a line.
fn at_other_sizes(jobs: &[Job]) -> Vec<Job> {
    let resized = |quarters: u64, job: &Job| {
        let capacity_bytes = job.config.capacity_bytes / 4 * quarters;
        let config = Config { capacity_bytes, ..job.config.clone() };
        config.check().is_ok().then(|| Job { config, ..job.clone() })
    };
    let others = [1, 2, 8, 16].into_iter();
    others.flat_map(|quarters| jobs.iter().filter_map(move |job| resized(quarters, job))).collect()
}

impl Args {
    fn policies(&self) -> anyhow::Result<Vec<Choice>> {
        let mut policies = Choice::parse_list(&self.policy.join(","))?;
        if self.policy.is_empty() {
            policies = Choice::parse_list(POLICIES)?;
            policies.dedup_by(|a, b| a.acts_as(b, self.objective.unwrap_or_default()));
        }
        ensure!(!policies.is_empty(), "--policy names no policy; see `evictd policies`");
        let parent_family = self.parent.as_ref().map(|parent| parent.spec().family);
        ensure!(
            parent_family != Some(Family::Yardstick),
            "--parent must be an online policy, not a yardstick"
        );
        let foresees = |policy: &Choice| policy.spec().name.starts_with("belady");
        ensure!(
            self.members.is_none() || !policies.iter().any(foresees),
            "belady and belady-size cannot be simulated with --members"
        );
        if self.report.is_some() {
            let mut yardsticks = Choice::parse_list(REPORT_YARDSTICKS)?;
            yardsticks.retain(|yardstick| !policies.contains(yardstick));
            policies.extend(yardsticks);
        }
        Ok(policies)
    }

    /// The cache that a report's headline is about: the one size if one is given, or else the middle one.
    fn steered(&self, runs: &[Run]) -> Option<Config> {
        let mut sizes: Vec<&Config> = runs.iter().map(|run| &run.config).collect();
        sizes.sort_by_key(|config| config.capacity_bytes);
        let objective = self.objective.unwrap_or(Objective::Balanced);
        Some(Config {
            policy: Choice::default(),
            objective,
            ..(*sizes.get(sizes.len() / 2)?).clone()
        })
    }

    fn fleet(&self) -> Option<Fleet> {
        let (balancer, shares_demand) = (self.balancer.unwrap_or_default(), !self.no_sharing);
        self.members.map(|members| Fleet { members: members.into(), balancer, shares_demand })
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
        let attempt = |policy: &Choice| {
            policy.build(self.objective.unwrap_or_default(), self.seed).put_model(model.clone())
        };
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
            objective: self.objective.unwrap_or_default(),
            max_object_bytes: self.max_object_size.0,
            costs: Costs {
                request: self.request_cost.unwrap_or(0.0),
                gigabyte: self.gigabyte_cost.unwrap_or(0.0),
            },
            groups: self.groups.iter().map(|group| group_from_proto(&group.into())).collect(),
            block_bytes: self.block_size.0,
            overhead_bytes: self.object_overhead.0,
            seed: self.seed,
            ..Config::new(capacity.bytes(summary.distinct_bytes), policy.clone())
        };
        config.check().with_context(|| {
            format!(
                "cannot simulate a --capacity of {} bytes with these flags",
                config.capacity_bytes
            )
        })?;
        Ok(config)
    }
}
