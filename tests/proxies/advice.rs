//! What `advise` predicts from each proxy's own log comes true. `cargo bench -- advice` has evictions too.

use std::time::Duration;

use crate::support::{
    advised::{Logging, planted_paths, with_change},
    proxy::Kind,
};

const STORE_MIB: u64 = 100;

/// Returns the proxy, and its fetches. The pauses let the short-lived objects expire.
fn drive(kind: Kind, changes: &[&str]) -> (Logging, f64) {
    let logging = Logging::start(kind.command(), kind, STORE_MIB, "");
    let mut client = logging.proxy.client();
    for paths in planted_paths(2400, 200, 2).chunks(400) {
        for path in paths {
            let path = changes.iter().fold(path.clone(), |path, kind| with_change(kind, &path));
            assert_eq!(client(path.as_bytes(), "").unwrap(), 200);
        }
        std::thread::sleep(Duration::from_millis(if changes.is_empty() { 3100 } else { 500 }));
    }
    let fetches = logging.proxy.origin.fetches() as f64;
    (logging, fetches)
}

fn the_origin_s_count_falls_as_predicted(kind: Kind) {
    let (before, fetches_before) = drive(kind, &[]);
    let advice = before.analyse(&format!("advise --capacity {STORE_MIB}MiB"));
    assert_eq!(advice["proxy"], format!("{kind:?}").to_lowercase());
    let mut changes = advice["changes"].as_array().unwrap().clone();
    // This origin sends no validators for the copies that expire, which a usual log cannot show.
    changes.retain(|change| change["kind"] != "revalidate");
    let kinds: Vec<_> = changes.iter().map(|change| change["kind"].as_str().unwrap()).collect();
    assert_eq!(kinds[2..], ["sort_params", "lifetime"], "{advice:#}");

    // Lines for these could serve one user's page to another.
    for change in &changes {
        assert_eq!(change["lines"], "", "{change:#}");
        assert_ne!(change["how"].as_str().unwrap(), "");
    }

    // The fourth is not among those that are advised together.
    let both = [&advice["together"], &changes[3]];
    let predicted: f64 = both.iter().map(|own| own["fewer_fetches"].as_f64().unwrap()).sum();
    let (_, fetches_after) = drive(kind, &kinds);
    let saved = 1.0 - fetches_after / fetches_before;
    assert!((saved - predicted).abs() < 0.03, "{saved} for {predicted}: {advice:#}");
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn squid() {
    the_origin_s_count_falls_as_predicted(Kind::Squid);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn nginx() {
    the_origin_s_count_falls_as_predicted(Kind::Nginx);
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn varnish() {
    the_origin_s_count_falls_as_predicted(Kind::Varnish);
}
