use super::*;
use crate::support::{Run, evictd};

#[test]
fn it_obeys_and_passes_its_check() {
    let Some((proxy, service, _adapter)) = it_obeys(Kind::Varnish) else { return };
    evictd(&format!("{} --check", proxy.adapt)).succeeds();
    // Each resident really is there: asking for all of them reaches no origin.
    let (fetches, mut client) = (proxy.origin.fetches(), proxy.client());
    for key in agree(&proxy, &service) {
        client(key.strip_prefix(b"site.test").unwrap(), "").unwrap();
    }
    assert_eq!(proxy.origin.fetches(), fetches);
}

#[test]
fn odd_urls() {
    odd_urls_are_tracked_and_purged(Kind::Varnish);
}

#[test]
fn it_survives_kills() {
    it_survives(Kind::Varnish, |_| {});
}

#[test]
fn without_its_vcl_and_flags_the_adapter_will_not_start() {
    let bare = |config: String| config.split(" -p vsl_mask").next().unwrap().to_owned();
    let Some(proxy) = Proxy::start(Kind::Varnish, BUDGET, bare) else { return };
    let report = evictd(&format!("{} --check", proxy.adapt)).fails();
    assert!(
        ["include the VCL", "+ExpKill", "vsl_reclen"].iter().all(|advice| report.contains(advice)),
        "{report}"
    );
    assert!(evictd(&proxy.adapt).fails().contains("include the VCL"));
}
