//! Two sites in one store.

use crate::{
    BUDGET,
    support::{
        Run, equal, eventually,
        proxy::{Kind, Proxy},
        service::Service,
    },
};

fn a_floor_outlasts_a_flood_and_a_site_can_be_evicted(kind: Kind) {
    let proxy = Proxy::start(kind, BUDGET, |config| config);
    let service = Service::start("");
    // Squid forwards to the host that it is asked for, so these are two names of the origin.
    let hosts = ["localhost", "127.0.0.1"].map(|host| format!("{host}:{}", proxy.origin.port));
    let _adapter = proxy.adapter(&service, "--policy lru --group shop:host=localhost,min=1MiB");
    let fetches = |host: &str, objects: std::ops::Range<u32>| {
        let (before, mut connection) =
            (proxy.origin.fetches(), crate::support::http::Connection::new(proxy.port));
        let site = if kind == Kind::Squid { format!("http://{host}") } else { String::new() };
        for n in objects {
            assert_eq!(
                connection.get(format!("{site}/20000/o{n}").as_bytes(), host, "").unwrap().0,
                200
            );
        }
        proxy.origin.fetches() - before
    };
    let cache = service.cache("proxy");
    let settle = |requests| {
        eventually(|| equal("requests", cache.stats().requests, requests));
        eventually(|| equal("stored", proxy.stored_bytes(), cache.info().unwrap().used_bytes));
    };
    assert_eq!([fetches(&hosts[0], 0..40), fetches(&hosts[1], 0..400)], [40, 400]);
    settle(440);
    assert_eq!([fetches(&hosts[0], 0..40), fetches(&hosts[1], 380..400)], [0, 0]);
    settle(500);

    service.cli("cache evict --cache proxy --group shop").succeeds();

    eventually(|| equal("held", cache.stats().groups[0].used_bytes, 0));
    settle(500);
    assert_eq!([fetches(&hosts[1], 380..400), fetches(&hosts[0], 0..40)], [0, 40]);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn on_nginx() {
    a_floor_outlasts_a_flood_and_a_site_can_be_evicted(Kind::Nginx);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn on_squid() {
    a_floor_outlasts_a_flood_and_a_site_can_be_evicted(Kind::Squid);
}
