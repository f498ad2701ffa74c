//! nginx's configuration, as the parameters of a cache.

use std::sync::Arc;

use anyhow::ensure;
use foldhash::HashMap;

use super::{
    conf::{Block, Conf},
    keys::{Key, Maps},
    locations::{self, Location, server_of},
    routes::{self, Server},
    syntax,
    zone::{self, Zone},
};
use crate::{
    proxy::setup::{Lock, Ranges, Routes, Rule, Setup},
    trace::ProxyKind,
};

const BLOCK_BYTES: u64 = 4096;
/// A file's own header, its key, and a usual reply's headers.
const OVERHEAD_BYTES: u64 = 700;
/// The cache manager sleeps this long, unless an object of any zone is about to become inactive.
const MANAGER_SLEEP_MS: u64 = 10_000;

struct NginxRoutes {
    servers: Vec<Server>,
    maps: Maps,
    /// The rule's place and the key, for each location that caches.
    by_block: HashMap<Block, (u16, Key)>,
}

impl Routes for NginxRoutes {
    fn route(&self, url: &[u8], key: &mut Vec<u8>) -> u16 {
        let location = self.by_block.get(&routes::block_for(&self.servers, url));
        let start = key.len();
        if location.and_then(|(_, own)| own.write(url, &self.maps, key)).is_none() {
            key.truncate(start);
            key.extend(url);
        }
        location.map_or(0, |&(rule, _)| rule)
    }
}

fn rule(location: &Location) -> Rule {
    let is_on = |name| location.value(name) == Some("on");
    let slice_bytes = location.conf.value_in(location.block, "slice").and_then(syntax::bytes);
    let ranges = match slice_bytes {
        Some(bytes @ 1..) => Some(Ranges::Sliced(bytes)),
        _ if location.value("cache_max_range_offset").is_some() => None,
        _ => Some(Ranges::Whole),
    };
    let updates_in_background = is_on("cache_background_update");
    let serves_stale = location.lists("cache_use_stale", "updating");
    Rule {
        ranges,
        lock: match is_on("cache_lock") {
            true if serves_stale => Lock::All,
            true => Lock::NewObjects,
            false => Lock::None,
        },
        revalidates: is_on("cache_revalidate"),
        grace_ms: if serves_stale && updates_in_background { Rule::ENDLESS_MS } else { 0 },
        takes_grace_from_reply: updates_in_background,
        obeys_vary: !location.lists("ignore_headers", "Vary"),
        max_object_bytes: u64::MAX,
    }
}

pub fn setup(conf: &Conf) -> anyhow::Result<Setup> {
    let locations = locations::logged(conf);
    let mut setup = Setup {
        is_configured: true,
        block_bytes: BLOCK_BYTES,
        overhead_bytes: OVERHEAD_BYTES,
        ..Setup::stock(Some(ProxyKind::Nginx))
    };
    let mut zones = zone::defined_in(conf);
    let idle_ms = zones.iter().map(|zone| zone.inactive_s.saturating_mul(1000));
    setup.sweep_ms = idle_ms.fold(MANAGER_SLEEP_MS, u64::min);
    ensure!(
        !zones.is_empty() || !locations.is_empty(),
        "it has no proxy_cache_path, and no location with proxy_cache; name the file that includes them"
    );
    if !locations.is_empty() {
        zones.retain(|zone| locations.iter().any(|location| location.may_use(zone)));
    }
    add_zones(&mut setup, &zones);
    setup.is_steered = zones.iter().any(|zone| zone.purge_address.is_some() || zone.is_backstop);

    let mut routes =
        NginxRoutes { servers: Vec::new(), maps: Maps::read(conf), by_block: HashMap::default() };
    for location in &locations {
        let rule = rule(location);
        if !setup.rules.contains(&rule) && setup.rules.len() < u16::MAX.into() {
            setup.rules.push(rule.clone());
        }
        let place = setup.rules.iter().position(|own| *own == rule).unwrap_or(0);
        let key = Key::read(conf, location.block, location.key());
        routes.by_block.insert(location.block, (place as u16, key));
        let server = server_of(conf, location.block);
        if routes.servers.last().is_none_or(|last| last.block != server) {
            routes.servers.push(Server::read(conf, server));
        }
        let min_uses = location.value("cache_min_uses").and_then(|uses| uses.parse().ok());
        setup.min_uses = setup.min_uses.max(min_uses.unwrap_or(1));
        if location.value("buffering") == Some("off") {
            setup.caveats.push(format!(
                "Nothing is stored in {}, since its buffering is off.",
                location.name()
            ));
        }
        setup.stores_cookies |= location.lists("ignore_headers", "Set-Cookie");
    }
    Ok(Setup { routes: Some(Arc::new(routes)), ..setup })
}

fn add_zones(setup: &mut Setup, zones: &[Zone]) {
    if zones.is_empty() {
        return;
    }
    let add_size = |sum: u64, zone: &Zone| Some(sum.saturating_add(zone.capacity_bytes()?));
    setup.capacity_bytes = zones.iter().try_fold(0, add_size).filter(|&bytes| bytes > 0);
    let keys = |zone: &Zone| (zone.keys_bytes >> 10).saturating_mul(Zone::KEYS_PER_MIB) >> 10;
    // nginx keeps an eighth of its keys free.
    setup.max_objects = zones.iter().map(keys).fold(0, u64::saturating_add) / 8 * 7;
    setup.inactive_ms = zones.iter().map(|zone| zone.inactive_s.saturating_mul(1000)).max();
    if zones.len() > 1 {
        setup.caveats.push(format!("Its {} zones are simulated as one store.", zones.len()));
    }
}
