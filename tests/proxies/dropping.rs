//! `evictd cache evict` of a site or a section, as the proxy's clients see it.

use super::*;

const LANGUAGES: [&str; 3] = ["en", "fr", "de"];

/// Requests eight objects of a section, one of them in three variants. Returns how many were fetched.
fn fetches(proxy: &Proxy, section: &str) -> u64 {
    let before = proxy.origin.fetches();
    (0..7).for_each(|n| get(proxy, &format!("/9000/{section}/{n}"), ""));
    for language in LANGUAGES {
        get(proxy, &format!("/9000/{section}/vary"), &format!("Accept-Language: {language}\r\n"));
    }
    proxy.origin.fetches() - before
}

/// The section's URL as a person would type it.
fn url(proxy: &Proxy, section: &str) -> String {
    let key = String::from_utf8(proxy.key(format!("/9000/{section}/").as_bytes())).unwrap();
    format!("http://{}", key.trim_start_matches("http://"))
}

/// Whether the command succeeded, and its last word.
pub fn evict(service: &Service, arguments: &str) -> (bool, String) {
    let output = service.cli(&format!("cache evict --cache proxy {arguments}")).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&output.stderr).into())
}

fn a_section_is_dropped_whole(proxy: &Proxy) {
    let service = Service::start("");
    let _adapter =
        proxy.adapter(&service, &format!("--group shop:prefix={},min=1MiB", url(proxy, "shop")));
    assert_eq!(["shop", "blog"].map(|section| fetches(proxy, section)), [10, 10]);
    for target in [format!("--key-prefix {}", url(proxy, "shop")), "--group shop".into()] {
        eventually(|| equal("objects", service.cache("proxy").info().unwrap().objects, 16));
        // A store waits a moment for its request, and a variant does not change the count.
        std::thread::sleep(Duration::from_millis(500));
        let (dry_run, (is_done, said)) =
            (evict(&service, &format!("{target} --dry-run")).1, evict(&service, &target));
        assert!(is_done && said.contains("in 8 objects"), "{said}");
        assert_eq!(dry_run.split("free ").last(), said.split("freed ").last());
        assert_eq!(["shop", "blog"].map(|section| fetches(proxy, section)), [10, 0]);
    }
    let (is_done, said) = evict(&service, "--key-prefix http://elsewhere.test/");
    assert!(is_done && said.contains("nothing matches"), "{said}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn every_variant_goes_on_each_proxy_and_a_dry_run_says_the_same() {
    for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
        a_section_is_dropped_whole(&Proxy::start(kind, BUDGET, |config| config));
    }
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_stops_serving_the_files_that_it_keeps_open() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config + "open_file_cache max=100;");
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "");
    assert_eq!([fetches(&proxy, "shop"), fetches(&proxy, "shop")], [10, 0]);
    assert!(evict(&service, "--key-prefix site.test/").0);
    assert_eq!(fetches(&proxy, "shop"), 10);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish_stops_serving_what_its_log_has_forgotten() {
    let small_log =
        |config: String| config.replace("-p vsl_reclen", "-p vsl_space=1m -p vsl_reclen");
    let proxy = Proxy::start(Kind::Varnish, BUDGET, small_log);
    assert_eq!(["shop", "blog", "wiki"].map(|section| fetches(&proxy, section)), [10; 3]);
    let mut client = proxy.client();
    (0..3000).for_each(|_| _ = client(b"/1/filler", "").unwrap());
    let service = Service::start("");
    let adapter = proxy.adapter(&service, &format!("--group wiki:prefix={}", url(&proxy, "wiki")));
    assert_eq!(adapter.metric("objects", ""), 1.0);
    assert!(evict(&service, &format!("--key-prefix {}", url(&proxy, "shop"))).0);
    assert!(evict(&service, "--group wiki").0);
    assert_eq!(["shop", "blog", "wiki"].map(|section| fetches(&proxy, section)), [10, 0, 10]);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn an_eviction_outlives_the_adapter_and_the_service() {
    let proxy = Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let folder = tempfile::tempdir().unwrap();
    let start = || Service::start(&format!("--data-dir {}", folder.path().display()));
    let mut service = start();
    let mut adapter = proxy.adapter(&service, "");
    assert_eq!(["shop", "blog"].map(|section| fetches(&proxy, section)), [10, 10]);
    adapter.process.kill();

    let (is_done, said) = evict(&service, "--key-prefix site.test/9000/shop/ --wait 1s");
    assert!(!is_done && said.contains("pending"), "{said}");
    service.process.kill();
    service = start();
    let _adapter = proxy.adapter(&service, "");

    eventually(|| equal("pending", service.cache("proxy").info().unwrap().pending_evictions, 0));
    assert_eq!(["shop", "blog"].map(|section| fetches(&proxy, section)), [10, 0]);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_section_is_dropped_from_a_whole_fleet_and_a_member_that_cannot_confirm_is_named() {
    let start = |_| Proxy::start(Kind::Nginx, BUDGET, |config| config);
    let proxies = [0, 1].map(start);
    let service = Service::start("");
    let mut adapters = Vec::new();
    for (number, proxy) in proxies.iter().enumerate() {
        let name = format!("edge{number}");
        let flags = format!("--metrics-listen 127.0.0.1:0 --cache {name} --fleet edge");
        adapters.push(Adapter::start(&mut proxy.adapt(&service, &flags)));
        assert_eq!(fetches(proxy, "shop"), 10);
        eventually(|| {
            equal("objects", service.cache(&name).info().map_or(0, |info| info.objects), 8)
        });
    }
    let command = format!("cache evict --fleet edge --key-prefix {}", url(&proxies[0], "shop"));

    let members = service.cli(&command).json();
    assert!(
        members
            .as_array()
            .unwrap()
            .iter()
            .all(|own| own["confirmed"] == true && own["objects"] == 8)
    );
    assert!(proxies.iter().all(|proxy| fetches(proxy, "shop") == 10));

    adapters.pop();
    let output = service.cli(&format!("{command} --wait 3s --output json")).output().unwrap();
    let members: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success() && members[0]["confirmed"] == true, "{members}");
    assert!(members[1]["problem"].as_str().unwrap().contains("pending"), "{members}");
}
