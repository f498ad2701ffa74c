//! The table of fleets on the page at `/`.

use std::{collections::BTreeMap, sync::Arc};

use maud::{Markup, html};

use super::page;
use crate::{
    base::{now_ms, show_change, show_count, show_ratio},
    cache::Counters,
    tenants::{FleetStats, Handle, Side},
};

const MAX_FLEETS: usize = 100;
const HEADINGS: [&str; 7] =
    ["Fleet", "Members", "HR, BHR", "Observed now", "Steered now", "Fetches", "Bytes"];
const METHOD: &str = "The last four columns cover five minutes, and need no model. They compare members of about one \
    size, and assume that the balancer gives all of them the same kind of traffic.";

fn hit_ratios(counters: &Counters) -> String {
    match counters.known_ratios() {
        _ if counters.requests == 0 => "-".into(),
        Some((hits, bytes)) => format!("{}, {}", show_ratio(hits), show_ratio(bytes)),
        None => "not known".into(),
    }
}

fn side(Side { members, recent, .. }: Side) -> String {
    if members == 0 { "-".into() } else { format!("{members} at {}", hit_ratios(&recent)) }
}

/// Empty if none of these caches is in a fleet.
pub fn table(caches: &[Arc<Handle>]) -> Markup {
    let mut fleets: BTreeMap<String, Vec<&Handle>> = BTreeMap::new();
    for handle in caches {
        if let Some(fleet) = &handle.status().stored.definition.fleet {
            fleets.entry(format!("{}/{fleet}", handle.id().tenant)).or_default().push(handle);
        }
    }
    let heading = match fleets.len() {
        0 => return html! {},
        1..=MAX_FLEETS => "Fleets".into(),
        all => format!("The first {MAX_FLEETS} of {} fleets", show_count(all as u64)),
    };
    let rows = fleets.into_iter().take(MAX_FLEETS).map(|(name, members)| {
        let stats = FleetStats::of(members, now_ms());
        let totals = [name, show_count(stats.members.len() as u64), hit_ratios(&stats.lifetime())];
        let fewer =
            stats.fewer_misses().map_or(["-", "-"].map(String::from), |both| both.map(show_change));
        [&totals[..], &stats.sides().map(side), &fewer].concat()
    });
    html! {
        h2 { (heading) }
        (page::table(&HEADINGS, rows))
        p.note { (METHOD) }
        h2 { "Caches" }
    }
}
