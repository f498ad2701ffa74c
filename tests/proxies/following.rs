//! An adapter follows its proxy as that is changed and stopped.

use std::fs;

use rustix::process::Signal;

use super::*;
use support::site;

fn edit_site(proxy: &Proxy, from: &str, to: &str) {
    let site = proxy.read("conf.d/site.conf");
    assert!(site.contains(from), "{site}");
    fs::write(proxy.folder.path().join("conf.d/site.conf"), site.replace(from, to)).unwrap();
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_is_held_to_its_budget_after_its_levels_have_changed() {
    let site =
        nginx::site("levels=1 keys_zone=site:1m inactive=7d", "proxy_cache_key $host$request_uri;");
    let (mut proxy, service, _adapter) =
        it_holds(Kind::Nginx, &site, |proxy, path| get(proxy, path, ""));
    edit_site(&proxy, "levels=1 ", "levels=1:1 ");
    proxy.process.terminate();
    for entry in fs::read_dir(proxy.folder.path().join("cache")).unwrap() {
        fs::remove_dir_all(entry.unwrap().path()).unwrap();
    }
    proxy.kill_and_restart();
    send(&proxy, 0..900);
    assert!(agree(&proxy, &service).len() > 50);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_store_that_squid_gains_is_counted_and_steered() {
    let store = "cache_dir aufs @DIR@/cache 20 4 4";
    let (mut proxy, service, _adapter) =
        it_holds(Kind::Squid, &format!("cache_mem 0\n{store}"), |proxy, path| get(proxy, path, ""));
    proxy.process.terminate();
    let second = proxy.folder.path().join("second");
    edit_site(
        &proxy,
        "cache_mem 0",
        &format!("cache_mem 0\ncache_dir aufs {} 20 4 4", second.display()),
    );
    let arguments = proxy.command.get_args();
    std::process::Command::new(proxy.command.get_program()).args(arguments).arg("-z").succeeds();
    proxy.kill_and_restart();
    send(&proxy, 700..2000);
    eventually(|| {
        let counted = service.cache("proxy").info().unwrap().used_bytes;
        equal("has files", files(&second).len() > 10, true)?;
        equal("within the budget", counted <= BUDGET, true)?;
        equal("bytes", proxy.stored_bytes(), counted)
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx_squid_or_varnish_that_has_stopped_raises_an_alarm() {
    let stop = |kind| {
        let site = match kind {
            Kind::Nginx => nginx::site("keys_zone=site:1m inactive=7d max_size=4m", ""),
            Kind::Squid => "cache_dir aufs @DIR@/cache 20 4 4".into(),
            Kind::Varnish => String::new(),
        };
        let mut proxy = site::start(kind, BUDGET, &site);
        let service = Service::start("");
        site::follow_guide(&proxy, &service, false);
        let adapter = proxy.adapter(&service, "");
        get(&proxy, "/900/page", "");
        std::thread::sleep(Duration::from_secs(3));
        assert_eq!(adapter.metric("alarm", "proxy_down"), 0.0);
        proxy.process.kill();
        adapter.raises("proxy_down");
        // The configuration, which only the running proxy pointed to, has been looked for again by now.
        std::thread::sleep(Duration::from_secs(6));
        assert_eq!(adapter.metric("alarm", "proxy_down"), 1.0);
    };
    std::thread::scope(|scope| {
        for kind in [Kind::Nginx, Kind::Squid, Kind::Varnish] {
            scope.spawn(move || stop(kind));
        }
    });
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_frozen_squid_does_not_silence_its_adapter() {
    let proxy = Proxy::start(Kind::Squid, BUDGET, |config| config);
    let service = Service::start("");
    let _adapter = proxy.adapter(&service, "");
    send(&proxy, 0..300);
    proxy.process.signal(Signal::STOP);
    service.cli("cache evict --cache proxy --key-prefix http --wait 1s").fails();
    for _ in 0..14 {
        std::thread::sleep(Duration::from_secs(1));
        assert!(!service.cache("proxy").info().unwrap().client.unwrap().silent);
    }
}
