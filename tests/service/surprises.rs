//! What an operator would not expect of the service or of the commands, and could not see.

use std::fs;

use evictd::proto::*;

use crate::support::{Run, evictd, service::*};

fn group(name: &str, min_bytes: u64) -> Group {
    Group { name: name.into(), prefixes: vec![name.into()], min_bytes, ..Default::default() }
}

#[test]
fn a_ttl_runs_out_for_a_client_whose_clock_is_hours_behind() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1 << 20));
    cache.sync([vec![Object { ttl_ms: 1000, ..object("old", 1) }]]).unwrap();
    let at = |n: u64| Event {
        time_unix_ms: wall_ms() - 3 * 3_600_000 + n * 1000,
        ..access(format!("{n}"), 1)
    };
    assert!(cache.record((0..100).map(at)).unwrap().warning.contains("behind"));
    let answer = cache.record([Event { key: "old".into(), ..at(100) }]).unwrap();
    assert_eq!(answer.decisions().next(), Some(Decision::Store));
}

#[test]
fn a_low_watermark_takes_no_group_below_its_floor() {
    let service = Service::start("");
    let groups = vec![group("a", 800)];
    let cache = service
        .create("c", CacheConfig { groups, low_watermark_percent: 50.0, ..config("lru", 1000) });
    cache
        .record(
            (0..8)
                .map(|n| access(format!("a{n}"), 100))
                .chain((0..9).map(|n| access(format!("b{n}"), 100))),
        )
        .unwrap();
    assert_eq!(cache.stats().groups[0].used_bytes, 800);
}

#[test]
fn a_new_groups_past_is_not_booked_to_the_other_keys() {
    let service = Service::start("");
    let cache = service.create("c", config("lru", 1000));
    cache.record([access("a1", 1), access("a2", 1)]).unwrap();
    cache.put(CacheConfig { groups: vec![group("a", 0)], ..config("lru", 1000) }).unwrap();
    cache.record([access("b", 1)]).unwrap();
    cache.put(CacheConfig { groups: vec![group("a", 9)], ..config("lru", 1000) }).unwrap();
    assert_eq!(service.metric("evictd_group_requests_total", "_other"), Some(1.0));
}

#[test]
fn a_snapshot_that_no_longer_fits_in_memory_is_set_aside_with_a_word() {
    let folder = tempfile::tempdir().unwrap();
    let start = |quota| {
        Service::start(&format!("--data-dir {} --max-memory {quota}", folder.path().display()))
    };
    let mut service = start("256MiB");
    let events: Vec<_> = (0..6000).map(|n| access(long_key(n.to_string(), 4000), 1)).collect();
    service.create("large", unshadowed("lru", 1 << 30)).record_all(&events);
    service.create("small", unshadowed("lru", 1 << 30)).record_all(&events[..10]);
    assert!(service.process.terminate().success());
    let service = start("16MiB");
    assert_eq!(["large", "small"].map(|name| service.cache(name).info().unwrap().objects), [0, 10]);
    assert!(service.process.log().contains("does not fit in --max-memory"));
    assert!(folder.path().join("caches/shop/large.snap.too-large-1").exists());
}

#[test]
fn a_tokens_file_needs_a_token_and_may_end_its_lines_in_any_way() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let flag = format!("--tokens {}", file.path().display());
    let mut server = crate::support::process::Process::start(&mut evictd(&format!(
        "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 {flag}"
    )));
    assert!(!server.ends().success() && server.log().contains("has no token"));
    fs::write(&file, "# ours\radmin secret\r").unwrap();
    Service::start(&flag).cli("cache list").env("EVICTD_TOKEN", "secret").succeeds();
}

fn line(time_ms: u32) -> String {
    format!(
        "{}.000 5 10.0.0.1 TCP_MISS/200 900 GET http://a.test/{time_ms} - DIRECT/- text/html\n",
        1_700_000_000 + time_ms
    )
}

#[test]
fn no_file_name_steers_the_terminal() {
    let folder = tempfile::tempdir().unwrap();
    (0..300).for_each(|n| {
        fs::write(folder.path().join(format!("\x1b[2J{n}.log")), line(n) + &line(n + 1000)).unwrap()
    });
    let output =
        evictd("simulate --capacity 1MiB --policy lru").arg(folder.path()).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(said.contains("and 296 more") && !said.contains("\x1b[2J"), "{said}");
}

#[test]
fn no_csv_cell_steers_the_terminal() {
    let service = Service::start("");
    service.create("c", config("lru", 9)).record([access("\x1b[2Jkey", 1)]).unwrap();
    let listed = service.cli("cache evict --cache c --bytes 1 --dry-run --output csv").succeeds();
    assert!(listed.contains("key") && !listed.contains('\x1b'), "{listed:?}");
}

#[test]
fn a_tar_entry_with_an_endless_name_is_refused() {
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(tar::EntryType::GNULongName);
    header.set_size(4 << 20);
    header.set_cksum();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, [header.as_bytes(), &vec![b'a'; 4 << 20][..]].concat()).unwrap();
    assert!(evictd("simulate --capacity 1MiB").arg(file.path()).fails().contains("1 MiB of names"));
}
