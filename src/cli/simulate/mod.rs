//! `evictd simulate`.

mod charts;
mod results;
mod verdict;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use rayon::prelude::*;

use super::{
    advise,
    args::read_file,
    assumptions::{Assumptions, describe_members},
    destination::{Destination, REPORT},
    files::Files,
    groups::Group,
    output::{Output, say},
    progress,
    units::Capacity,
};
use crate::{
    api::configs::group_from_proto,
    cache::Config,
    model::{Balancer, Fleet, Job, Model},
    policy::{
        Choice, Family, Objective,
        classifier::{self, ModelError},
    },
    proxy::KeyRules,
    trace::{SpoolError, Summary},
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
    /// Sizes, or percentages of the bytes of distinct objects [default: that of --config, or else 1%,10%; more with --report]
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
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1024), value_name = "COUNT")]
    min_uses: Option<u32>,
    /// Under every policy, keep an expired copy until it is requested or evicted. For a log of Squid or nginx, that is so anyway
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
    /// Spread the requests over this many caches, each of --capacity, and add up their results [default: the caches that wrote the logs]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024), conflicts_with = "report")]
    members: Option<u16>,
    /// How requests are spread over the members [default: as in the logs, or at random with --members]
    #[arg(long)]
    balancer: Option<Balancer>,
    /// Have each member learn alone, as caches in no fleet do
    #[arg(long)]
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

