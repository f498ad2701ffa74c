//! The page that `simulate --report` writes.

use std::path::PathBuf;

use super::results::{Run, assumption, row};
use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::{Counters, ratio},
    cli::output::{Row, filled_columns, heading},
    page::{self, Axis, Line, Point, change_in_misses, element, note, warning},
    planner::{Disk, Outlook, Reach, Summary},
    policy::Family,
    trace::Report,
};

/// Below this many requests, or this many fillings of the cache, a policy has had no time to tell.
const FEWEST_REQUESTS: u64 = 10_000;
const FEWEST_FILLINGS: u128 = 3;
/// A smaller share of the misses is not worth a change.
const LEAST_GAIN: f64 = 0.01;

pub fn page(
    files: &[PathBuf],
    reading: &Report,
    summary: &Summary,
    runs: &[Run],
    outlook: &Outlook,
) -> String {
    let names =
        files.iter().map(|file| file.file_name().unwrap_or(file.as_os_str()).to_string_lossy());
    let title = names.take(4).collect::<Vec<_>>().join(", ")
        + if files.len() > 4 { " and more" } else { "" };
    let mut notes: Vec<String> = reading
        .readings()
        .iter()
        // The example below each holds a key, and a report is made to be passed on.
        .filter_map(|reading| reading.lines().next().map(String::from))
        .chain(reading.notes())
        .map(|line| element("li", &sentence(&line)))
        .collect();
    notes.extend(reading.notes().is_empty().then(|| element("li", "No line was skipped.")));
    let mut body = vec![
        element(r#"p class="source""#, &format!("evictd simulate: {title}")),
        element("h1", &finding(outlook)),
        lead(summary, outlook),
        doubts(summary, outlook),
        note(&format!("{} {}", basis(outlook), sentence(assumption(summary)))),
        element("h2", "Why requests miss"),
        causes(outlook),
    ];
    if !outlook.steered.groups.is_empty() {
        body.extend([
            element("h2", "Groups, with evictd"),
            page::groups(&outlook.config, &outlook.steered.groups),
        ]);
    }
    body.extend([
        element("h2", "Policies and sizes"),
        page::charts(Axis::Capacity, &lines(runs)),
        note("Capacity is on a logarithmic scale, and each cache starts empty. The grey yardsticks know the future, so no real cache can use them. With unequal sizes they are not strict limits."),
        element("h2", "The log"),
        workload(summary),
        format!(r#"<ul class="notes">{}</ul>"#, notes.concat()),
        element("h2", "All results"),
        table(&runs.iter().map(|run| row(run, summary)).collect::<Vec<_>>()),
    ]);
    page::document(&format!("evictd: {title}"), &body.concat())
}

fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at_checked(1).unwrap_or(("", text));
    first.to_uppercase() + &rest.replace("\n ", ";") + "."
}

/// The share of LRU's missed requests, and of its missed bytes, that these counters avoid.
fn gains(counters: &Counters, lru: &Counters) -> [f64; 2] {
    [Counters::hit_ratio, Counters::byte_hit_ratio]
        .map(|of| ratio(of(counters) - of(lru), 1.0 - of(lru)))
}

fn finding(Outlook { disk, steered, lru, reach, .. }: &Outlook) -> String {
    let (size, ours) = (show_bytes(disk.bytes()), &steered.counters);
    if gains(&reach.counters, lru).iter().all(|&gain| gain < LEAST_GAIN) {
        format!("In {size}, no policy would help: almost no miss is caused by eviction.")
    } else if gains(ours, lru).iter().all(|&gain| gain < LEAST_GAIN) {
        format!("In {size}, evictd would do no better than LRU on this log.")
    } else {
        let (fetches, bytes) = (
            change_in_misses(ours.hit_ratio(), lru.hit_ratio()),
            change_in_misses(ours.byte_hit_ratio(), lru.byte_hit_ratio()),
        );
        format!(
            "In the same {size}, evictd would mean {fetches} origin fetches and {bytes} bytes than LRU."
        )
    }
}

fn lead(summary: &Summary, Outlook { disk, steered, lru, lru_needs, .. }: &Outlook) -> String {
    let score = |name: &str, counters: &Counters| {
        let bytes = format!("of requests, and {} of bytes", show_ratio(counters.byte_hit_ratio()));
        (name.to_owned(), vec![show_ratio(counters.hit_ratio()), bytes])
    };
    let proxy = match summary.logged {
        Some(logged) => score("Your proxy scored", &logged.counters),
        None => (
            "Your proxy scored".into(),
            vec!["Unknown".into(), "the log has no cache status".into()],
        ),
    };
    let times =
        |bytes: u64| format!("{:.1} times the disk", ratio(bytes as f64, disk.bytes() as f64));
    let needs =
        format!("{}, for requests; {} for bytes", times(lru_needs[0]), show_bytes(lru_needs[1]));
    let needs = match lru_needs.iter().any(|&bytes| bytes > disk.bytes()) {
        true => vec![show_bytes(lru_needs[0]), needs],
        false => vec!["No more".into(), "than the same disk".into()],
    };
    let matching = ("To match, LRU would need".into(), needs);
    page::facts(
        "lead",
        [
            proxy,
            score("LRU would score", lru),
            score("evictd would score", &steered.counters),
            matching,
        ],
    )
}

fn basis(Outlook { disk, config, .. }: &Outlook) -> String {
    let size = show_bytes(disk.bytes());
    let why = match disk {
        Disk::Given(_) => format!("The disk is the {size} that was given."),
        Disk::Estimated(_) => format!(
            "The disk is estimated: in {size}, LRU scores what the proxy did. Pass the real size as the one --capacity."
        ),
        Disk::Example(_) => {
            format!("{size} is only an example. Pass the real size as the one --capacity.")
        }
    };
    format!("{why} evictd runs {} with the {} objective.", config.policy, config.objective.name())
}

fn doubts(summary: &Summary, Outlook { disk, lru, .. }: &Outlook) -> String {
    let mut doubts = String::new();
    let fetched = lru.requested_bytes - lru.hit_bytes;
    if summary.requests < FEWEST_REQUESTS || fetched < FEWEST_FILLINGS * u128::from(disk.bytes()) {
        let fillings = ratio(fetched as f64, disk.bytes() as f64);
        doubts += &warning(&format!(
            "This log is too short to decide on: its {} requests would fill the cache {fillings:.1} times. Use one with at least {} requests that fills it {FEWEST_FILLINGS} times.",
            show_count(summary.requests),
            show_count(FEWEST_REQUESTS)
        ));
    }
    let Some(logged) = summary.logged else { return doubts };
    let (warm, cold) = (logged.counters.hit_ratio(), logged.from_empty.hit_ratio());
    if warm - cold > 0.005 {
        doubts += &warning(&format!(
            "The proxy was warm when the log began, and the simulations start empty. On their terms it scored {}.",
            show_ratio(cold)
        ));
    }
    if (lru.hit_ratio() - cold).abs() > 0.03 {
        doubts += &warning(
            "The proxy's score is not that of LRU at this size. It may have another size or policy, or miss for reasons that the log does not show, so compare with care.",
        );
    }
    doubts
}

fn causes(Outlook { steered, lru, reach, .. }: &Outlook) -> String {
    let Reach { first_sight, uncacheable, expired, counters: all, .. } = *reach;
    let evicted = |own: &Counters| {
        [all.hits.saturating_sub(own.hits).into(), all.hit_bytes.saturating_sub(own.hit_bytes)]
    };
    let causes = [
        ("First sight", first_sight),
        ("Uncacheable", uncacheable),
        ("Expired", expired),
        ("Evicted, with LRU", evicted(lru)),
        ("Evicted, with evictd", evicted(&steered.counters)),
    ];
    let rows = causes.map(|(name, [requests, bytes]): (&str, [u128; 2])| {
        let shares = [
            ratio(requests as f64, all.requests as f64),
            ratio(bytes as f64, all.requested_bytes as f64),
        ];
        [name.to_owned()].into_iter().chain(shares.map(show_ratio)).collect()
    });
    page::table("prose", &["Cause", "Of requests", "Of bytes"], rows)
        + &note("Only the evicted can be won back by a better policy or a larger disk.")
}

fn lines(runs: &[Run]) -> Vec<Line> {
    let mut lines = Vec::<Line>::new();
    for Run { config, outcome } in runs {
        let point = Point {
            at: config.capacity_bytes,
            ratios: [outcome.counters.hit_ratio(), outcome.counters.byte_hit_ratio()],
        };
        let (name, is_reference) =
            (config.policy.to_string(), config.policy.spec().family == Family::Yardstick);
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.push(point),
            None => lines.push(Line { name, is_reference, points: vec![point] }),
        }
    }
    lines.iter_mut().for_each(|line| line.points.sort_by_key(|point| point.at));
    lines
}

fn workload(summary: &Summary) -> String {
    let hours = summary.duration_ms as f64 / 3.6e6;
    let facts = [
        ("Requests", show_count(summary.requests)),
        ("Bytes requested", show_bytes(u64::try_from(summary.requested_bytes).unwrap_or(u64::MAX))),
        ("Distinct objects", show_count(summary.objects)),
        ("Their bytes", show_bytes(summary.distinct_bytes)),
        (
            "Objects requested once",
            show_ratio(ratio(summary.one_timers as f64, summary.objects as f64)),
        ),
        ("Largest object", show_bytes(summary.largest_bytes)),
        (
            "Time covered",
            if hours < 1.0 { format!("{:.1} min", 60.0 * hours) } else { format!("{hours:.1} h") },
        ),
    ];
    page::facts("", facts.map(|(name, value)| (name.into(), vec![value])))
}

fn table(rows: &[Row]) -> String {
    let columns = filled_columns(rows);
    let headings: Vec<String> =
        columns.iter().map(|&column| heading(rows[0].0[column].0)).collect();
    page::table(
        "",
        &headings,
        rows.iter().map(|row| columns.iter().map(|&column| row.0[column].1.show()).collect()),
    )
}
