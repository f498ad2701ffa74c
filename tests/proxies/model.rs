//! From a real proxy's log and configuration, the model gives what the origin counted.

use crate::support::{
    proxy::Kind,
    shop::{
        edges::{RICH_LOG, USUAL_LOG},
        scenarios::Scenario,
    },
};

const SECONDS: u32 = 20;

fn it_is_reproduced(kind: Kind, name: &str) {
    let mismatch = Scenario::named(kind, name).run(SECONDS, 2).mismatch(RICH_LOG);
    assert!(mismatch.fetches.abs() <= 0.03, "{mismatch:?}");
    assert!(mismatch.bytes.abs() <= 0.06, "{mismatch:?}");
    assert!(mismatch.unexplained <= 0.03, "{mismatch:?}");
}

#[test]
fn nginx_with_slices() {
    it_is_reproduced(Kind::Nginx, "ranges, sliced");
}

#[test]
fn four_nginx_in_turn() {
    it_is_reproduced(Kind::Nginx, "four, round-robin");
}

#[test]
fn squid_with_revalidation() {
    it_is_reproduced(Kind::Squid, "revalidation");
}

#[test]
fn varnish_with_variants() {
    it_is_reproduced(Kind::Varnish, "variants");
}

#[test]
fn lru_scores_what_squid_did_where_some_objects_cannot_be_kept() {
    let shop = Scenario::named(Kind::Squid, "mixed lifetimes").run(SECONDS, 2);
    let row = &shop.analyse("simulate --policy lru", USUAL_LOG)[0];
    let [logged, simulated] =
        ["logged_hit_ratio", "hit_ratio"].map(|name| row[name].as_f64().unwrap());
    assert!((logged - simulated).abs() <= 0.015, "{logged} was logged, and {simulated} simulated");
}
