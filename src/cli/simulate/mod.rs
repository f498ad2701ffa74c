//! `evictd simulate`.

mod charts;
mod results;
mod verdict;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use rayon::prelude::*;

use super::{
    advise::{self, Assumptions},
    args::read_file,
    destination::{Destination, REPORT},
    files::{Files, Reader},
    groups::Group,
    output::{Output, say},
    progress,
    units::Capacity,
};
use crate::{
    advice::TrafficBuilder,
    cache::{Config, Event},
    planner::{Balancer, Fleet, Job, KeyRules, Spool, SpoolError, Summary, simulate},
    policy::{
        Choice, Family, Objective,
        classifier::{Model, ModelError},
    },
    server::group_from_proto,
    trace::{Caching, Report, Source, TraceError},
};
use results::Run;

const POLICIES: &str = "lru,lfuda,gdsf,s3fifo,learned,learned:objective=balanced";
const CAPACITIES: &[&str] = &["1%", "10%"];
const REPORT_CAPACITIES: &[&str] = &["0.5%", "1%", "2%", "5%", "10%", "20%", "50%"];
/// A report's JSON and CSV have rows for these too.
const YARDSTICKS: &str = "belady,belady-size";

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
    /// What to optimize: hits, bytes, balanced or latency [default: balanced for learned, else hits]
    #[arg(long)]
    objective: Option<Objective>,
    #[command(flatten)]
    assumptions: Assumptions,
    #[command(flatten)]
    key_rules: KeyRules,
    /// Store an object only once it has been requested this often, as nginx's proxy_cache_min_uses does
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..), value_name = "COUNT")]
    min_uses: u32,
    /// Under every policy, keep an expired copy until it is requested or evicted, as stock Squid and nginx do
    #[arg(long)]
    keep_expired: bool,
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
    /// How requests are spread over the members [default: random]
    #[arg(long, requires = "members")]
    balancer: Option<Balancer>,
    /// Have each member learn alone, as caches in no fleet do
    #[arg(long, requires = "members")]
    no_sharing: bool,
    /// Simulations to run at once; 1 gives the steadiest timings [default: one per core]
    #[arg(long, value_name = "COUNT")]
    jobs: Option<u16>,
    /// Also write `advise`'s page, with charts of these results; give the proxy's own size as the one --capacity
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

/// Gives a log's requests to the advice too, while they are spooled.
struct Tee<'a>(&'a mut Reader, Option<&'a mut TrafficBuilder>);

