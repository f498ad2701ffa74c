//! The page at `/`: a table with a row for each cache, the troubled ones first. It shows no keys.

use std::sync::Arc;

use super::{cache_page, fleet_page, now_ms};
use crate::{
    base::{show_bytes, show_count, show_ratio},
    page::{self, element, note},
    tenants::{Handle, Presence, Status, Tenants},
};

const CACHES_PER_PAGE: usize = 100;
const HEADINGS: [&str; 8] =
    ["Cache", "Mode", "Last heard", "Fill", "HR", "BHR", "Fewer fetches", "Alarms"];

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
    let fleets = if number == 1 { fleet_page::table(&caches) } else { String::new() };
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
    let head: String = HEADINGS.iter().map(|heading| element("th", heading)).collect();
    let body = [
        element("h1", "evictd"),
        note(&format!("{count} Tracked memory is {used} of {quota}.")),
        fleets,
        links(tenant, number, pages),
        format!(
            r#"<div class="scroll"><table class="caches"><tr>{head}</tr>{}</table></div>"#,
            shown.map(Row::html).collect::<String>()
        ),
        note("HR and BHR cover each cache's lifetime. A cache's name leads to its charts."),
    ];
    Some(page::document("evictd", &body.concat()))
}

fn links(tenant: Option<&str>, number: usize, pages: usize) -> String {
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
    if pages > 1 { format!("<nav>{}</nav>", links.concat()) } else { String::new() }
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
        troubles.extend(presence.iter().flat_map(|presence| presence.troubles.alarms.clone()));
        Self { handle, status, presence, is_silent, troubles }
    }

    fn gain(&self) -> String {
        if self.presence.as_ref().is_some_and(|presence| !presence.troubles.obstacle.is_empty()) {
            return "cannot be steered".into();
        }
        let Some(locked) = self.handle.lock_soon() else { return "busy".into() };
        let gain = locked.peek().gain(self.presence.as_ref());
        match gain.saving {
            Ok(saving) if gain.is_steering => show_ratio(saving.fetches.value),
            Ok(saving) => format!("forecast {}", show_ratio(saving.fetches.value)),
            Err(_) => "not known yet".into(),
        }
    }

    fn html(&self) -> String {
        let (id, counters) = (self.handle.id(), &self.status.counters);
        let of_requests =
            |share| if counters.requests > 0 { show_ratio(share) } else { "-".into() };
        let cells = [
            self.presence.as_ref().map_or("no adapter", |presence| presence.adapter.mode()).into(),
            self.presence.as_ref().map_or("-".into(), cache_page::last_heard),
            cache_page::fill(&self.status),
            of_requests(counters.hit_ratio()),
            of_requests(counters.byte_hit_ratio()),
            self.gain(),
            self.troubles.join(", "),
        ];
        // Names hold nothing that HTML or a query would read.
        format!(
            r#"<tr class="{class}"><td><a href="?tenant={0}">{0}</a>/<a href="?tenant={0}&amp;cache={1}">{1}</a></td>{cells}</tr>"#,
            id.tenant,
            id.cache,
            class = if self.troubles.is_empty() { "well" } else { "troubled" },
            cells = cells.iter().map(|cell| element("td", cell)).collect::<String>(),
        )
    }
}
