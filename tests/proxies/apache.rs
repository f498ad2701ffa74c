//! Apache's `mod_cache_disk`.

use std::{collections::BTreeSet, time::Duration};

use crate::{
    path,
    support::{
        Run,
        apache::Apache,
        equal, eventually, evictd,
        folder::{disk_bytes, walk},
        service::{Service, TENANT},
    },
};

const BUDGET: u64 = 4 << 20;
/// Few directories, so that a small store is not made of them.
const FLAT: &str = "CacheDirLevels 1";

fn files(apache: &Apache, ending: &str) -> BTreeSet<String> {
    let paths = walk(&apache.store()).into_iter().map(|(path, _)| path.display().to_string());
    paths.filter_map(|path| Some(path.strip_suffix(ending)?.into())).collect()
}

fn send(apache: &Apache, requests: std::ops::Range<u64>) {
    let mut client = apache.client();
    for n in requests {
        client(&String::from_utf8(path(n)).unwrap().replace("private", "object"), "");
    }
}

#[track_caller]
fn fits(apache: &Apache) {
    eventually(|| {
        let bytes = disk_bytes(&apache.store());
        equal(
            &format!("{bytes} bytes fit"),
            (BUDGET * 9 / 10..=BUDGET * 101 / 100).contains(&bytes),
            true,
        )
    });
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_warm_store_is_held_to_its_budget_and_counted_as_the_origin_counts() {
    let apache = Apache::start(FLAT);
    send(&apache, 0..1000);
    let warming_fetches = apache.origin.fetches();
    let service = Service::start("");
    let _adapter = apache.adapter(&service, &format!("--capacity {BUDGET}"));
    fits(&apache);
    // One client, since two fetches of one URL at once leave one file.
    send(&apache, 1000..3000);
    fits(&apache);
    assert_eq!(files(&apache, ".header"), files(&apache, ".data"));
    // An open goes unseen in a directory that is a moment old.
    let fetches = apache.origin.fetches() - warming_fetches;
    eventually(|| {
        let stats = service.cache("default").stats();
        let misses = stats.requests - stats.hits;
        let is_close = stats.requests.abs_diff(2000) <= 10 && misses.abs_diff(fetches) <= 10;
        equal(
            &format!("{} requests and {misses} misses for {fetches}", stats.requests),
            is_close,
            true,
        )
    });
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_url_goes_with_its_variants_and_its_folders() {
    let apache = Apache::start("");
    let mut client = apache.client();
    client("/900/vary-old", "Accept-Language: de\r\n");
    let service = Service::start("");
    let _adapter = apache.adapter(&service, "--capacity 1GiB");
    let cache = service.cache("default");
    for (round, language) in (0..).zip(["de", "fr", "it", "fr"]) {
        // An open in a new directory is not seen until that is watched.
        eventually(|| equal("requests", cache.stats().requests, 2 * round));
        client("/900/vary-old", &format!("Accept-Language: {language}\r\n"));
        client("/900/vary-new?a=1", &format!("Accept-Language: {language}\r\n"));
    }
    client("/900/plain", "");
    eventually(|| {
        let keys: Vec<_> = cache.residents()?.into_keys().collect();
        let expected = ["plain", "vary-new?a=1", "vary-old"]
            .map(|name| format!("http://site.test/900/{name}"));
        equal("keys", keys, expected.map(Into::into).into())?;
        equal("requests and hits", [cache.stats().requests, cache.stats().hits], [9, 3])
    });
    service.cli("cache evict --prefix http://site.test/900/vary").succeeds();
    assert_eq!(files(&apache, ".header").len(), 1);
    eventually(|| equal("two folders and two files", walk(&apache.store()).len(), 4));
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn an_expired_reply_is_a_miss_and_a_revalidated_one_a_hit() {
    let apache = Apache::start("");
    let service = Service::start("");
    let _adapter = apache.adapter(&service, "--capacity 1GiB");
    let mut client = apache.client();
    for pause_ms in [3200, 0] {
        client("/900/brief", "");
        client("/900/brief-changing", "");
        std::thread::sleep(Duration::from_millis(pause_ms));
    }
    eventually(|| {
        let misses = service.cli("cache misses").json();
        let causes = misses["causes"].as_array().unwrap().iter();
        let causes: BTreeSet<_> =
            causes.map(|own| format!("{} {}", own["cause"], own["fetches"])).collect();
        let stats = service.cache("default").stats();
        equal("requests and hits", [stats.requests, stats.hits], [4, 1])?;
        equal(&format!("{causes:?}"), causes.contains("\"expired\" 1"), true)
    });
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn run_steers_it_and_advise_raises_its_size_limit() {
    let apache = Apache::start(FLAT);
    let config = apache.config();
    let mut run = evictd(&format!(
        "run --steer --capacity {BUDGET} --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0"
    ));
    run.arg("--config").arg(&config).arg("--data-dir").arg(apache.folder.path().join("state"));
    let mut service = Service::run(run.env("EVICTD_TENANT", TENANT));
    service.process.wait_for("synced");
    send(&apache, 0..1500);
    fits(&apache);

    let mut client = apache.client();
    (0..100).for_each(|n| client(&format!("/1500000/film{}", n % 2), ""));
    let patch = apache.folder.path().join("advice.patch");
    let advice =
        evictd("advise --capacity 1GiB --config").arg(config).arg("--patch").arg(&patch).json();
    assert!(std::fs::read_to_string(patch).unwrap().contains("+CacheMaxFileSize "), "{advice:#}");
}