impl Source for Tee<'_> {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        self.read_with_caching(&mut |event, _| each(event))
    }

    fn read_with_caching(
        &mut self,
        each: &mut dyn FnMut(Event, Caching) -> bool,
    ) -> Result<(), TraceError> {
        let Self(reader, builder) = self;
        let Some(builder) = builder else { return reader.read_with_caching(each) };
        reader.read_with_caching(&mut |event, caching| {
            builder.push(&event, caching);
            each(event, caching)
        })
    }

    fn assumes_cacheable(&self) -> bool {
        self.0.assumes_cacheable()
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let destination =
        args.report.as_deref().map(|path| Destination::new(path, REPORT)).transpose()?;
    let policies = args.policies()?;
    let (models, mut reader) = (args.models(&policies)?, args.files.reader());
    let builder = args.report.is_some().then(|| TrafficBuilder::new(reader.assumes_cacheable()));
    let mut builder = builder.transpose().map_err(SpoolError::Io)?;
    let spool = Spool::new(&mut Tee(&mut reader, builder.as_mut()))?;
    let (spool, reading) = (spool.with_key_rules(args.key_rules.clone())?, reader.into_report());
    let summary = spool.summary();
    results::describe(summary, args.objective);
    args.fleet().inspect(results::describe_fleet);
    let mut jobs = args.jobs(&spool, &policies, &models)?;
    let asked = jobs.len();
    if args.report.is_some() && args.capacity.len() == 1 {
        jobs.extend(at_other_sizes(&jobs));
    }
    let bar = progress::bar("simulating", summary.requests * jobs.len() as u64);
    let one = |job: &Job| {
        let outcome = simulate(&spool, job, |count| bar.inc(count))?;
        Ok(Run { outcome, config: job.config.clone() })
    };
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(args.jobs.unwrap_or(0).into()).build()?;
    let runs = pool
        .install(|| jobs.par_iter().with_max_len(1).map(one).collect::<anyhow::Result<Vec<_>>>())?;
    drop(bar);
    // The results are printed even if the report cannot be written, and the other way round.
    let printed = args.print(&runs[..asked], summary, &reading);
    if let (Some(destination), Some(builder)) = (destination, builder) {
        let traffic = builder.finish().map_err(SpoolError::Io)?;
        let capacity = if let [one] = &args.capacity[..] { Some(one) } else { None };
        let findings = pool
            .install(|| advise::findings(&traffic, &reading, capacity, None, &args.assumptions))?;
        let charts = charts::section(&runs[..asked], &runs);
        destination.write(advise::report::page(&args.files.files, &reading, &findings, charts))?;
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
    fn jobs(
        &self,
        spool: &Spool,
        policies: &[Choice],
        models: &[Option<Model>],
    ) -> anyhow::Result<Vec<Job>> {
        let (summary, mut jobs) = (spool.summary(), Vec::new());
        let warm_up_requests =
            self.assumptions.warm_up_requests(summary.requests, |ms| spool.requests_within(ms))?;
        let parent = self.parent.as_ref().zip(self.parent_capacity.as_ref());
        let parent =
            parent.map(|(policy, capacity)| self.config(policy, capacity, summary)).transpose()?;
        for capacity in self.capacities(self.report.is_some()) {
            for (policy, model) in policies.iter().zip(models) {
                jobs.push(Job {
                    config: self.config(policy, &capacity, summary)?,
                    parent: parent.clone(),
                    model: model.clone(),
                    fleet: self.fleet(),
                    min_uses: self.min_uses,
                    keeps_expired: self.keep_expired,
                    warm_up_requests,
                });
            }
        }
        Ok(jobs)
    }

    /// A table opens with a verdict, and leaves out the sizes that only a report's charts need.
    fn print(&self, runs: &[Run], summary: &Summary, reading: &Report) -> std::io::Result<()> {
        if !self.output.is_table() {
            return results::print(runs, summary, self.output);
        }
        let sizes: Vec<_> =
            self.capacities(false).iter().map(|own| own.bytes(summary.distinct_bytes)).collect();
        let mut runs = runs.to_vec();
        runs.retain(|run| sizes.contains(&run.config.capacity_bytes));
        say(verdict::of(&runs, summary, reading.others_at_origin, self.keep_expired))?;
        results::print(&runs, summary, self.output)
    }

    fn policies(&self) -> anyhow::Result<Vec<Choice>> {
        let mut policies = Choice::parse_list(&self.policy.join(","))?;
        if self.policy.is_empty() {
            policies = Choice::parse_list(POLICIES)?;
            policies.dedup_by(|a, b| a.acts_as(b, self.objective));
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
        if self.report.is_some() && !self.output.is_table() {
            let mut yardsticks = Choice::parse_list(YARDSTICKS)?;
            yardsticks.retain(|yardstick| !policies.contains(yardstick));
            policies.extend(yardsticks);
        }
        Ok(policies)
    }

    fn fleet(&self) -> Option<Fleet> {
        let (balancer, shares_demand) = (self.balancer.unwrap_or_default(), !self.no_sharing);
        self.members.map(|members| Fleet { members: members.into(), balancer, shares_demand })
    }

    fn capacities(&self, is_for_charts: bool) -> Vec<Capacity> {
        let defaults = if is_for_charts { REPORT_CAPACITIES } else { CAPACITIES };
        let defaults = defaults.iter().filter_map(|text| text.parse().ok());
        if self.capacity.is_empty() { defaults.collect() } else { self.capacity.clone() }
    }

    /// The model for each policy. At least one must take it, and the rest are named.
    fn models(&self, policies: &[Choice]) -> anyhow::Result<Vec<Option<Model>>> {
        let Some(path) = &self.model else { return Ok(vec![None; policies.len()]) };
        let context = || format!("cannot use {}", path.display());
        let model = Model::from_bytes(&read_file(path)?).with_context(context)?;
        let attempt = |policy: &Choice| {
            policy.build(self.objective, self.assumptions.seed).put_model(model.clone())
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
            objective: self.objective,
            groups: self.groups.iter().map(|group| group_from_proto(&group.into())).collect(),
            ..self.assumptions.config(capacity.bytes(summary.distinct_bytes), policy.clone())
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
