//! The page at `/`.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
};

use evictd::proto::*;

use crate::{
    support::{Run, http, process::Process, service::*, tool},
    workload,
};

fn chromium(profile: &tempfile::TempDir, port: u16, query: &str) -> Command {
    let mut command = Command::new(tool("chromium"));
    command
        .args(["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .arg(format!("http://127.0.0.1:{port}/{query}"));
    command
}

/// The page as Chromium has it once it has loaded.
fn in_chromium(port: u16, query: &str) -> String {
    chromium(&tempfile::tempdir().unwrap(), port, query).arg("--dump-dom").succeeds()
}

/// Ten minutes of traffic, then twenty of none, and then ten more that end now.
fn with_a_gap(requests: u64) -> Vec<Event> {
    let start_ms = wall_ms() - 40 * 60_000;
    let time = |(n, event): (u64, Event)| {
        let busy_ms = n * 1_200_000 / requests;
        Event {
            time_unix_ms: start_ms + busy_ms + if busy_ms < 600_000 { 0 } else { 1_200_000 },
            ..event
        }
    };
    (0..).zip(workload(requests)).map(time).collect()
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn chromium_opens_a_cache_and_its_fleet_and_draws_a_gap_as_a_gap() {
    let service = Service::start("");
    let groups = vec![Group {
        name: "hidden-things".into(),
        prefixes: vec!["http://secret".into()],
        ..Default::default()
    }];
    let config = CacheConfig { groups, fleet: "edge".into(), ..config("gdsf", 4 << 20) };
    // One batch covers all of that time.
    service.create("c", config.clone()).record(with_a_gap(12_000)).unwrap();
    service.create("idle", config);
    let page = in_chromium(service.metrics_port, "?tenant=shop&cache=c");
    for part in [
        "At the origin",
        "Steering has meant about",
        "hidden-things",
        "first_request",
        "its size now",
        "12,000 requests",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert!(!page.contains("://") && !page.contains("<script"));

    let chart = |name: &str| {
        page.split(&format!("aria-label=\"{name}\""))
            .nth(1)
            .unwrap()
            .split("</svg>")
            .next()
            .unwrap()
    };
    assert_eq!(chart("Hit ratio").matches("<polyline").count(), 2);
    let hits = chart("Requests a second").split("</g>").next().unwrap();
    let places: Vec<f64> = hits
        .split("<rect x=\"")
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap().parse().unwrap())
        .collect();
    let minutes_apart: Vec<_> = places
        .windows(2)
        .map(|pair| ((pair[1] - pair[0]) / (places[1] - places[0])).round())
        .collect();
    assert!((20..=22).contains(&places.len()), "{places:?}");
    assert!(
        matches!(
            minutes_apart.iter().filter(|&&apart| apart > 1.0).collect::<Vec<_>>()[..],
            [20.0..=21.0]
        ),
        "{minutes_apart:?}"
    );

    let link = page
        .split("in the fleet <a href=\"")
        .nth(1)
        .unwrap()
        .split('"')
        .next()
        .unwrap()
        .replace("&amp;", "&");
    let fleet = in_chromium(service.metrics_port, &link);
    assert!(
        ["Members: 2", "shop/idle", "first_request"].iter().all(|part| fleet.contains(part)),
        "{fleet}"
    );
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn chromium_sees_the_page_refresh() {
    let service = Service::start("");
    let relay = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = relay.local_addr().unwrap().port();
    let page_port = service.metrics_port;
    let (loaded, loads) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for stream in relay.incoming().flatten() {
            let mut stream = std::io::BufReader::new(stream);
            if http::read_head(&mut stream).is_ok() {
                let page = http::get(page_port, "/").unwrap().1;
                let _ = write!(
                    stream.get_mut(),
                    "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{page}"
                );
                let _ = loaded.send(page);
            }
        }
    });
    let profile = tempfile::tempdir().unwrap();
    // With a debugger to wait for, it stays open.
    let _browser = Process::start(chromium(&profile, port, "").arg("--remote-debugging-port=0"));
    let next_load = || loads.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
    next_load();
    service.create("newcomer", config("lru", 1));
    let page = std::iter::repeat_with(next_load).take(3).find(|page| page.contains("newcomer"));
    assert!(page.unwrap().contains("As of <time>20"));
}

#[test]
fn many_caches_come_a_page_at_a_time_and_a_wrong_name_is_said_to_be_wrong() {
    let service = Service::start("");
    (0..205).for_each(|n| drop(service.create(&format!("c{n:02}"), config("lru", 1))));
    let get = |query: &str| http::get(service.metrics_port, &format!("/{query}")).unwrap();
    assert_eq!(
        ["", "?page=3", "?tenant=nobody"].map(|query| get(query).1.matches("<tr class").count()),
        [100, 5, 0]
    );
    for (query, words) in [
        ("?page=4", "the last is number 3"),
        ("?page=0", "no such page"),
        ("?page=x", "no such page"),
        ("?tenant=shop&cache=none", "no cache shop/none"),
        ("?tenant=shop&fleet=none", "no fleet shop/none"),
    ] {
        let (status, page) = get(query);
        assert!(status == 404 && page.contains(words), "{page}");
    }
}

#[test]
fn trouble_comes_first_and_in_words_and_a_fill_is_a_number() {
    let service = Service::start("");
    let lazy = CacheConfig { eviction: Eviction::OnRequest.into(), ..config("lru", 100) };
    service.create("a", lazy).record((0..5).map(|n| access(format!("{n}"), 50))).unwrap();
    crate::adapters::check_in(&service.cache("z"), "writer", Vec::new()).unwrap();
    let page = http::get(service.metrics_port, "/").unwrap().1;
    let place = |part| page.find(part).unwrap_or_else(|| panic!("{part} is not in {page}"));
    assert!(
        place("A setting of the proxy stands") < place("<table")
            && place("cache=z") < place("cache=a")
    );
    assert!(page.contains("<td>250.0%</td>"), "{page}");
}

/// The status line, and whether the page has the path.
fn sees_path(service: &Service, query: &str, headers: &str) -> (String, bool) {
    let mut stream = TcpStream::connect(("127.0.0.1", service.metrics_port)).unwrap();
    write!(stream, "GET /{query} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    assert!(!reply.contains("<i>"), "{reply}");
    (reply[9..12].into(), reply.contains("/private/&lt;i&gt;"))
}

#[test]
fn paths_need_the_rights_of_explain() {
    let own = "?tenant=shop&cache=c";
    let service = Service::start("");
    service.create("c", config("lru", 99)).record([access("/private/<i>", 1)]).unwrap();
    assert!(sees_path(&service, own, "Host: localhost:7071").1);
    assert!(!sees_path(&service, own, "Host: rebound.example").1);
    assert!(!sees_path(&service, own, "Host: 127.0.0.1\r\nX-Forwarded-For: 10.0.0.1").1);

    let tokens = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&tokens, "tenant shop ours\ntenant rival theirs\n").unwrap();
    let service = Service::start(&format!("--tokens {}", tokens.path().display()));
    let cache = Cache::new(
        &connect(evictd::client::Client::builder(service.url()).token("ours")),
        TENANT,
        "c",
    );
    cache.put(config("lru", 99)).unwrap();
    cache.record([access("/private/<i>", 1)]).unwrap();
    let sees = |query: &str, proof: &str| {
        sees_path(&service, query, &format!("Host: localhost\r\nAuthorization: {proof}"))
    };
    assert_eq!(sees(own, "Bearer theirs"), ("200".into(), false));
    assert_eq!(sees("", "Bearer theirs"), ("200".into(), false));
    assert_eq!(sees(&format!("{own}&paths=1"), "Bearer none"), ("401".into(), false));
    // The password is "ours".
    assert_eq!(sees(&format!("{own}&paths=1"), "Basic Om91cnM="), ("200".into(), true));
    assert!(
        service
            .cli("cache misses --cache c")
            .env("EVICTD_TOKEN", "theirs")
            .fails()
            .contains("tenant")
    );
}
