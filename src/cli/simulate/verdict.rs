//! The few lines above `simulate`'s table.

use super::results::Run;
use crate::{
    base::{show_bytes, show_change, show_count},
    cache::ratio,
    planner::Summary,
    policy::{Choice, Family},
    trace::Amount,
};

const MAX_SIZES: usize = 3;
/// A smaller share of the fetches is not worth a change.
const MIN_SAVING: f64 = 0.01;

/// `runs` are in order of size. `others` reach the origin whatever the cache does.
pub fn of(runs: &[Run], summary: &Summary, others: Amount, keeps_expired: bool) -> String {
    let at_origin = |run: &Run| {
        let (fetches, bytes) = run.outcome.missed();
        let scored = ratio(run.outcome.counters.requests as f64, summary.requests as f64);
        [fetches as f64 + scored * others.lines as f64, bytes as f64 + scored * others.bytes as f64]
    };
    let for_size = |runs: &[Run]| {
        let online =
            || runs.iter().filter(|run| run.config.policy.spec().family != Family::Yardstick);
        let baseline =
            online().find(|run| run.config.policy == Choice::lru()).or(online().next())?;
        let is_safe = |run: &&Run| {
            run.config.objective.is_some() || at_origin(run)[1] <= at_origin(baseline)[1]
        };
        let best =
            online().filter(is_safe).min_by(|a, b| at_origin(a)[0].total_cmp(&at_origin(b)[0]))?;
        let (before, after) = (at_origin(baseline), at_origin(best));
        let [fetches, bytes] = [0, 1].map(|at| ratio(before[at] - after[at], before[at]));
        let (size, baseline) = (show_bytes(best.config.capacity_bytes), &baseline.config.policy);
        Some(match online().count() {
            1 => format!(
                "In {size}, {baseline} makes {} origin fetches.",
                show_count(before[0] as u64)
            ),
            _ if fetches < MIN_SAVING => {
                format!(
                    "In {size}, no policy saves 1% of {baseline}'s origin fetches at no cost in bytes."
                )
            }
            _ => format!(
                "In {size}, {} makes {} origin fetches than {baseline}, and takes {} bytes.",
                best.config.policy,
                show_change(fetches),
                show_change(bytes)
            ),
        })
    };
    let sizes = runs.chunk_by(|a, b| a.config.capacity_bytes == b.config.capacity_bytes);
    let mut lines: Vec<_> = sizes.filter_map(for_size).take(MAX_SIZES).collect();
    if runs.iter().any(|run| run.outcome.parent.is_some()) {
        lines.push("The origin gets what the parent misses.".into());
    }
    if others.lines > 0 {
        let count = show_count(others.lines);
        lines.push(format!("That counts {count} other requests at the origin, such as POSTs and errors, which the table leaves out."));
    }
    if keeps_expired {
        lines.push("Every policy keeps expired copies, as a stock proxy does.".into());
    }
    lines.push("Cache keys and lifetimes can matter more than the policy. `evictd advise` prices those too.\n".into());
    lines.join("\n")
}
