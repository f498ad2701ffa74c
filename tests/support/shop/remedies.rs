//! Each kind of advice that has lines, made on a real proxy and counted at the origin.

use super::{
    edges::{Balancing, RICH_LOG},
    scenarios::{NO_GRACE, Scenario, scenario},
    visitors::{Traffic::*, visits},
};
use crate::support::{Run, evictd, proxy::Kind::*, site};

/// Each is named for the kind of change that it calls for.
pub const REMEDIES: &[Scenario] = &[
    scenario(Nginx, "ignore_param", Tags, ""),
    scenario(Nginx, "encoding", Encodings, ""),
    scenario(Nginx, "ranges", Ranges, ""),
    scenario(Nginx, "lock", Crowds, ""),
    scenario(Nginx, "revalidate", Pages, ""),
    scenario(Nginx, "inactive", Plain, "inactive=6s"),
    scenario(Nginx, "cache_errors", Errors, ""),
    scenario(Nginx, "min_uses", OneTimers, ""),
    scenario(Nginx, "max_object_size", LargeOneTimers, ""),
    scenario(Varnish, "max_object_size", LargeOneTimers, ""),
    scenario(Nginx, "capacity", Plain, ""),
    scenario(Squid, "ignore_param", Tags, ""),
    scenario(Squid, "ranges", Ranges, ""),
    scenario(Squid, "lock", Crowds, ""),
    scenario(Squid, "proxy_policy", Plain, ""),
    scenario(Squid, "max_object_size", Downloads, "maximum_object_size 100 KB"),
    scenario(Squid, "capacity", Plain, ""),
    scenario(Varnish, "ignore_param", Tags, ""),
    scenario(Varnish, "sort_params", Shuffled, ""),
    scenario(Varnish, "cookies", AnalyticsCookies, ""),
    scenario(Varnish, "vary", Agents, ""),
    scenario(Varnish, "lifetime", News, NO_GRACE),
];

/// The shares of the origin's fetches and bytes that a change saves.
#[derive(Debug)]
pub struct Outcome {
    pub predicted: [f64; 2],
    pub counted: [f64; 2],
}

/// One proxy serves the traffic as it is. A twin is patched from that one's log, and serves the same.
pub fn try_out(scenario: &Scenario, seconds: u32, seed: u64) -> Result<Outcome, String> {
    let before = scenario.run(seconds, seed);
    let mut after = scenario.start();
    let twin = &mut after.edges[0];
    let advice = evictd("advise --config")
        .arg(twin.proxy.folder.path().join("proxy.conf"))
        .arg(before.edges[0].proxy.folder.path().join(RICH_LOG))
        .json();
    let mut changes = advice["changes"].as_array().unwrap().iter();
    let change = changes.find(|change| change["kind"] == scenario.name).ok_or("not offered")?;
    let diff = change["lines"].as_str().filter(|lines| lines.starts_with("--- "));
    site::apply_patch(&mut twin.proxy, diff.ok_or(format!("no patch: {}", change["refusal"]))?);
    twin.wait_for_logs();
    after.visit(&visits(scenario.traffic, seconds, seed), Balancing::RoundRobin);
    let (before, after) = (before.origin.count(), after.origin.count());
    Ok(Outcome {
        predicted: ["fewer_fetches", "fewer_bytes"].map(|name| change[name].as_f64().unwrap()),
        counted: [1.0 - after.fetches / before.fetches, 1.0 - after.bytes / before.bytes],
    })
}
