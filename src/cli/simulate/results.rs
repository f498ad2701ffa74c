//! Simulations as rows, and what must be said beside them.

use std::io;

use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::{Config, Tally, ratio},
    cli::{
        output::{Cell, Format, Output, Row, say},
        progress,
    },
    model::{Balancer, Fleet, Knowledge, Score},
    policy::Objective,
    trace::Summary,
};

/// One simulation and its result.
#[derive(Clone)]
pub struct Run {
    pub config: Config,
    pub outcome: Score,
}

/// What the results assume about which replies can be kept.
fn assumption(summary: &Summary, knowledge: Knowledge) -> &'static str {
    match (knowledge, summary.logged.requests) {
        (Knowledge::Assumed, _) => {
            "every reply is taken as fit to keep for ever, so the results are an upper bound"
        }
        (Knowledge::Nothing, 0) => {
            "the log does not say which replies can be kept or for how long, so the results are an upper bound; log the cache status to mend that"
        }
        (Knowledge::Nothing | Knowledge::NothingStored, _) => {
            "no request hit an object that the log shows being fetched, so what can be kept is unknown and the results are an upper bound"
        }
        (Knowledge::Stated, _) => {
            "replies are taken as fit to keep unless their lines say otherwise, so the results are an upper bound"
        }
        (Knowledge::Inferred, _) => {
            "which replies can be kept, and for how long, is inferred from the log's hits and misses; --assume-cacheable turns that off"
        }
    }
}

pub fn print(runs: &[Run], summary: &Summary, output: Output) -> io::Result<()> {
    let full = |run: &Run| {
        let mut row = row(run, summary);
        // A table has these in the notes and the verdict above it.
        if !output.is_table() {
            row.0.extend(details(run, summary));
        }
        let written_bytes = run.outcome.counters.written_bytes.try_into().unwrap_or(u64::MAX);
        row.0.push(("written_bytes", Cell::Bytes(written_bytes)));
        if !output.is_table() {
            row.0.extend(at_origin(run));
        }
        if output.format == Format::Json && !run.outcome.groups.is_empty() {
            row.0.push(("groups", Cell::Rows(groups(run).collect())));
        }
        row
    };
    output.list(&runs.iter().map(full).collect::<Vec<_>>())?;
    let mut by_group = Vec::new();
    for run in runs {
        let policy_and_size = &row(run, summary).0[..2];
        by_group.extend(groups(run).map(|group| Row([policy_and_size, &group.0].concat())));
    }
    if output.is_table() && !by_group.is_empty() {
        say("")?;
        output.list(&by_group)?;
    }
    Ok(())
}

fn details(Run { config, .. }: &Run, summary: &Summary) -> [(&'static str, Cell); 5] {
    let logged = &summary.logged;
    [
        ("objective", Cell::text(config.objective().name())),
        ("objects", Cell::Count(summary.objects)),
        ("requested_bytes", Cell::Bytes(summary.requested_bytes.try_into().unwrap_or(u64::MAX))),
        ("logged_hit_ratio", Cell::Ratio(logged.hit_ratio()).when(logged.requests > 0)),
        ("logged_byte_hit_ratio", Cell::Ratio(logged.byte_hit_ratio()).when(logged.requests > 0)),
    ]
}

fn at_origin(run: &Run) -> [(&'static str, Cell); 3] {
    let origin = run.outcome.origin.simulated;
    [
        ("origin_fetches", Cell::Count(origin.fetches)),
        ("origin_not_modified", Cell::Count(origin.not_modified)),
        ("origin_bytes", Cell::Bytes(origin.bytes_u64())),
    ]
}

fn groups(run: &Run) -> impl Iterator<Item = Row> {
    run.config.group_names().zip(&run.outcome.groups).map(|(name, tally): (&str, &Tally)| {
        Row(vec![
            ("name", Cell::text(name)),
            ("requests", Cell::Count(tally.requests)),
            ("hits", Cell::Count(tally.hits)),
            ("hit_ratio", Cell::Ratio(tally.hit_ratio())),
            ("byte_hit_ratio", Cell::Ratio(tally.byte_hit_ratio())),
            ("used_bytes", Cell::Bytes(u64::try_from(tally.used_bytes).unwrap_or(u64::MAX))),
        ])
    })
}

pub fn describe(summary: &Summary, knowledge: Knowledge, objective: Option<Objective>) {
    let (requests, objects) = (show_count(summary.requests), show_count(summary.objects));
    let (about, bytes) =
        (if summary.is_exact { "" } else { "about " }, show_bytes(summary.distinct_bytes));
    progress::note(format_args!(
        "{requests} requests for {about}{objects} objects of {bytes} in all"
    ));
    let logged = &summary.logged;
    if logged.requests > 0 {
        let (hits, bytes) = (show_ratio(logged.hit_ratio()), show_ratio(logged.byte_hit_ratio()));
        let from_empty =
            ratio((logged.hits - summary.hits_on_first_sight) as f64, logged.requests as f64);
        let cold = (summary.hits_on_first_sight > 0).then(|| {
            format!(
                ", or HR {} without its hits on first sight, which no simulated HR has",
                show_ratio(from_empty)
            )
        });
        let part = match logged.requests {
            all if all == summary.requests => String::new(),
            some => format!(" on the {} requests that have a cache status", show_count(some)),
        };
        progress::note(format_args!(
            "the proxy itself scored HR {hits} and BHR {bytes}{part}{}",
            cold.unwrap_or_default()
        ));
    }
    progress::note(assumption(summary, knowledge));
    if !summary.has_fetch_times {
        let and = if objective == Some(Objective::Latency) {
            ", and the latency objective acts as hits"
        } else {
            ""
        };
        progress::note(format_args!("there are no fetch times, so latency is not measured{and}"));
    }
}

pub fn describe_fleet(Fleet { members, balancer }: Fleet, shares_demand: bool) {
    let how = if balancer == Balancer::Hash { "by key" } else { "at random" };
    let sharing =
        if shares_demand { "with learned, they share what they see" } else { "each learns alone" };
    progress::note(format_args!(
        "the log is taken as all of a fleet's traffic, spread {how} over {members} members; each has the capacity shown, and {sharing}"
    ));
}

fn row(Run { config, outcome }: &Run, summary: &Summary) -> Row {
    let (counters, has_times) = (&outcome.counters, summary.has_fetch_times);
    let per_request = |total: u128| Cell::Number(ratio(total as f64, counters.requests as f64));
    let scored_s =
        summary.duration_ms as f64 / 1e3 * ratio(counters.requests as f64, summary.requests as f64);
    let throughput = ratio(counters.hit_bytes as f64, scored_s);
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
