//! Caches that share what they know, through the API, the command line and a restart.

use std::fs;

use evictd::proto::*;
use tonic::Code;

use crate::{
    about, refused,
    support::{Run, equal, eventually, evictd, http, service::*},
    workload,
};

const CAPACITY: u64 = 4 << 20;

fn in_fleet(fleet: &str) -> CacheConfig {
    CacheConfig { fleet: fleet.into(), ..unshadowed("learned", CAPACITY) }
}

/// Three members of `edge`, which have taken turns at a workload.
fn busy_fleet(service: &Service) -> [Cache; 3] {
    let members = ["a", "b", "c"].map(|name| service.create(name, in_fleet("edge")));
    for (batch, member) in workload(30_000).chunks(20).zip(members.iter().cycle()) {
        member.record(batch.to_vec()).unwrap();
    }
    members
}

fn known_requests(cache: &Cache, key: &str) -> u64 {
    let key = key.to_owned().into();
    call(cache.decisions().explain(about!(cache, ExplainRequest { key }))).unwrap().requests
}

fn hottest(service: &Service, arguments: &str) -> Vec<String> {
    service.cli(&format!("cache hottest {arguments}")).succeeds().lines().map(Into::into).collect()
}

#[test]
fn members_share_history_but_no_counts_and_nothing_crosses_fleets_or_tenants() {
    let service = Service::start("");
    let [a, b] = ["a", "b"].map(|name| service.create(name, in_fleet("edge")));
    let (other_fleet, other_tenant) =
        (service.create("c", in_fleet("core")), Cache::new(&service.client, "else", "b"));
    other_tenant.put(in_fleet("edge")).unwrap();

    a.record([access("key", 1), access("key", 1), access("key", 1)]).unwrap();

    assert_eq!(
        [&b, &other_fleet, &other_tenant].map(|cache| known_requests(cache, "key")),
        [3, 0, 0]
    );
    assert_eq!((b.stats().requests, b.info().unwrap().objects), (0, 0));
    service.cli("cache put --cache b --fleet=").succeeds();
    service.cli("cache put --cache c --fleet edge").succeeds();
    assert_eq!([&b, &other_fleet].map(|cache| known_requests(cache, "key")), [0, 3]);
    refused(b.put(in_fleet("../edge")), Code::InvalidArgument, "config.fleet");
}

#[test]
fn a_newcomer_has_the_fleet_s_knowledge_after_its_members_were_dropped_and_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let data = format!("--data-dir {}", folder.path().display());
    let mut service = Service::start(&data);
    let members = busy_fleet(&service);
    let key = hottest(&service, "--fleet edge --count 1").remove(0);
    let requests = workload(30_000).iter().filter(|event| event.key == key).count() as u64;
    assert_eq!(known_requests(&members[0], &key), requests);
    assert!(service.process.terminate().success());

    let mut service = Service::start(&format!("{data} --drop-idle-after 2s"));
    let shares = |cache: &str| {
        service.metric("evictd_fleet_member_shares_demand", &format!("cache=\"{cache}\""))
    };
    assert_eq!(shares("a"), Some(1.0));
    eventually(|| equal("caches", service.cli("cache list").json(), serde_json::json!([])));
    assert!(service.process.terminate().success());

    let service = Service::start(&data);
    let newcomer = service.create("new", in_fleet("edge"));
    assert_eq!(known_requests(&newcomer, &key), requests);
    assert_eq!(service.metric("evictd_fleet_member_shares_demand", ""), Some(1.0));
    let [of_tenant, of_cache, of_fleet] = ["tenant_", "", "fleet_"]
        .map(|whose| service.metric(&format!("evictd_{whose}tracked_memory_bytes"), "").unwrap());
    assert!(
        of_fleet > 1e6 && of_tenant == of_cache + of_fleet,
        "{of_tenant} {of_cache} {of_fleet}"
    );
}

#[test]
fn a_damaged_fleet_file_costs_the_members_only_what_they_shared() {
    let folder = tempfile::tempdir().unwrap();
    let data = format!("--data-dir {}", folder.path().display());
    let mut service = Service::start(&data);
    let residents = busy_fleet(&service)[0].residents().unwrap();
    assert!(service.process.terminate().success());
    fs::write(folder.path().join(format!("caches/{TENANT}/edge.fleet")), "EVICTDFL").unwrap();

    let service = Service::start(&data);
    assert!(service.process.log().contains("edge.fleet is damaged"));
    assert_eq!(service.cache("a").residents().unwrap(), residents);
    assert!(busy_fleet(&service).iter().all(|member| member.stats().requests == 20_000));
}

