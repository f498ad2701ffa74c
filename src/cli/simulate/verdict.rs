//! The few lines above `simulate`'s table.

use super::results::Run;
use crate::{
    base::{show_bytes, show_change, show_count},
    cache::ratio,
    model::{Knowledge, Load, Model},
    policy::Family,
};

const MAX_SIZES: usize = 3;
/// A smaller share of the fetches is not worth a change.
const MIN_SAVING: f64 = 0.01;
/// The share by which the simulated proxy may differ from the real one without a remark.
const MAX_MISMATCH: f64 = 0.03;

/// The shares of `whole`'s fetches and bytes that lie between `before` and `after`.
fn saved(before: Load, after: Load, whole: Load) -> (f64, f64) {
    let fetches = ratio(before.fetches as f64 - after.fetches as f64, whole.fetches as f64);
    (fetches, ratio(before.bytes as f64 - after.bytes as f64, whole.bytes as f64))
}

/// `runs` are all of one size. `is_like_proxy` says that nothing but their policy sets them apart from
/// the proxy that wrote the log.
fn for_size(runs: &[Run], model: &Model, is_like_proxy: bool) -> Option<String> {
    let load = |run: &Run| run.outcome.origin.simulated;
    let online = || runs.iter().filter(|run| run.config.policy.spec().family != Family::Yardstick);
    let stock = online().find(|run| run.config.policy == model.setup.policy);
    let baseline = stock.or(online().find(|run| run.config.policy.is_lru())).or(online().next())?;
    let is_safe =
        |run: &&Run| run.config.objective.is_some() || load(run).bytes <= load(baseline).bytes;
    let best = online().filter(is_safe).min_by_key(|run| load(run).fetches)?;
    let size = show_bytes(best.config.capacity_bytes);
    let name = &baseline.config.policy;

    let proxy = (is_like_proxy && stock.is_some()).then(|| baseline.outcome.origin.of_proxy());
    let (fetches, bytes, rival) = match proxy {
        Some(proxy) => {
            // A policy is credited neither with the misses that the model lacks, nor with those that it adds.
            let before = Load {
                fetches: proxy.fetches.min(load(baseline).fetches),
                bytes: proxy.bytes.min(load(baseline).bytes),
                ..proxy
            };
            let (fetches, bytes) = saved(before, load(best), proxy);
            (fetches, bytes, "the proxy did".into())
        }
        None => {
            let (fetches, bytes) = saved(load(baseline), load(best), load(baseline));
            (fetches, bytes, name.to_string())
        }
    };
    let mut verdict = match online().count() {
        1 => format!(
            "In {size}, {name} makes {} origin fetches.",
            show_count(load(baseline).fetches)
        ),
        _ if saved(load(baseline), load(best), load(baseline)).0 < MIN_SAVING => {
            format!("In {size}, no policy saves 1% of {name}'s origin fetches at no cost in bytes.")
        }
        _ => format!(
            "In {size}, {} makes {} origin fetches than {rival}, and takes {} bytes.",
            best.config.policy,
            show_change(fetches),
            show_change(bytes)
        ),
    };
    if let Some(proxy) = proxy
        && let (mismatch, _) = saved(proxy, load(baseline), proxy)
        && mismatch.abs() > MAX_MISMATCH
    {
        verdict += &format!(
            "\nAt this size {name} makes {} fetches than the proxy did. That is unexplained, and no policy is credited with it.",
            show_change(mismatch)
        );
    }
    Some(verdict)
}

/// `runs` are in order of size. `has_proxys_size` says that they have one size, and no what-ifs.
pub fn of(runs: &[Run], model: &Model, has_proxys_size: bool) -> String {
    let summary = model.spool.summary();
    let has_statuses =
        summary.logged.requests == summary.requests && model.knowledge == Knowledge::Inferred;
    let sizes = runs.chunk_by(|a, b| a.config.capacity_bytes == b.config.capacity_bytes);
    let verdicts = sizes.filter_map(|runs| for_size(runs, model, has_statuses && has_proxys_size));
    let mut lines: Vec<_> = verdicts.take(MAX_SIZES).collect();
    if let Some(run) = runs.first().filter(|_| has_statuses) {
        lines.push(format!(
            "The proxy's log shows {} fetches.",
            show_count(run.outcome.origin.logged.fetches)
        ));
    }
    if runs.iter().any(|run| run.outcome.parent.is_some()) {
        lines.push("The origin gets what the parent misses.".into());
    }
    if summary.lines > summary.requests {
        let count = show_count(summary.lines - summary.requests);
        lines.push(format!("That counts {count} other requests, such as POSTs and errors, which the table leaves out."));
    }
    if model.setup.keeps_expired {
        lines.push("Every policy keeps expired copies, as a stock proxy does.".into());
    }
    lines.push("Cache keys and lifetimes can matter more than the policy. `evictd advise` prices those too.\n".into());
    lines.join("\n")
}
