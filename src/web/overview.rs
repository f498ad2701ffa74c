//! The page of all caches, or of one tenant's.

use maud::{Markup, html};

use super::{Address, Paths, cache_page, fleet_page, rows, traffic::Traffic};
use crate::{
    base::{show_bytes, show_count},
    tenants::Tenants,
};

const CACHES_PER_PAGE: usize = 100;

pub fn body(
    tenants: &Tenants,
    address: Address,
    paths: Paths,
    now_ms: u64,
) -> Result<Markup, String> {
    let rows = rows::sorted(tenants.list(address.tenant, None, usize::MAX), now_ms);
    let pages = rows.len().div_ceil(CACHES_PER_PAGE).max(1);
    let number = address.page.map_or(Some(1), |text| text.parse().ok());
    let number = number.filter(|number| (1..=pages).contains(number));
    let number =
        number.ok_or_else(|| format!("there is no such page; the last is number {pages}"))?;
    let shown = rows.chunks(CACHES_PER_PAGE).nth(number - 1).unwrap_or_default();
    // Several caches may be of unrelated sites, so their paths are on their own pages.
    let traffic =
        (number == 1 && rows.len() > 1).then(|| Traffic::of(&rows, address, Paths::Hidden, now_ms));
    Ok(html! {
        @match &rows[..] {
            [] => p { "No caches yet. Start one with " code { "evictd run" } ", an adapter, or " code { "evictd cache put" } "." },
            [only] => (cache_page::body(&only.handle, address, paths, now_ms)),
            _ => {
                @if let Some(traffic) = &traffic { (traffic.lead()) (rows::troubles(&rows)) (fleet_page::list(&rows)) }
                h2 { (show_count(rows.len() as u64)) " caches" }
                @if pages > 1 { (links(address, number, pages)) }
                (rows::table(shown))
                @if let Some(traffic) = &traffic { (traffic.sections()) }
            }
        }
        p.note {
            "Tracked memory is " (show_bytes(tenants.memory_bytes())) " of " (show_bytes(tenants.quotas().max_memory_bytes)) "."
        }
    })
}

fn links(address: Address, number: usize, pages: usize) -> Markup {
    let link = |to: usize, text: &str| {
        html! {
            @if to != number && (1..=pages).contains(&to) {
                a href=(Address { page: Some(&to.to_string()), ..address }.link()) { (text) }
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
