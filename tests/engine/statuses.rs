//! What was a hit, as each product says it.

use serde_json::Value;

use crate::support::{Run, evictd, shared};

fn simulate(log: &str) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    evictd("simulate --policy lru --capacity 1GiB").arg(file.path()).json()[0].take()
}

/// Four requests for one object, each with its own text in place of `@`.
fn ratios(template: &str, texts: [&str; 4]) -> (f64, Option<f64>) {
    let (header, template) = template.split_at(template.find('\n').map_or(0, |end| end + 1));
    let row = simulate(
        &(header.to_owned() + &texts.map(|text| template.replace('@', text) + "\n").concat()),
    );
    (row["hit_ratio"].as_f64().unwrap(), row["logged_hit_ratio"].as_f64())
}

const COMBINED: &str =
    r#"192.0.2.1 - - [14/Nov/2023:22:13:20 +0000] "GET /a HTTP/1.1" 200 9 "-" "-"@"#;
const JSON: &str = r#"{"url":"/a","status":200,"size":9@}"#;
const HAPROXY: &str =
    r#"192.0.2.1:5 [14/Nov/2023:22:13:20.120] in @ 1/1/0/0/0 0/0 "GET /a HTTP/1.1""#;
const CACHED: &str = "pool/<CACHE> 0/0/1/8/9 200 9 - - LR--";
const FETCHED: &str = "pool/s 0/0/1/8/9 200 9 - - ----";

#[test]
fn each_way_to_say_hit_is_understood() {
    let spellings = [
        ("url,size,hit\n/a,9,@", "0", "1"),
        ("url,size,is_miss\n/a,9,@", "yes", "no"),
        (JSON, r#","cacheLookup":true"#, r#","cacheLookup":true,"cacheHit":true"#),
        (
            JSON,
            r#","Cache-Status":["in; hit","out; fwd=miss"]"#,
            r#","Cache-Status":["in; fwd=miss","out; hit"]"#,
        ),
        (COMBINED, r#" "cache miss: attempting entity save""#, r#" "cache hit""#),
        (HAPROXY, FETCHED, CACHED),
    ];
    for (template, miss, hit) in spellings {
        assert_eq!(ratios(template, [miss, hit, hit, hit]), (0.75, Some(0.75)), "{template} {hit}");
    }
}

#[test]
fn a_status_that_is_missing_is_not_taken_for_a_miss() {
    assert_eq!(ratios(JSON, [r#","cache_status":"-""#; 4]), (0.75, None));
    assert_eq!(ratios(HAPROXY, [FETCHED; 4]), (0.75, None));
    assert_eq!(ratios(COMBINED, ["", "", " HIT", " HIT"]), (0.75, Some(1.0)));
    // It may come long after the lines that the format was recognized by.
    let late = (COMBINED.replace('@', "") + "\n").repeat(2000) + &COMBINED.replace('@', " HIT\n");
    assert_eq!(simulate(&late)["logged_hit_ratio"], 1.0);
}

#[test]
fn a_miss_that_was_broken_off_leaves_nothing() {
    let squid = "1700000000.000 12 192.0.2.1 TCP_@/200 9 GET http://h/a - HIER_DIRECT/192.0.2.9 -";
    assert_eq!(ratios(squid, ["MISS_ABORTED", "MISS", "HIT_ABORTED", "HIT"]).0, 0.5);
    assert_eq!(ratios(HAPROXY, [&FETCHED.replace("----", "CD--"), FETCHED, CACHED, CACHED]).0, 0.5);
}

#[test]
fn a_miss_for_which_squid_asked_no_server_is_a_hit() {
    let native = "1700000000.000 12 192.0.2.1 TCP_MISS/200 9 GET http://h/a - HIER_@/- -";
    for template in [native.into(), COMBINED.replace('@', " TCP_MISS:HIER_@")] {
        assert_eq!(ratios(&template, ["DIRECT", "NONE", "NONE", "DIRECT"]).1, Some(0.5));
        // Its servers have been blanked out.
        assert_eq!(ratios(&template, ["NONE"; 4]).1.unwrap_or(0.0), 0.0);
    }
}

#[test]
fn a_shield_s_lines_are_no_requests_and_each_encoding_is_an_object() {
    let [shield, edge] = ["false", "true"].map(|own| format!(r#","isReceivedFromClient":{own}"#));
    assert_eq!(ratios(JSON, [&shield, &edge, &edge, &shield]).0, 0.5);
    let [plain, gzip] =
        ["", "gzip"].map(|own| format!(r#","vary":"Accept-Encoding","content_encoding":"{own}""#));
    assert_eq!(ratios(JSON, [&plain, &gzip, &plain, &gzip]).0, 0.5);
}

#[test]
#[ignore = "needs the reference data"]
fn the_ratios_are_right_on_reference_data() {
    for folder in ["logs/more-shapes", "logs/status-shapes"].map(shared) {
        let expected: Value =
            serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
        for (name, expected) in expected.as_object().unwrap() {
            let row = simulate(&std::fs::read_to_string(folder.join(name)).unwrap());
            for (field, value) in
                expected.as_object().unwrap().iter().filter(|(field, _)| *field != "note")
            {
                assert_eq!(&row[field], value, "{field} of {name}");
            }
        }
    }
}
