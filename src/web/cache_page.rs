//! One cache's own page: its gain, its groups and its charts. It shows no keys.

use jiff::{SignedDuration, Timestamp};
use maud::{Markup, html};

use super::page::{self, Axis, Line, Point};
use crate::{
    base::{now_ms, show_bytes, show_count, show_ratio},
    cache::{Config, Counters, ratio},
    shadows::{Curve, Gain, Share, Window},
    tenants::{Handle, Minute, Presence, Status},
};

pub fn page(handle: &Handle) -> String {
    let (status, presence) = (handle.status(), handle.presence());
    let (config, id) = (&status.stored.definition.config, handle.id());
    let details = handle.lock_soon().map(|locked| {
        let (managed, curve) =
            (locked.peek(), locked.peek().shadows().map(|shadows| shadows.curve(Window::Lifetime)));
        (managed.gain(presence.as_ref()), managed.last_hour(now_ms()), curve)
    });
    let caveat = presence.as_ref().map_or("", |presence| &presence.troubles.baseline_caveat);
    let alarms = Vec::from_iter(handle.alarms());
    let body = html! {
        h1 { a href="?" { "evictd" } ": " a href={ "?tenant=" (id.tenant) } { (id.tenant) } "/" (id.cache) }
        @if let Some((own, ..)) = &details { (gain(own, caveat)) }
        @if let Some(presence) = &presence { (adapter(presence)) }
        @if !alarms.is_empty() { p.warning { "Its alarms: " (alarms.join(", ")) ". See the log." } }
        @if let pending @ 1.. = status.stored.orders.pending().len() {
            p.warning { "Evictions that await confirmation: " (pending) "." }
        }
        @if status.is_at_quota {
            p.warning { "This cache is at its memory quota, so it may not fill its capacity." }
        }
        (facts(&status))
        @if let Some(adapter) = status.stored.adapter.as_ref().filter(|_| status.counters.is_partial) {
            p.warning { "HR and BHR are not known: " (adapter.ratios_caveat) "." }
        }
        @if !status.groups.is_empty() { h3 { "Groups" } (page::groups(config, &status.groups, status.counters.is_partial)) }
        @match &details {
            None => p.note { "The cache is busy. Reload for its charts." },
            Some((_, minutes, Ok(curve))) => { (last_hour(minutes)) (capacities(config, curve)) },
            Some((_, minutes, Err(_))) => {
                (last_hour(minutes))
                p.note { "It runs no shadows, so there is no capacity curve." }
            },
        }
    };
    page::document(&id.to_string(), body)
}

pub fn last_heard(presence: &Presence) -> String {
    let age = SignedDuration::from_secs((now_ms().saturating_sub(presence.heard_ms) / 1000) as i64);
    if presence.heard_ms == 0 { "before a restart".into() } else { format!("{age:#} ago") }
}

pub fn hit_ratio(counters: &Counters, share: f64) -> String {
    if counters.is_partial { "not known".into() } else { show_ratio(share) }
}

/// An observed proxy may hold more than the capacity that it was given.
pub fn fill(Status { stored, used_bytes, .. }: &Status) -> String {
    match ratio(*used_bytes as f64, stored.definition.config.capacity_bytes as f64) {
        share if share > 1.0 => "over".into(),
        share => show_ratio(share),
    }
}

fn adapter(presence: &Presence) -> Markup {
    let Presence { adapter, .. } = presence;
    let (who, mode) = (format!("The {} adapter ({})", adapter.kind, adapter.name), adapter.mode());
    html! {
        @if presence.is_silent(now_ms()) {
            p.warning { (who) " is silent. It was " (mode) " when last heard, " (last_heard(presence)) "." }
        } @else {
            p.note { (who) " is " (mode) "." }
        }
    }
}

fn facts(status: &Status) -> Markup {
    let Status { stored, counters, used_bytes, objects, .. } = status;
    let config = &stored.definition.config;
    let (used, capacity) = (show_bytes(*used_bytes), show_bytes(config.capacity_bytes));
    let written = show_bytes(u64::try_from(counters.written_bytes).unwrap_or(u64::MAX));
    let requested = u64::try_from(counters.requested_bytes).unwrap_or(u64::MAX);
    page::facts([
        (
            "Hit ratio",
            hit_ratio(counters, counters.hit_ratio()),
            format!("of {} requests", show_count(counters.requests)),
        ),
        (
            "Byte hit ratio",
            hit_ratio(counters, counters.byte_hit_ratio()),
            format!("of {}; {written} written to the store", show_bytes(requested)),
        ),
        (
            "Fill",
            fill(status),
            format!("{used} of {capacity}, in {} objects", show_count(*objects)),
        ),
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
    let since = Timestamp::from_millisecond(saving.since_ms as i64).unwrap_or_default();
    let mut method = format!(
        "Against the proxy's own policy, {baseline}, in the same space, since {}. The ranges are 95% intervals.",
        since.strftime("%Y-%m-%d %H:%M UTC")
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

fn last_hour(minutes: &[Minute]) -> Markup {
    let point = |minute: &Minute| Point {
        at: minute.minutes_ago,
        ratios: [minute.hit_ratio, minute.byte_hit_ratio],
    };
    let line = Line {
        name: "Scored".into(),
        is_reference: false,
        points: minutes.iter().map(point).collect(),
    };
    html! {
        h3 { "The last hour" }
        @if minutes.is_empty() {
            p.note { "No requests in the last hour, or since the service started." }
        } @else {
            (page::charts(Axis::LastHour, &[line]))
        }
    }
}

fn capacities(config: &Config, curve: &Curve) -> Markup {
    let points = curve.points.iter().map(|point| Point {
        at: point.capacity_bytes,
        ratios: [point.estimate.hit_ratio, point.estimate.byte_hit_ratio],
    });
    let line =
        Line { name: config.policy.to_string(), is_reference: false, points: points.collect() };
    let (requests, rate) =
        (show_count(curve.evidence.requests), show_ratio(curve.evidence.sampling_rate));
    html! {
        @if curve.evidence.sampled_requests > 0 {
            h3 { "At other capacities" }
            (page::charts(Axis::Capacity, &[line]))
            p.note { "Estimated from " (requests) " requests, with " (rate) " of them simulated." }
        }
    }
}
