//! Each feature of a proxy that the model has, with traffic that exercises it.

use super::{
    edges::{Balancing, Edge, Shop},
    origin::Origin,
    visitors::{Traffic, Traffic::*, visits},
};
use crate::support::proxy::{Kind, Kind::*};

pub const STORE_MIB: u64 = 24;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub kind: Kind,
    pub name: &'static str,
    pub traffic: Traffic,
    pub lines: &'static str,
}

pub const fn scenario(
    kind: Kind,
    name: &'static str,
    traffic: Traffic,
    lines: &'static str,
) -> Scenario {
    Scenario { kind, name, traffic, lines }
}

pub const NO_GRACE: &str = "sub vcl_backend_response { set beresp.grace = 0s; }";

pub const SCENARIOS: &[Scenario] = &[
    scenario(Nginx, "plain", Plain, ""),
    scenario(Nginx, "variants", Variants, ""),
    scenario(Nginx, "ranges, fetched whole", Ranges, ""),
    scenario(
        Nginx,
        "ranges, sliced",
        Ranges,
        "location /video/ { slice 192k; proxy_cache_key $uri$slice_range; \
        proxy_set_header Range $slice_range; proxy_cache_valid 206 1d; proxy_pass http://origin; }",
    ),
    scenario(Nginx, "lifetimes", News, ""),
    scenario(Nginx, "revalidation", Pages, "proxy_cache_revalidate on;"),
    scenario(
        Nginx,
        "stale replies",
        News,
        "proxy_cache_use_stale updating; proxy_cache_background_update on;",
    ),
    scenario(Nginx, "`inactive`", Plain, "inactive=6s"),
    scenario(Nginx, "crowds", Crowds, ""),
    scenario(Nginx, "crowds, with a lock", Crowds, "proxy_cache_lock on;"),
    scenario(Nginx, "cached errors", Errors, "proxy_cache_valid 404 301 5s;"),
    scenario(
        Nginx,
        "purges",
        Purges,
        "if ($request_method = PURGE) { rewrite ^ /purge last; } \
        location = /purge { internal; proxy_cache_purge site http://origin$request_uri; }",
    ),
    scenario(Nginx, "`min_uses`", Plain, "proxy_cache_min_uses 2;"),
    scenario(Nginx, "four, round-robin", Plain, ""),
    scenario(Nginx, "four, hashed", Plain, ""),
    scenario(Nginx, "four, round-robin, with a shield", Plain, ""),
    scenario(Nginx, "mixed lifetimes", MixedLifetimes, ""),
    scenario(Squid, "plain", Plain, ""),
    scenario(Squid, "`heap GDSF`", Plain, "cache_replacement_policy heap GDSF"),
    scenario(Squid, "variants", Variants, ""),
    scenario(Squid, "ranges, passed", Ranges, ""),
    scenario(
        Squid,
        "ranges, fetched whole",
        Ranges,
        "range_offset_limit none\nquick_abort_min -1 KB",
    ),
    scenario(Squid, "lifetimes", News, ""),
    scenario(Squid, "revalidation", Pages, ""),
    scenario(Squid, "crowds", Crowds, ""),
    scenario(Squid, "crowds, with a lock", Crowds, "collapsed_forwarding on"),
    scenario(Squid, "cached errors", Errors, "negative_ttl 5 seconds"),
    scenario(Squid, "purges", Purges, "acl purge method PURGE\nhttp_access allow purge localhost"),
    scenario(Squid, "size limit", Downloads, "maximum_object_size 300 KB"),
    scenario(Squid, "mixed lifetimes", MixedLifetimes, ""),
    scenario(Varnish, "plain", Plain, ""),
    scenario(Varnish, "variants", Variants, ""),
    scenario(Varnish, "ranges, fetched whole", Ranges, ""),
    scenario(Varnish, "lifetimes", News, NO_GRACE),
    scenario(
        Varnish,
        "revalidation",
        Pages,
        "sub vcl_backend_response { set beresp.grace = 0s; set beresp.keep = 1m; }",
    ),
    scenario(Varnish, "stale replies", News, ""),
    scenario(Varnish, "crowds, with a lock", Crowds, ""),
    scenario(Varnish, "cached errors", Errors, ""),
    scenario(
        Varnish,
        "purges",
        Purges,
        "sub vcl_recv { if (req.method == \"PURGE\") { return (purge); } }",
    ),
    scenario(Varnish, "mixed lifetimes", MixedLifetimes, ""),
];

/// By what shares the model's fetches and bytes exceed the origin's own count.
#[derive(Debug, Clone, Copy)]
pub struct Mismatch {
    pub fetches: f64,
    pub bytes: f64,
    /// The share of the fetches that it cannot explain. Those that it can rule out eviction for are in its count.
    pub unexplained: f64,
}

impl Scenario {
    pub fn named(kind: Kind, name: &str) -> Self {
        *SCENARIOS.iter().find(|own| own.kind == kind && own.name == name).unwrap()
    }

    pub fn start(&self) -> Shop {
        let origin = Origin::start();
        let edge = |mib, port| Edge::start(self.kind, mib, self.lines, port, false);
        let shield = self
            .name
            .contains("shield")
            .then(|| Edge::start(self.kind, STORE_MIB, "", origin.port, true));
        let upstream = shield.as_ref().map_or(origin.port, |shield| shield.proxy.port);
        let members = if self.name.starts_with("four") { 4 } else { 1 };
        let edges = (0..members).map(|_| edge(STORE_MIB / members, upstream)).collect();
        Shop { origin, edges, shield }
    }

    pub fn run(&self, seconds: u32, seed: u64) -> Shop {
        let shop = self.start();
        let balancing =
            if self.name.contains("hashed") { Balancing::Hash } else { Balancing::RoundRobin };
        shop.visit(&visits(self.traffic, seconds, seed), balancing);
        shop
    }
}

impl Shop {
    pub fn mismatch(&self, log: &str) -> Mismatch {
        let advice = self.analyse("advise", log);
        let (mut fetches, mut bytes) = (&advice["simulated_fetches"], &advice["simulated_bytes"]);
        let rows;
        if self.shield.is_some() {
            rows = self.analyse(
                &format!("simulate --policy lru --parent lru --parent-capacity {STORE_MIB}MiB"),
                log,
            );
            (fetches, bytes) = (&rows[0]["origin_fetches"], &rows[0]["origin_bytes"]);
        }
        let number = |value: &serde_json::Value| value.as_f64().unwrap();
        let causes = advice["causes"].as_array().unwrap();
        let unexplained = causes.iter().find(|own| own["cause"] == "unexplained");
        let count = self.origin.count();
        Mismatch {
            fetches: number(fetches) / count.fetches - 1.0,
            bytes: number(bytes) / count.bytes - 1.0,
            unexplained: unexplained
                .map_or(0.0, |own| number(&own["fetches"]) / number(&advice["origin_fetches"])),
        }
    }
}
