//! The page at `/`: a table with a row for each cache, the troubled ones first. It shows no keys.

use std::sync::Arc;

use maud::{Markup, html};

use super::{cache_page, fleet_page, page};
use crate::{
    base::{now_ms, show_bytes, show_count},
    tenants::{Estimates, Handle, Presence, Status, Tenants},
};

const CACHES_PER_PAGE: usize = 100;
const HEADINGS: [&str; 8] =
    ["Cache", "Mode", "Last heard", "Fill", "HR", "BHR", "At the origin", "Alarms"];

/// `query` may hold `page=NUMBER`, `tenant=NAME`, and with that `cache=NAME`. `None` if there is no such page.
pub fn page(tenants: &Tenants, query: &str) -> Option<String> {
    let value =
        |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let (tenant, number) =
        (value("tenant"), value("page").map_or(Some(1), |text| text.parse().ok())?);
    if let Some(cache) = value("cache") {
        return Some(cache_page::page(&*tenants.get(tenant?, cache).ok()?));
    }
    let caches = tenants.list(tenant, None, usize::MAX);
    let fleets = if number == 1 {
        fleet_page::table(&caches)
    } else {
        html! {}
    };
    let mut rows: Vec<Row> = caches.into_iter().map(Row::new).collect();
    let pages = rows.len().div_ceil(CACHES_PER_PAGE).max(1);
    (1..=pages).contains(&number).then_some(())?;
    rows.sort_by_key(|row| (!row.is_silent, row.troubles.is_empty()));
    let count = match (rows.len(), rows.iter().filter(|row| !row.troubles.is_empty()).count()) {
        (0, _) => "No caches yet. An adapter creates one, or `evictd cache put`.".into(),
        (1, _) => "1 cache.".into(),
        (all, 0) => format!("{} caches.", show_count(all as u64)),
        (all, troubled) => format!(
            "{} caches, {} in trouble.",
            show_count(all as u64),
            show_count(troubled as u64)
        ),
    };
    let (used, quota) =
        (show_bytes(tenants.memory_bytes()), show_bytes(tenants.quotas().max_memory_bytes));
    let shown = rows.iter().skip((number - 1) * CACHES_PER_PAGE).take(CACHES_PER_PAGE);
    let body = html! {
        h1 { "evictd" }
        p.note { (count) " Tracked memory is " (used) " of " (quota) "." }
        (fleets)
        @if pages > 1 { (links(tenant, number, pages)) }
        div.scroll {
            table.caches {
                tr { @for heading in HEADINGS { th { (heading) } } }
                @for row in shown { (row.html()) }
            }
        }
        p.note { "HR and BHR cover each cache's lifetime. A cache's name leads to its charts." }
    };
    Some(page::document("evictd", body))
}

fn links(tenant: Option<&str>, number: usize, pages: usize) -> Markup {
    let link = |to: usize, text: &str| {
        html! {
            @if to != number && (1..=pages).contains(&to) {
                a href={ "?page=" (to) @if let Some(tenant) = tenant { "&tenant=" (tenant) } } { (text) }
            }
        }
    };
    html! {
        nav {
            (link(1, "First")) (link(number - 1, "Previous"))
            span { "Page " (number) " of " (pages) }
            (link(number + 1, "Next")) (link(pages, "Last"))
        }
    }
}

struct Row {
    handle: Arc<Handle>,
    status: Status,
    presence: Option<Presence>,
    is_silent: bool,
    troubles: Vec<String>,
}

impl Row {
    fn new(handle: Arc<Handle>) -> Self {
        let (status, presence) = (handle.status(), handle.presence());
        let is_silent = presence.as_ref().is_some_and(|presence| presence.is_silent(now_ms()));
        let signs = [
            (is_silent, "silent"),
            (status.is_at_quota, "at memory quota"),
            (!status.stored.orders.pending().is_empty(), "eviction pending"),
        ];
        let mut troubles: Vec<String> =
            signs.into_iter().filter(|(shows, _)| *shows).map(|(_, name)| name.into()).collect();
        troubles.extend(handle.alarms());
        Self { handle, status, presence, is_silent, troubles }
    }

    fn gain(&self) -> String {
        if self.presence.as_ref().is_some_and(|presence| !presence.troubles.obstacle.is_empty()) {
            return "cannot be steered".into();
        }
        let Some(Estimates { gain, .. }) = self.handle.estimates() else { return "busy".into() };
        match gain.saving {
            Ok(saving) if gain.is_steering => saving.to_string(),
            Ok(saving) => format!("forecast: {saving}"),
            Err(_) => "not known yet".into(),
        }
    }

    fn html(&self) -> Markup {
        let (id, counters) = (self.handle.id(), &self.status.counters);
        let of_requests = |share| {
            if counters.requests > 0 { cache_page::hit_ratio(counters, share) } else { "-".into() }
        };
        let cells = [
            self.presence.as_ref().map_or("no adapter", |presence| presence.adapter.mode()).into(),
            self.presence.as_ref().map_or("-".into(), cache_page::last_heard),
            cache_page::fill(&self.status),
            of_requests(counters.hit_ratio()),
            of_requests(counters.byte_hit_ratio()),
            self.gain(),
            self.troubles.join(", "),
        ];
        // Names hold nothing that a query would need escaped.
        html! {
            tr class=(if self.troubles.is_empty() { "well" } else { "troubled" }) {
                td {
                    a href={ "?tenant=" (id.tenant) } { (id.tenant) } "/"
                    a href={ "?tenant=" (id.tenant) "&cache=" (id.cache) } { (id.cache) }
                }
                @for cell in cells { td { (cell) } }
            }
        }
    }
}
