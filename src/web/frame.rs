//! Picks the page at `/` that an address asks for, and frames it.

use maud::{Markup, html};

use super::{Address, Paths, cache_page, fleet_page, overview, page};
use crate::{
    base::show_time,
    tenants::{Error, FleetId, Tenants},
};

const REFRESH_S: u32 = 10;

/// The error is a page too, which says what is not there.
pub fn render(
    tenants: &Tenants,
    address: Address,
    paths: Paths,
    now_ms: u64,
) -> Result<String, String> {
    let title = match (address.tenant, address.cache.or(address.fleet)) {
        (Some(tenant), Some(name)) => format!("{tenant}/{name}"),
        _ => "evictd".into(),
    };
    let frame = |body: Markup| {
        let body = html! {
            header {
                h1 { a href="?" { "evictd" } (heading(address)) }
                p.note { "As of " time { (show_time(now_ms)) } ". It refreshes every " (REFRESH_S) " seconds." }
            }
            (body)
        };
        page::refreshing(&title, REFRESH_S, body)
    };
    body(tenants, address, paths, now_ms).map(frame).map_err(|problem| {
        frame(
            html! { p.warning { (page::sentence(&problem)) " " a href="?" { "See all caches." } } },
        )
    })
}

fn heading(address: Address) -> Markup {
    html! {
        @if let Some(tenant) = address.tenant {
            ": " @if address.fleet.is_some() { "the fleet " }
            a href=(Address::of_tenant(tenant).link()) { (tenant) }
            @if let Some(name) = address.cache.or(address.fleet) { "/" (name) }
        }
    }
}

fn body(tenants: &Tenants, address: Address, paths: Paths, now_ms: u64) -> Result<Markup, String> {
    match (address.tenant, address.cache, address.fleet) {
        (_, None, None) => overview::body(tenants, address, paths, now_ms),
        (Some(tenant), Some(cache), _) => {
            let handle = tenants
                .get(tenant, cache)
                .map_err(|_| format!("there is no cache {tenant}/{cache}"))?;
            Ok(cache_page::body(&handle, address, paths, now_ms))
        }
        (Some(tenant), None, Some(fleet)) => {
            let found = FleetId::new(tenant, fleet)
                .map_err(Error::from)
                .and_then(|id| tenants.members(&id));
            let members = found.map_err(|_| format!("there is no fleet {tenant}/{fleet}"))?;
            Ok(fleet_page::body(tenants, &members, address, paths, now_ms))
        }
        (None, ..) => Err("the address names no tenant".into()),
    }
}