#[test]
fn hottest_lists_the_best_of_each_member_once_and_within_its_limits() {
    let service = Service::start("");
    let lru = CacheConfig { fleet: "edge".into(), ..unshadowed("lru", CAPACITY) };
    let record = |name, keys: &[(&str, u64)]| {
        service
            .create(name, lru.clone())
            .record(keys.iter().map(|&(key, size)| access(key, size)))
            .unwrap()
    };
    record("a", &[("h/cold", 10), ("h/huge", 900), ("h/both", 10), ("h/a", 10)]);
    record("b", &[("h/both", 10), ("h/b", 10)]);

    assert_eq!(hottest(&service, "--cache a"), ["h/a", "h/both", "h/huge", "h/cold"]);
    assert_eq!(hottest(&service, "--fleet edge --count 3"), ["h/a", "h/b", "h/both"]);
    assert_eq!(hottest(&service, "--fleet edge --bytes 45"), ["h/a", "h/b", "h/both", "h/cold"]);
    assert_eq!(hottest(&service, "--cache b --count 1 --base http://new:81"), ["http://new:81/b"]);
    assert!(service.cli("cache hottest --fleet none").fails().contains("no cache is in the fleet"));
}

#[test]
fn hottest_gives_more_keys_than_one_response_holds() {
    let service = Service::start("");
    let events: Vec<_> = (0..6000).map(|n| access(format!("{n:01000}"), 1)).collect();
    service.create("c", unshadowed("lru", CAPACITY)).record_all(&events);
    let listed = hottest(&service, "--cache c --count 0");
    assert!(listed.iter().eq(events.iter().rev().map(|event| &event.key)));
}

#[test]
fn observed_and_steered_members_stand_side_by_side() {
    let service = Service::start("");
    // Of 2,000 requests each, one misses 1,000 and the other 600.
    for (name, eviction, misses) in
        [("watched", Eviction::OnRequest, 1000), ("steered", Eviction::Inline, 600)]
    {
        let outcome = |n| if n < misses { Outcome::Miss } else { Outcome::Hit };
        let events =
            (0..2000).map(|n| Event { outcome: outcome(n).into(), ..access(format!("{n}"), 10) });
        service
            .create(name, CacheConfig { eviction: eviction.into(), ..in_fleet("edge") })
            .record(events)
            .unwrap();
    }

    let stats = service.cli("cache stats --fleet edge").json();
    assert_eq!((&stats["requests"], &stats["hit_ratio"]), (&4000.into(), &0.6.into()));
    assert!((stats["fewer_fetches"].as_f64().unwrap() - 0.4).abs() < 1e-9, "{stats}");
    assert_eq!(stats["members"][1]["mode"], "observing");
    let page = http::get(service.metrics_port, "/?tenant=shop&fleet=edge").unwrap().1;
    let parts = ["Steered against observed", "70.0%", "40.0% fewer fetches"];
    assert!(parts.iter().all(|part| page.contains(part)), "{page}");

    service.cli("cache put --cache steered --capacity 8MiB").succeeds();
    assert!(service.cli("cache stats --fleet edge").json()["fewer_fetches"].is_null());
}

#[test]
fn simulate_spreads_a_log_over_members_that_each_have_the_capacity() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log.csv");
    let lines: String = (0..4000).map(|n| format!("{n},key{},100\n", n % 10)).collect();
    fs::write(&log, format!("time,key,size\n{lines}")).unwrap();
    let command = |flags| evictd(&format!("simulate {} --capacity 1000 {flags}", log.display()));
    let misses =
        |flags| (4000.0 * (1.0 - command(flags).json()[0]["hit_ratio"].as_f64().unwrap())).round();

    assert_eq!(misses("--policy learned --members 4"), 40.0);
    assert_eq!(misses("--policy lru --members 4 --balancer hash --no-sharing"), 10.0);
    assert!(command("--policy belady --members 4").fails().contains("--members"));
    assert!(command("--no-sharing").fails().contains("--members"));
}

#[test]
fn only_a_member_whose_adapter_has_gone_is_dropped_for_its_silence() {
    let service = Service::start("--drop-silent-members-after 1s");
    let caches = [("gone", "edge"), ("no-adapter", "edge"), ("no-fleet", "")]
        .map(|(name, fleet)| service.create(name, in_fleet(fleet)));
    for cache in [&caches[0], &caches[2]] {
        crate::adapters::check_in(cache, "a", Vec::new()).unwrap();
        let batch = about!(cache, RecordStreamRequest { writer_id: "a".into() });
        let mut answers = call(cache.decisions().record_stream(tokio_stream::once(batch))).unwrap();
        while RUNTIME.block_on(answers.message()).unwrap().is_some() {}
    }
    eventually(|| {
        equal("left", caches.each_ref().map(|own| own.info().is_ok()), [false, true, true])
    });
}
