//! Files that earlier releases wrote. They must never be written again: add a folder beside them.
//!
//! Each folder holds a data directory with a cache of every policy, and what `cache list` said of it.
//! `v1` also has a model of every kind.

use std::{fs, process::Command};

use evictd::proto::*;

use crate::{
    about,
    support::{Run, repository, service::*},
    workload,
};

const FIXTURE_REQUESTS: u64 = 400;

fn opens_whole(version: &str) -> (Service, tempfile::TempDir) {
    let (fixtures, folder) =
        (repository("tests/fixtures").join(version), tempfile::tempdir().unwrap());
    Command::new("tar")
        .arg("-xzf")
        .arg(fixtures.join("data-dir.tar.gz"))
        .arg("-C")
        .arg(folder.path())
        .succeeds();
    let service = Service::start(&format!("--data-dir {}", folder.path().display()));
    assert!(!service.process.log().contains("damaged"));
    let expected: serde_json::Value =
        serde_json::from_slice(&fs::read(fixtures.join("caches.json")).unwrap()).unwrap();
    let listed = service.cli("cache list").json();
    for (listed, expected) in listed.as_array().unwrap().iter().zip(expected.as_array().unwrap()) {
        assert!(
            expected.as_object().unwrap().iter().all(|(key, value)| listed[key] == *value),
            "{listed}"
        );
        let cache = service.cache(listed["cache"].as_str().unwrap());
        assert_eq!(cache.stats().requests, FIXTURE_REQUESTS);
        // A dry run spares what a floor protects.
        let held = match &cache.stats().groups[..] {
            [] => cache.residents().unwrap().len() as u64,
            groups => groups.iter().map(|group| group.objects).sum(),
        };
        assert_eq!(held, listed["objects"]);
        cache.record_all(&workload(1000));
    }
    assert_eq!(listed.as_array().unwrap().len(), expected.as_array().unwrap().len());
    (service, folder)
}

#[test]
fn files_of_format_version_1_open_whole() {
    let ((service, _folder), fixtures) = (opens_whole("v1"), repository("tests/fixtures/v1"));
    // It was stored before `balanced` became the default.
    let learned = service.cache("learned").info().unwrap().config.unwrap();
    assert_eq!(learned.objective(), Objective::Hits);
    for classifier in ["nb", "c45", "svm", "logistic", "mlp"] {
        let cache =
            service.create(classifier, config(&format!("nb-size:classifier={classifier}"), 1));
        let model = fs::read(fixtures.join(classifier).with_extension("model")).unwrap().into();
        call(cache.admin().put_model(about!(cache, PutModelRequest { model }))).unwrap();
    }
}

#[test]
fn files_of_format_version_2_open_whole() {
    let (service, _folder) = opens_whole("v2");
    let cache = service.cache("learned");
    let config = cache.info().unwrap().config.unwrap();
    assert_eq!(
        (config.objective(), config.groups.len(), config.gigabyte_cost),
        (Objective::Balanced, 2, 0.05)
    );
    assert_eq!(
        cache.stats().groups.iter().map(|group| group.requests).sum::<u64>(),
        FIXTURE_REQUESTS + 1000
    );
}

#[test]
fn files_of_format_version_3_open_whole() {
    let (service, _folder) = opens_whole("v3");
    let info = service.cache("learned").info().unwrap();
    assert_eq!((info.pending_evictions, info.config.unwrap().headroom_bytes), (1, 1000));
    assert_eq!(info.client.unwrap().name, "edge-1 /var/cache/nginx/site");
    // A newcomer knows the fixture's keys from the fleet's file alone.
    let newcomer = service.create("new", CacheConfig { fleet: "edge".into(), ..config("", 1) });
    let explain = about!(newcomer, ExplainRequest { key: "http://a.example/0".into() });
    assert!(call(newcomer.decisions().explain(explain)).unwrap().requests > 20);
}

#[test]
fn files_of_format_version_4_open_whole() {
    let (service, _folder) = opens_whole("v4");
    let objective = |name| service.cache(name).info().unwrap().config.unwrap().objective();
    assert_eq!(["learned", "gdsf"].map(objective), [Objective::Balanced, Objective::Hits]);
}

#[test]
fn snapshots_of_format_version_5_open_whole() {
    let (service, _folder) = opens_whole("v5");
    let misses = service.metric("evictd_misses_total", "cache=\"lru\"").unwrap() as u64;
    let stats = service.cache("lru").stats();
    assert_eq!(misses, stats.requests - stats.hits);
}
