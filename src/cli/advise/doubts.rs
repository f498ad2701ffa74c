//! The reasons to doubt the advice.

use crate::{
    advice::{Capacity, Inquiry},
    base::show_count,
    cache::{Cause, ratio},
    model::{Knowledge, Reproduction, Section},
    trace::{CacheStatus, ProxyKind},
};

/// With fewer requests than this, or fewer fillings of the cache, a policy has had no time to tell.
const ENOUGH_REQUESTS: u64 = 10_000;
const ENOUGH_FILLINGS: f64 = 3.0;
/// The shares by which the simulated proxy may differ from the real one without a warning.
const MAX_MISMATCH: f64 = 0.05;
const MAX_SECTION_MISMATCH: f64 = 0.1;

/// Where the model does not reproduce the log.
fn mismatches(inquiry: &Inquiry) -> Vec<String> {
    let Reproduction { origin, sections, .. } = &inquiry.reproduction;
    let whole = Section {
        name: String::new(),
        logged_fetches: origin.of_proxy().fetches,
        simulated_fetches: origin.simulated.fetches,
    };
    let describe = |section: &Section| {
        let place =
            if section.name.is_empty() { String::new() } else { format!(" for {}", section.name) };
        format!(
            "The simulated proxy makes {} fetches{place} where yours made {}. The difference is unexplained.",
            show_count(section.simulated_fetches),
            show_count(section.logged_fetches)
        )
    };
    let in_all = (whole.error().abs() > MAX_MISMATCH).then_some(&whole);
    let in_sections = sections
        .iter()
        .filter(|own| sections.len() > 1 && own.error().abs() > MAX_SECTION_MISMATCH);
    in_all.into_iter().chain(in_sections.take(3)).map(describe).collect()
}

pub fn doubts(inquiry: &Inquiry) -> Vec<String> {
    let model = &inquiry.model;
    let summary = model.spool.summary();
    let mut doubts = Vec::new();
    let held_bytes = inquiry.capacity.bytes().map(|bytes| bytes as f64 * model.members() as f64);
    let fillings = held_bytes.map(|bytes| ratio(inquiry.origin().bytes as f64, bytes));
    let fills_seldom = inquiry.evictions() > 0 && fillings.is_some_and(|own| own < ENOUGH_FILLINGS);
    if summary.requests < ENOUGH_REQUESTS || fills_seldom {
        let fills = fillings
            .map(|own| format!(", which fill the cache {own:.1} times"))
            .unwrap_or_default();
        let requests = show_count(summary.requests);
        doubts.push(format!("The log is short: it has {requests} cacheable requests{fills}. A longer one may say otherwise."));
    }
    if !summary.is_exact {
        doubts.push(
            "Only the first 14 million URLs were followed. The rest are taken as fit to keep."
                .into(),
        );
    }
    if summary.logged.requests == 0 || model.knowledge == Knowledge::Assumed {
        doubts.push(
            "The log's hits do not show what can be kept or for how long, so these savings are upper bounds. \
             Log the cache status to mend that.".into(),
        );
    }
    if summary.logged.requests == 0 && inquiry.capacity == Capacity::Ample {
        doubts.push("Nor does it show what was evicted. With --capacity or --config, a larger cache and steering are priced too.".into());
    }
    if inquiry.has_statuses() {
        doubts.extend(mismatches(inquiry));
    }
    if summary.unsized_ranges > summary.lines / 1000 && model.setup.kind != Some(ProxyKind::Squid) {
        doubts.push(format!(
            "{} ranges are of objects whose size is not logged, so the origin may have sent far more bytes, and the \
             room that they take is not simulated. Log the reply's Content-Range.",
            show_count(summary.unsized_ranges)
        ));
    }
    if inquiry.reading.stripped_queries.lines > 0 {
        doubts.push("Squid logged no query strings, so nothing is known of them. Set `strip_query_terms off`.".into());
    }
    if model.setup.kind == Some(ProxyKind::Varnish)
        && !summary.has_lifetimes
        && summary.with_status(CacheStatus::Hit) > 0
    {
        doubts.push(
            "Varnish logs a stale object as a hit while it is in grace, so the fetches behind those are not counted. \
             Log the reply's Cache-Control to mend that.".into(),
        );
    }
    doubts.extend(model.setup.caveats.iter().cloned());
    doubts
}

/// Whether the log lacks fields that would explain more of its misses.
pub fn wants_fuller_log(inquiry: &Inquiry) -> bool {
    let summary = inquiry.model.spool.summary();
    let unexplained =
        ratio(inquiry.load_of(Cause::Unexplained).fetches as f64, inquiry.origin().fetches as f64);
    let lacks_sizes = summary.unsized_ranges > summary.lines / 1000;
    summary.has_exchanges && !summary.has_lifetimes && (unexplained > MAX_MISMATCH || lacks_sizes)
}
