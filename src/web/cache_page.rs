//! One cache's own page.

use std::sync::Arc;

use maud::{Markup, html};

use super::{
    Address, Paths,
    page::{self, Axis, Line, Point},
    rows::Row,
    traffic::Traffic,
};
use crate::{
    base::{show_bytes, show_count, show_share, show_time},
    cache::Config,
    shadows::{Curve, Gain, Share, Window},
    tenants::{Handle, Status},
};

pub fn body(handle: &Arc<Handle>, address: Address, paths: Paths, now_ms: u64) -> Markup {
    let rows = [Row::new(handle.clone(), now_ms)];
    let traffic = Traffic::of(&rows, address, paths, now_ms);
    let [row] = &rows;
    let Row { status, .. } = row;
    let config = &status.stored.definition.config;
    let estimates = handle.lock_soon().map(|locked| {
        let managed = locked.peek();
        (
            managed.gain(row.presence()),
            managed.shadows().map(|shadows| shadows.curve(Window::Lifetime)),
        )
    });
    let caveat = row.presence().map_or("", |presence| &presence.troubles.baseline_caveat);
    html! {
        (traffic.lead())
        @for trouble in &row.troubles { p.warning { (page::with_code(trouble)) } }
        @if let Some(adapter) = status.stored.adapter.as_ref().filter(|_| status.counters.is_partial) {
            p.warning { "HR and BHR are not known, and only misses that are stored are seen: " (adapter.ratios_caveat) "." }
        }
        (identity(row))
        (traffic.sections())
        h2 { "What steering gains" }
        @match &estimates {
            None => p.note { "The cache is busy, so this is left out until the next refresh." },
            Some((own, _)) => (gain(own, caveat)),
        }
        h2 { "Since it was made" }
        (facts(row))
        @if !status.groups.is_empty() {
            h2 { "Groups" }
            (page::groups(config, &status.groups, status.counters.is_partial))
        }
        @match &estimates {
            None => {},
            Some((_, Ok(curve))) => (capacities(config, curve)),
            Some((_, Err(_))) => p.note { "It runs no shadows, so there is no capacity curve." },
        }
    }
}

fn identity(row: &Row) -> Markup {
    let id = row.handle.id();
    html! {
        p.note {
            "This is " a href=(Address::of_cache(&id.tenant, &id.cache).link()) { (id) }
            @if let Some(fleet) = &row.status.stored.definition.fleet {
                ", in the fleet " a href=(Address::of_fleet(&id.tenant, fleet).link()) { (fleet) }
            }
            "."
            @if let Some(adapter) = &row.status.stored.adapter {
                " Its " (adapter.kind) " adapter is " (adapter.name) ", and its mode is " (adapter.mode()) "."
            }
        }
    }
}

fn facts(row: &Row) -> Markup {
    let Status { stored, counters, used_bytes, objects, .. } = &row.status;
    let config = &stored.definition.config;
    let bytes = |bytes: u128| show_bytes(bytes.try_into().unwrap_or(u64::MAX));
    let [hit_ratio, byte_hit_ratio] = match counters.known_ratios() {
        Some((hits, bytes)) => [hits, bytes].map(show_share),
        None => ["not known", "not known"].map(String::from),
    };
    let sent = format!(
        "of {}; {} written to the store",
        bytes(counters.requested_bytes),
        bytes(counters.written_bytes)
    );
    let held = format!(
        "{} of {}, in {} objects",
        show_bytes(*used_bytes),
        show_bytes(config.capacity_bytes),
        show_count(*objects)
    );
    page::facts([
        ("Hit ratio", hit_ratio, format!("of {} requests", show_count(counters.requests))),
        ("Byte hit ratio", byte_hit_ratio, sent),
        ("Fill", row.fill(), held),
        ("Policy", config.policy.to_string(), format!("objective: {}", config.objective().name())),
    ])
}

fn gain(Gain { is_steering, baseline, has_stepped_back, saving }: &Gain, caveat: &str) -> Markup {
    let saving = match saving {
        Ok(saving) => saving,
        Err(awaited) => {
            return html! { p { "The gain is not known yet. It is waiting for " (awaited) "." } };
        }
    };
    let change = |Share { value, low, high }: Share, noun| {
        let (sign, word) = if value >= 0.0 { (1.0, "fewer") } else { (-1.0, "more") };
        let [value, low, high] = [value, low, high].map(|share| 100.0 * sign * share);
        format!("{value:.1}% {word} {noun} ({:.1} to {:.1}%)", low.min(high), low.max(high))
    };
    let (fetches, bytes) =
        (change(saving.fetches, "origin fetches"), change(saving.bytes, "bytes"));
    let verb = if *is_steering { "has meant" } else { "would mean" };
    let money = match saving.money_per_month {
        Some(money) if money < 0.0 => {
            format!(" At your prices that costs {:.2} more a month.", -money)
        }
        Some(money) => format!(" At your prices that saves {money:.2} a month."),
        None => String::new(),
    };
    let mut method = format!(
        "Against the proxy's own policy, {baseline}, in the same space, since {}. The ranges are 95% intervals.",
        show_time(saving.since_ms)
    );
    if !caveat.is_empty() {
        method += &format!(" That baseline is only an approximation: {caveat}.");
    }
    html! {
        p { "Steering " (verb) " about " (fetches) " and " (bytes) "." (money) }
        @if *has_stepped_back {
            p.warning { "Steering was losing, so the cache evicts as " (baseline) " would until its own policy is ahead again." }
        }
        p.note { (method) }
    }
}

fn capacities(config: &Config, curve: &Curve) -> Markup {
    let points = curve.points.iter().map(|point| Point {
        at: point.capacity_bytes,
        ratios: [point.estimate.hit_ratio, point.estimate.byte_hit_ratio],
    });
    let line =
        Line { name: config.policy.to_string(), is_reference: false, points: points.collect() };
    let evidence = &curve.evidence;
    html! {
        @if evidence.sampled_requests > 0 {
            h2 { "At other capacities" }
            @if let Some(caveat) = &evidence.caveat { p.warning { "There is too little data to trust this: " (caveat) "." } }
            (page::charts(Axis::Capacity { present_bytes: Some(config.capacity_bytes) }, &[line]))
            p.note {
                "Estimated from " (show_count(evidence.requests)) " requests, with " (show_share(evidence.sampling_rate)) " of them simulated."
            }
        }
    }
}
