//! The part of a report that shows the simulations.

use maud::{Markup, html};

use super::results::Run;
use crate::{
    base::show_bytes,
    policy::Family,
    web::page::{self, Axis, Line, Point},
};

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

/// `all` also has the sizes that were added for the charts' sake.
pub fn section(asked: &[Run], all: &[Run]) -> Markup {
    let lines = lines(all);
    let grouped = asked.iter().rfind(|run| {
        !run.outcome.groups.is_empty() && run.config.policy.spec().family != Family::Yardstick
    });
    html! {
        h2 { "Policies and sizes" }
        (page::charts(Axis::Capacity { present_bytes: None }, &lines))
        p.note {
            "Capacity is on a logarithmic scale, and each cache starts empty."
            @if lines.iter().any(|line| line.is_reference) {
                " The grey yardsticks know the future. With unequal sizes they are no limit, and a real policy can beat them."
            }
        }
        @if let Some(Run { config, outcome }) = grouped {
            h2 { "Groups, with " (config.policy) " in " (show_bytes(config.capacity_bytes)) }
            (page::groups(config, &outcome.groups, false))
        }
    }
}