pub fn run(args: Args) -> anyhow::Result<()> {
    let destination =
        args.report.as_deref().map(|path| Destination::new(path, REPORT)).transpose()?;
    let policies = args.policies()?;
    let classifiers = args.classifiers(&policies)?;
    let setup = args.assumptions.given_setup()?;
    let parsed = args.files.reader().parse()?;
    let as_logged = parsed.fit(setup)?;
    let model = args.with_what_ifs(as_logged.clone()).map_err(SpoolError::Io)?;
    let mut summary = parsed.spool.summary().clone();
    summary.objects = model.catalog.distinct_keys(&parsed.spool);
    results::describe(&summary, model.knowledge, args.objective);
    ensure!(
        !args.no_sharing || args.fleet(&model).is_some() || model.members() > 1,
        "--no-sharing needs --members, or the logs of several caches"
    );
    match args.fleet(&model) {
        Some(fleet) => results::describe_fleet(fleet, !args.no_sharing),
        None => describe_members(&model),
    }
    let mut jobs = args.jobs(&model, &policies, &classifiers)?;
    let asked = jobs.len();
    if args.report.is_some() && args.capacities(&model, true).len() == 1 {
        jobs.extend(at_other_sizes(&jobs));
    }
    let bar = progress::bar("simulating", summary.lines * jobs.len() as u64);
    let one = |job: &Job| {
        let outcome = model.run(job, &|count| bar.inc(count))?;
        Ok(Run { outcome, config: job.config.clone() })
    };
    let pool =
        rayon::ThreadPoolBuilder::new().num_threads(args.jobs.unwrap_or(0).into()).build()?;
    let runs = pool.install(|| {
        jobs.par_iter().with_max_len(1).map(one).collect::<Result<Vec<_>, SpoolError>>()
    })?;
    drop(bar);
    // The results are printed even if the report cannot be written, and the other way round.
    let printed = args.print(&runs[..asked], &model, &summary);
    if let Some(destination) = destination {
        let capacity = if let [one] = &args.capacity[..] { Some(one) } else { None };
        let findings = pool
            .install(|| advise::findings(as_logged, &parsed, capacity, &args.assumptions, None))?;
        let charts = charts::section(&runs[..asked], &runs);
        destination.write(advise::report::page(
            &args.files.files,
            &parsed.reading,
            &findings,
            charts,
        ))?;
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
    fn with_what_ifs<'a>(&self, mut model: Model<'a>) -> std::io::Result<Model<'a>> {
        model.apply_key_rules(&self.key_rules)?;
        model.setup.min_uses = self.min_uses.unwrap_or(model.setup.min_uses);
        model.setup.keeps_expired |= self.keep_expired;
        Ok(model)
    }

    fn has_what_ifs(&self) -> bool {
        !self.key_rules.is_empty()
            || self.min_uses.is_some()
            || self.parent.is_some()
            || self.members.is_some()
            || self.balancer.is_some()
    }

    fn jobs(
        &self,
        model: &Model,
        policies: &[Choice],
        classifiers: &[Option<classifier::Model>],
    ) -> anyhow::Result<Vec<Job>> {
        let summary = model.spool.summary();
        let warm_up_requests = self.assumptions.warm_up_requests(model.spool)?;
        let parent = self.parent.as_ref().zip(self.parent_capacity.as_ref());
        let parent =
            parent.map(|(policy, capacity)| self.config(policy, capacity, summary)).transpose()?;
        ensure!(
            self.balancer.is_none() || self.members.is_some() || model.members() > 1,
            "--balancer needs --members, or the logs of several caches"
        );
        let mut jobs = Vec::new();
        for capacity in self.capacities(model, self.report.is_some()) {
            for (policy, classifier) in policies.iter().zip(classifiers) {
                jobs.push(Job {
                    config: self.config(policy, &capacity, summary)?,
                    parent: parent.clone(),
                    classifier: classifier.clone(),
                    fleet: self.fleet(model),
                    shares_demand: !self.no_sharing,
                    warm_up_requests,
                });
            }
        }
        Ok(jobs)
    }

    /// A table opens with a verdict, and leaves out the sizes that only a report's charts need.
    fn print(&self, runs: &[Run], model: &Model, summary: &Summary) -> std::io::Result<()> {
        if !self.output.is_table() {
            return results::print(runs, summary, self.output);
        }
        let capacities = self.capacities(model, false);
        let sizes: Vec<_> =
            capacities.iter().map(|own| own.bytes(summary.distinct_bytes)).collect();
        let mut runs = runs.to_vec();
        runs.retain(|run| sizes.contains(&run.config.capacity_bytes));
        say(verdict::of(&runs, model, sizes.len() == 1 && !self.has_what_ifs()))?;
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
        ensure!(
            self.members.is_none() && self.balancer.is_none()
                || !policies.iter().any(Choice::foresees),
            "belady and belady-size cannot be simulated with --members"
        );
        if self.report.is_some() && !self.output.is_table() {
            let mut yardsticks = Choice::parse_list(YARDSTICKS)?;
            yardsticks.retain(|yardstick| !policies.contains(yardstick));
            policies.extend(yardsticks);
        }
        Ok(policies)
    }

    /// The caches that the requests are spread over anew, if they are.
    fn fleet(&self, model: &Model) -> Option<Fleet> {
        let members = self.members.map(usize::from).or(self.balancer.map(|_| model.members()))?;
        Some(Fleet { members, balancer: self.balancer.unwrap_or_default() })
    }

    fn capacities(&self, model: &Model, is_for_charts: bool) -> Vec<Capacity> {
        let defaults = if is_for_charts { REPORT_CAPACITIES } else { CAPACITIES };
        match (&self.capacity[..], model.setup.capacity_bytes) {
            ([], Some(bytes)) => vec![Capacity::Bytes(bytes)],
            ([], None) => defaults.iter().filter_map(|text| text.parse().ok()).collect(),
            (given, _) => given.into(),
        }
    }

    /// The model for each policy. At least one must take it, and the rest are named.
    fn classifiers(&self, policies: &[Choice]) -> anyhow::Result<Vec<Option<classifier::Model>>> {
        let Some(path) = &self.model else { return Ok(vec![None; policies.len()]) };
        let context = || format!("cannot use {}", path.display());
        let model = classifier::Model::from_bytes(&read_file(path)?).with_context(context)?;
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
