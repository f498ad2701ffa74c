use rustix::process::Signal;

use super::*;
use crate::support::{Run, evictd};

#[test]
fn it_obeys_and_passes_its_check() {
    let Some((proxy, ..)) = it_obeys(Kind::Nginx) else { return };
    evictd(&format!("{} --check", proxy.adapt)).succeeds();
    assert!(
        evictd(&format!("{} --check --levels 2", proxy.adapt))
            .fails()
            .contains("levels of proxy_cache_path")
    );
}

#[test]
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Nginx);
}

#[test]
fn it_survives_kills_and_rotation() {
    it_survives(Kind::Nginx, |proxy| {
        std::fs::rename(
            proxy.folder.path().join("feed.log"),
            proxy.folder.path().join("feed.log.1"),
        )
        .unwrap();
        proxy.process.signal(Signal::USR1);
    });
}

#[test]
fn variants_are_found_and_go_with_their_url() {
    let Some(proxy) = Proxy::start(Kind::Nginx, BUDGET, |config| config) else { return };
    let service = Service::start("");
    let (_adapter, mut client) = (proxy.adapter(&service, "--policy lru"), proxy.client());
    for language in ["en", "fr", "de"] {
        client(b"/20000/vary", &format!("Accept-Language: {language}\r\n")).unwrap();
    }
    assert_eq!(agree(&proxy, &service).len(), 1);
    assert!(proxy.stored_bytes() > 60_000);
    (0..30).for_each(|n| _ = client(format!("/100000/big{n}").as_bytes(), "").unwrap());
    eventually(|| {
        equal("held", agree(&proxy, &service).contains(&proxy.key(b"/20000/vary")), false)
    });
}
