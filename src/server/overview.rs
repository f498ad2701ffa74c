//! The page at `/`: every cache at a glance. It shows no keys.

use jiff::SignedDuration;

use super::now_ms;
use crate::{
    base::{show_bytes, show_count, show_ratio},
    cache::{Config, Eviction, ratio},
    page::{self, Axis, Line, Point, change_in_misses, element, note},
    planner::{Comparison, Curve, Estimate, Window},
    policy::Choice,
    tenants::{Handle, Minute, Presence, Status, Tenants},
};

const CACHES_PER_PAGE: usize = 10;

/// `query` may hold `page=NUMBER` and `tenant=NAME`. `None` if there is no such page.
pub fn page(tenants: &Tenants, query: &str) -> Option<String> {
    let value =
        |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let (tenant, number) =
        (value("tenant"), value("page").map_or(Some(1), |text| text.parse().ok())?);
    let caches = tenants.list(tenant, None, usize::MAX);
    let pages = caches.len().div_ceil(CACHES_PER_PAGE).max(1);
    (1..=pages).contains(&number).then_some(())?;
    let filter =
        tenant.map_or(String::new(), |tenant| format!("&amp;tenant={}", page::escape(tenant)));
    let link = |to: usize, text: &str| match to != number && (1..=pages).contains(&to) {
        true => format!(r#"<a href="?page={to}{filter}">{text}</a>"#),
        false => String::new(),
    };
    let links = [
        link(1, "First"),
        link(number - 1, "Previous"),
        format!("<span>Page {number} of {pages}</span>"),
        link(number + 1, "Next"),
        link(pages, "Last"),
    ];
    let links = if pages > 1 { format!("<nav>{}</nav>", links.concat()) } else { String::new() };
    let (used, quota) =
        (show_bytes(tenants.memory_bytes()), show_bytes(tenants.quotas().max_memory_bytes));
    let count = match caches.len() {
        0 => "No caches yet. An adapter creates one, or `evictd cache put`.".into(),
        1 => "1 cache.".into(),
        count => format!("{} caches.", show_count(count as u64)),
    };
    let shown = caches.iter().skip((number - 1) * CACHES_PER_PAGE).take(CACHES_PER_PAGE);
    let body = [
        element("h1", "evictd"),
        note(&format!("{count} Tracked memory is {used} of {quota}.")),
        links.clone(),
        format!("<main>{}</main>", shown.map(|handle| section(handle)).collect::<String>()),
        links,
    ];
    Some(page::document("evictd", &body.concat()))
}

fn section(handle: &Handle) -> String {
    let status = handle.status();
    let (config, id) = (&status.stored.definition.config, handle.id());
    let mut html =
        format!(r#"<section><h2><a href="?tenant={0}">{0}</a>/{1}</h2>"#, id.tenant, id.cache);
    let details = handle.lock_soon().map(|locked| {
        let shadows = locked.peek().shadows();
        let estimates = shadows
            .map(|shadows| (shadows.curve(Window::Lifetime), shadows.compare(Window::Lifetime)));
        (locked.peek().last_hour(now_ms()), estimates)
    });
    if let Some((_, Ok((_, comparison)))) = &details {
        html += &gain(config, comparison);
    }
    html += &handle.presence().map_or_else(String::new, |presence| adapter(&presence));
    if let pending @ 1.. = status.stored.orders.pending().len() {
        html += &page::warning(&format!("Evictions that await confirmation: {pending}."));
    }
    if status.is_at_quota {
        html +=
            &page::warning("This cache is at its memory quota, so it may not fill its capacity.");
    }
    html += &facts(&status);
    if !status.groups.is_empty() {
        html += &(element("h3", "Groups") + &page::groups(config, &status.groups));
    }
    html += &match details {
        None => note("The cache is busy. Reload for its charts."),
        Some((minutes, Ok((curve, _)))) => last_hour(&minutes) + &capacities(config, &curve),
        Some((minutes, Err(_))) => {
            last_hour(&minutes) + &note("It runs no shadows, so there is no capacity curve.")
        }
    };
    html + "</section>"
}

fn adapter(presence: &Presence) -> String {
    let (Presence { adapter, heard_ms, troubles, .. }, now_ms) = (presence, now_ms());
    let (who, mode) = (format!("The {} adapter ({})", adapter.kind, adapter.name), adapter.mode());
    if presence.is_silent(now_ms) {
        let age = SignedDuration::from_secs((now_ms.saturating_sub(*heard_ms) / 1000) as i64);
        let when = if *heard_ms == 0 { "before a restart".into() } else { format!("{age:#} ago") };
        return page::warning(&format!("{who} is silent. It was {mode} when last heard, {when}."));
    }
    let mut html = note(&format!("{who} is {mode}."));
    if !troubles.alarms.is_empty() {
        html +=
            &page::warning(&format!("Its alarms: {}. See its log.", troubles.alarms.join(", ")));
    }
    if !troubles.obstacle.is_empty() {
        html += &page::warning(&format!("It could not steer this proxy: {}.", troubles.obstacle));
    }
    html
}

fn facts(Status { stored, counters, used_bytes, objects, .. }: &Status) -> String {
    let config = &stored.definition.config;
    let (fill, capacity) = (
        ratio(*used_bytes as f64, config.capacity_bytes as f64),
        show_bytes(config.capacity_bytes),
    );
    let fact = |name: &str, value: String, detail: String| (name.into(), vec![value, detail]);
    let requested = u64::try_from(counters.requested_bytes).unwrap_or(u64::MAX);
    page::facts(
        "lead",
        [
            fact(
                "Hit ratio",
                show_ratio(counters.hit_ratio()),
                format!("of {} requests", show_count(counters.requests)),
            ),
            fact(
                "Byte hit ratio",
                show_ratio(counters.byte_hit_ratio()),
                format!("of {}", show_bytes(requested)),
            ),
            fact(
                "Fill",
                show_ratio(fill),
                format!("of {capacity}, in {} objects", show_count(*objects)),
            ),
            fact(
                "Policy",
                config.policy.to_string(),
                format!("objective: {}", config.policy.objective(config.objective).name()),
            ),
        ],
    )
}

/// A cache that is only observed is compared with its own policy, and one that is steered with LRU.
fn gain(config: &Config, Comparison { scores, actual, evidence, .. }: &Comparison) -> String {
    let score = |name: &dyn Fn(&Choice) -> bool| {
        scores.iter().find(|(policy, _)| name(policy)).map(|(_, score)| score)
    };
    let change = |new: &Estimate, old: &Estimate| {
        let (fetches, bytes) = (
            change_in_misses(new.hit_ratio, old.hit_ratio),
            change_in_misses(new.byte_hit_ratio, old.byte_hit_ratio),
        );
        format!("{fetches} origin fetches and {bytes} bytes")
    };
    let (own, lru) =
        (score(&|policy| *policy == config.policy), score(&|policy| policy.spec().name == "lru"));
    let sentence = match (&evidence.caveat, config.eviction, own, lru) {
        (Some(caveat), ..) => {
            return note(&format!("It is too early to estimate a gain: {caveat}."));
        }
        (_, Eviction::OnRequest, Some(own), _) => {
            format!("Steering would mean about {}, in the same space.", change(own, actual))
        }
        (_, Eviction::Inline, _, Some(lru)) if config.policy.spec().name != "lru" => {
            format!("Steering has meant about {} than LRU in the same space.", change(actual, lru))
        }
        _ => return String::new(),
    };
    element("p", &sentence)
}

fn last_hour(minutes: &[Minute]) -> String {
    let point = |minute: &Minute| Point {
        at: minute.minutes_ago,
        ratios: [minute.hit_ratio, minute.byte_hit_ratio],
    };
    let line = Line {
        name: "Scored".into(),
        is_reference: false,
        points: minutes.iter().map(point).collect(),
    };
    element("h3", "The last hour")
        + &if minutes.is_empty() {
            note("No requests in the last hour, or since the service started.")
        } else {
            page::charts(Axis::LastHour, &[line])
        }
}

fn capacities(config: &Config, curve: &Curve) -> String {
    if curve.evidence.sampled_requests == 0 {
        return String::new();
    }
    let points = curve.points.iter().map(|point| Point {
        at: point.capacity_bytes,
        ratios: [point.estimate.hit_ratio, point.estimate.byte_hit_ratio],
    });
    let line =
        Line { name: config.policy.to_string(), is_reference: false, points: points.collect() };
    let (requests, rate) =
        (show_count(curve.evidence.requests), show_ratio(curve.evidence.sampling_rate));
    let method = format!(
        "Estimated from {requests} requests, with {rate} of them simulated in caches that started empty."
    );
    element("h3", "At other capacities") + &page::charts(Axis::Capacity, &[line]) + &note(&method)
}
