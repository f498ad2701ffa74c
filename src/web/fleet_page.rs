//! A fleet's own page, and the list of fleets.

use std::{collections::BTreeMap, sync::Arc};

use maud::{Markup, html};

use super::{
    Address, Paths, page,
    rows::{self, Row},
    traffic::Traffic,
};
use crate::{
    base::{show_change, show_count, show_share},
    cache::Counters,
    tenants::{FleetStats, Handle, Side, Tenants},
};

const MAX_FLEETS: usize = 100;
const MAX_MEMBERS: usize = 200;
/// A smaller saving is within the estimate's error, and not worth a change at the balancer.
const MIN_SAVING: f64 = 0.05;

pub fn body(
    tenants: &Tenants,
    members: &[Arc<Handle>],
    address: Address,
    paths: Paths,
    now_ms: u64,
) -> Markup {
    let rows = rows::sorted(members.iter().cloned(), now_ms);
    let traffic = Traffic::of(&rows, address, paths, now_ms);
    let fleet = tenants.fleets().into_iter().find(|own| {
        (address.tenant, address.fleet)
            == (Some(own.id.tenant.as_str()), Some(own.id.fleet.as_str()))
    });
    let saving = fleet.and_then(|fleet| fleet.pool.lock().saving());
    html! {
        (traffic.lead())
        (rows::troubles(&rows))
        @if let Some(saving) = saving.filter(|&saving| saving >= MIN_SAVING) {
            p.warning #hashing {
                "The members hold the same objects. Hashing by URL at the balancer would save about "
                (format!("{:.0}%", 100.0 * saving)) " of their fetches. "
                (page::with_code("`evictd advise` on their logs says how uneven their load would become."))
            }
        }
        h2 { "Members: " (show_count(rows.len() as u64)) }
        (rows::table(&rows[..rows.len().min(MAX_MEMBERS)]))
        (comparison(&FleetStats::of(members.iter().map(AsRef::as_ref), now_ms)))
        (traffic.sections())
    }
}

fn hit_ratios(counters: &Counters) -> [String; 2] {
    match counters.known_ratios() {
        _ if counters.requests == 0 => ["-", "-"].map(String::from),
        Some((hits, bytes)) => [hits, bytes].map(show_share),
        None => ["not known", "not known"].map(String::from),
    }
}

/// Empty unless some members are steered and some are not.
fn comparison(stats: &FleetStats) -> Markup {
    let sides = stats.sides();
    let row = |(name, Side { members, recent, .. }): (&str, &Side)| {
        [[name.into(), show_count(*members as u64)], hit_ratios(recent)].concat()
    };
    html! {
        @if sides.iter().all(|side| side.members > 0) {
            h2 { "Steered against observed members" }
            (page::table(&["Last five minutes", "Members", "HR", "BHR"], ["Observed", "Steered"].into_iter().zip(&sides).map(row)))
            @if let Some([fetches, bytes]) = stats.fewer_misses() {
                p { "For each request, the steered members made " (show_change(fetches)) " fetches, with " (show_change(bytes)) " bytes." }
            }
            p.note {
                "This is a second opinion on the gain, and can differ from the one above. That one simulates each steered member's "
                "own proxy on its own traffic, over all the time that it has been steered. This one covers five minutes, and "
                "assumes that the balancer gives both sides the same kind of traffic."
            }
        }
    }
}

/// Empty if none of these caches is in a fleet.
pub fn list(rows: &[Row]) -> Markup {
    let mut fleets: BTreeMap<(&str, &str), usize> = BTreeMap::new();
    for row in rows {
        if let Some(fleet) = &row.status.stored.definition.fleet {
            *fleets.entry((&row.handle.id().tenant, fleet)).or_default() += 1;
        }
    }
    html! {
        @if !fleets.is_empty() {
            h2 { "Fleets" @if fleets.len() > MAX_FLEETS { ": the first " (MAX_FLEETS) " of " (show_count(fleets.len() as u64)) } }
            ul.legend {
                @for (&(tenant, fleet), members) in fleets.iter().take(MAX_FLEETS) {
                    li { a href=(Address::of_fleet(tenant, fleet).link()) { (tenant) "/" (fleet) } " " span.note { "of " (members) } }
                }
            }
        }
    }
}
