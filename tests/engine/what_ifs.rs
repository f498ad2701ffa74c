//! `simulate`'s filters and what-ifs, and its verdict.

use std::process::Command;

use crate::support::{Run, evictd};

const LOG: &str = "time,method,status,url,size
1700000000,GET,200,http://a.example/x?u=1&k=1,10
1700000060,GET,200,http://a.example/x?k=1&u=2,10
1700000120,GET,200,http://b.example:81/y,10
1700000180,GET,200,http://a.example/x?u=1&k=1,10
1700000240,GET,200,http://a.example/x?k=1&u=1,10
1700000300,GET,200,http://a.example/x?k=2,10
1700000360,POST,200,http://a.example/cart,10
";

fn simulate(log: &str, flags: &str) -> (Command, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, log).unwrap();
    (evictd(&format!("simulate {} {flags}", file.path().display())), file)
}

#[test]
fn each_flag_changes_what_is_counted() {
    // Requests, hits and written bytes.
    let cases = [
        ("", [6, 1, 50]),
        ("--ignore-param u", [6, 3, 30]),
        ("--ignore-query", [6, 4, 20]),
        ("--sort-params", [6, 2, 40]),
        ("--ignore-query --min-uses 2", [6, 3, 10]),
        ("--ignore-query --warm-up 2m", [4, 3, 10]),
        ("--ignore-query --warm-up 50%", [3, 3, 0]),
        ("--host b.example", [1, 0, 10]),
        ("--host *.example --from 2023-11-14T22:14:20Z --until 1700000240", [3, 0, 30]),
    ];
    for (flags, expected) in cases {
        let row = &simulate(LOG, &format!("--policy lru --capacity 1KB {flags}")).0.json()[0];
        let [requests, hit_ratio, written] =
            ["requests", "hit_ratio", "written_bytes"].map(|own| row[own].as_f64().unwrap());
        assert_eq!(
            [requests, (requests * hit_ratio).round(), written],
            expected.map(f64::from),
            "{flags}"
        );
    }
    assert!(simulate(LOG, "--warm-up 1d").0.fails().contains("none to score"));
    assert!(simulate(LOG, "--host c.example").0.fails().contains("--host"));
}

#[test]
fn the_verdict_counts_all_that_reaches_the_origin() {
    // A loop of three objects in room for two: LRU misses all 30, and MRU about half.
    let gets = (0..30).map(|n| format!("GET,200,/{},10\n", n % 3));
    let log = "method,status,url,size\n".to_owned()
        + &gets.collect::<String>()
        + &"POST,200,/,10\n".repeat(70);
    let verdict =
        |flags| simulate(&log, &format!("--policy lru,mru --capacity 20 {flags}")).0.succeeds();
    assert!(
        verdict("").starts_with("In 20 B, mru makes 14.0% fewer origin fetches"),
        "{}",
        verdict("")
    );
    assert!(verdict("--parent lru --parent-capacity 1KB").starts_with("In 20 B, no policy saves"));
}
