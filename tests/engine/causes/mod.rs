//! `advise` on a log for each cause of misses, and on a decoy that looks like it.
//!
//! Each site is a function of whether it has been mended, so the right saving is counted and not assumed.

mod site;

use rand::RngExt;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{Run, evictd};
use site::{FOR_EVER, Site};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Faulty,
    Mended,
    /// It misses as much, for a reason that the change would not mend.
    Decoy,
}
use State::*;

fn kinds(advice: &Value) -> Vec<&str> {
    advice["changes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|change| change["kind"].as_str().unwrap())
        .collect()
}

/// Returns the change.
fn is_found(kind: &str, is_safe: bool, flags: &str, site: impl Fn(State) -> Site) -> Value {
    let faulty = site(Faulty);
    let advice = faulty.advise(flags);
    let first = &advice["changes"][0];
    assert_eq!((&first["kind"], &first["safe"]), (&kind.into(), &is_safe.into()), "{advice:#}");
    let saved = 1.0 - site(Mended).fetches / faulty.fetches;
    assert!(
        saved > 0.2 && (first["fewer_fetches"].as_f64().unwrap() - saved).abs() < 0.05,
        "{saved}: {advice:#}"
    );
    assert!(
        !advice["causes"].to_string().contains("evicted") && advice["capacity_bytes"].is_null(),
        "{advice:#}"
    );
    assert!(
        ["steer", "capacity", "proxy_policy"].iter().all(|kind| !kinds(&advice).contains(kind)),
        "{advice:#}"
    );
    let of_decoy = site(Decoy).advise(flags);
    assert!(!kinds(&of_decoy).contains(&kind), "{of_decoy:#}");
    first.clone()
}

#[test]
fn vary_by_user_agent_but_not_by_language() {
    is_found("vary", false, "", |state| {
        Site::run(1.0, |site| {
            let url = format!("/page/{}", site.popular(200));
            let [agent, language] = [site.popular(80), site.popular(80)];
            let (variant, vary) = match state {
                Faulty => (agent, "User-Agent"),
                Mended => (0, ""),
                Decoy => (language, "Accept-Language"),
            };
            let more = json!({"user_agent": format!("Browser/{agent}"), "accept_language": format!("l{language}"), "vary": vary});
            site.get(&url, &format!("{url} {variant}"), &url, more);
        })
    });
}

#[test]
fn spellings_of_accept_encoding_but_not_codings() {
    is_found("encoding", true, "", |state| {
        Site::run(1.0, |site| {
            let url = format!("/js/{}.js", site.popular(1500));
            let spelling = site.popular(6);
            let coding = if state == Decoy { format!("c{spelling}") } else { "gzip".into() };
            let key = format!("{url} {}", if state == Mended { 0 } else { spelling });
            let more = json!({"accept_encoding": format!("{coding}, x{spelling}"), "content_encoding": coding, "vary": "Accept-Encoding"});
            site.get(&url, &key, &url, more);
        })
    });
}

#[test]
fn cookies_that_change_nothing_but_not_sessions() {
    is_found("cookies", false, "--proxy varnish", |state| {
        Site::run(1.0, |site| {
            let url = format!("/wiki/{}", site.popular(400));
            if state == Mended || site.chance(0.3) {
                return site.get(&url, &url, &url, json!({}));
            }
            let content =
                if state == Decoy { format!("{url}{}", site.popular(50)) } else { url.clone() };
            site.log(&url, &content, "pass", json!({}));
        })
    });
}

#[test]
fn a_crowd_but_not_a_miss_that_came_after_the_fetch() {
    is_found("lock", true, "", |state| {
        let mut turn = 0;
        Site::run(0.1, |site| {
            let url = format!("/live/{}.ts", turn / 20);
            let is_miss = turn % 20 == 0 || state == Faulty && turn % 20 < 6;
            let cache_status = if is_miss {
                "MISS"
            } else if state == Decoy && turn % 4 == 0 {
                "EXPIRED"
            } else {
                "HIT"
            };
            let took_s = if is_miss { 0.7 } else { 0.01 };
            site.log(
                &url,
                &url,
                cache_status,
                json!({"time": 1.7e9 + f64::from(turn) / 10.0, "request_time": took_s}),
            );
            turn += 1;
        })
    });
}

#[test]
fn inactive_but_not_a_lifetime_as_long() {
    is_found("inactive", true, "", |state| {
        Site::run(2.0, |site| {
            let url = format!("/doc/{}", site.popular(1500));
            let life_s = if state == Decoy { 600 } else { FOR_EVER };
            let cache_status =
                site.look_up(&url, life_s, if state == Faulty { 600 } else { FOR_EVER });
            site.log(&url, &url, cache_status, json!({}));
        })
    });
}

#[test]
fn repeated_404s_but_not_refusals() {
    is_found("cache_errors", false, "", |state| {
        Site::run(0.05, |site| {
            if site.chance(0.7) {
                return site.image(json!({}));
            }
            let url = format!("/old/{}.png", site.popular(20));
            let cache_status =
                if state == Mended { site.look_up(&url, 60, FOR_EVER) } else { "MISS" };
            site.log(
                &url,
                "",
                cache_status,
                json!({"status": if state == Decoy { 403 } else { 404 }}),
            );
        })
    });
}

#[test]
fn mirrors_but_not_sites_with_the_same_file_names() {
    is_found("merge_hosts", false, "--proxy squid", |state| {
        Site::run(1.0, |site| {
            let name = format!("p{}.deb", site.popular(1500));
            let mirror = site.popular(6);
            let url = format!("http://m{mirror}.test/root{mirror}/pool/{name}");
            site.get(
                &url,
                if state == Mended { &name } else { &url },
                if state == Decoy { &url } else { &name },
                json!({}),
            );
        })
    });
}

#[test]
fn purges_of_what_is_wanted_but_not_of_what_is_not() {
    is_found("purges", false, "", |state| {
        Site::run(1.0, |site| {
            if state != Mended && site.chance(0.1) {
                let folder = if state == Decoy { "drafts" } else { "img" };
                let url = format!("http://shop.test/{folder}/{}.png", site.popular(300));
                site.copies.remove(&url);
                site.log(&url, "", "-", json!({"method": "PURGE"}));
            }
            site.image(json!({}));
        })
    });
}

#[test]
fn a_crawler_but_not_peoples_own_searches() {
    let change = is_found("crawler", false, "", |state| {
        Site::run(1.0, |site| {
            let browser = json!({"user_agent": format!("Browser/{}", site.popular(3))});
            if site.chance(0.6) {
                return site.image(browser);
            }
            let url = format!("http://shop.test/find?q={}", site.random.random::<u32>());
            match state {
                Faulty => site.get(&url, &url, &url, json!({"user_agent": "Harvester/2"})),
                Mended => {}
                Decoy => site.get(&url, &url, &url, browser),
            }
        })
    });
    assert_eq!(change["subject"], "Harvester/2");
}

#[test]
fn tunnels_if_they_are_much_of_the_load() {
    let change = is_found("tunnels", false, "--proxy squid", |state| {
        Site::run(1.0, |site| match state {
            Faulty | Decoy if site.chance(if state == Decoy { 0.002 } else { 0.8 }) => {
                site.log(
                    "shop.test:443",
                    "",
                    "TCP_TUNNEL",
                    json!({"method": "CONNECT", "bytes": 9000}),
                );
            }
            _ => site.image(json!({})),
        })
    });
    assert_eq!(change["at_most"], true);
}

#[test]
fn a_proxy_that_stores_nothing_but_not_one_whose_urls_never_repeat() {
    is_found("stores_nothing", false, "", |state| {
        Site::run(0.2, |site| {
            let url = format!(
                "/img/{}.png",
                if state == Decoy { site.random.random() } else { site.popular(300) }
            );
            let cache_status =
                if state == Mended { site.look_up(&url, 300, FOR_EVER) } else { "MISS" };
            site.log(&url, &url, cache_status, json!({}));
        })
    });
}

fn behind_a_balancer(state: State) -> Site {
    Site::run(1.0, |site| {
        let object = site.popular(3000);
        let server = match state {
            Faulty => site.random.random_range(0..4),
            Mended | Decoy => object % 4,
        };
        let url = format!("/img/{object}.png");
        site.get(
            &url,
            &format!("{url} {server}"),
            &url,
            json!({"server": format!("edge{server}")}),
        );
    })
}

#[test]
fn members_that_hold_the_same_but_not_those_that_are_hashed() {
    let change = is_found("hash_balancing", true, "", behind_a_balancer);
    assert!(change["warning"].as_str().unwrap().contains("times the mean"));
}

#[test]
fn a_cdns_edges_get_a_shield_in_its_own_terms_and_no_lines() {
    let change = is_found("shield", true, "", |state| {
        let mut site = behind_a_balancer(state);
        for line in &mut site.lines {
            *line = json!({
                "EdgeStartTimestamp": line["time"], "ClientRequestURI": line["url"], "EdgeResponseStatus": 200,
                "EdgeResponseBytes": line["bytes"], "EdgeColoCode": line["server"],
                "CacheCacheStatus": line["cache_status"].as_str().unwrap().to_lowercase(),
            });
        }
        site
    });
    assert_eq!(
        (&change["how"], &change["lines"]),
        (&"Use Tiered Cache, at Cloudflare.".into(), &"".into())
    );
}

#[test]
fn ranges_that_squid_passes_but_not_those_of_files_that_are_fetched_once() {
    is_found("ranges", true, "--proxy squid", |state| {
        let mut turn = 0;
        Site::run(1.0, |site| {
            let download = turn / 10;
            let url = format!(
                "http://updates.test/d/{}.cab",
                if state == Decoy { turn } else { download % 25 }
            );
            let cache_status =
                if state == Mended { site.look_up(&url, FOR_EVER, FOR_EVER) } else { "MISS" };
            site.log(&url, "", cache_status, json!({"status": 206, "bytes": 100_000, "client": format!("10.0.{}.{}", download / 200, download % 200)}));
            site.image(json!({"client": "10.1.1.1"}));
            turn += 1;
        })
    });
}

#[test]
fn all_tracking_tags_are_one_safe_change_though_pages_repeat_them() {
    let change = is_found("ignore_param", true, "", |state| {
        Site::run(1.0, |site| {
            let path = format!("/page/{}", site.popular(300));
            let query = match site.popular(3) {
                0 => format!(
                    "?utm_source=s{}&utm_medium=m{}&utm_campaign=c{}",
                    site.popular(4),
                    site.popular(3),
                    site.popular(30)
                ),
                1 => format!("?gclid={}", site.random.random::<u32>()),
                _ => String::new(),
            };
            let url = format!("{path}{query}");
            let content = if state == Decoy { &url } else { &path };
            let bytes = 5000 + xxh3_64(content.as_bytes()) % 400_000 + query.len() as u64;
            site.get(&url, if state == Mended { &path } else { &url }, "", json!({"bytes": bytes}));
        })
    });
    assert_eq!(change["subject"], "gclid,utm_campaign,utm_medium,utm_source");
}

#[test]
fn a_signature_is_found_through_the_headers_that_squid_counts() {
    let change = is_found("ignore_param", false, "--proxy squid", |state| {
        Site::run(1.0, |site| {
            let path = format!("http://blobs.test/{}", site.popular(300));
            if site.chance(0.05) {
                return site.image(json!({}));
            }
            let url = format!(
                "{path}?Expires={}&Signature={:x}",
                site.now_s,
                site.random.random::<u128>()
            );
            let bytes = 5000
                + xxh3_64(if state == Decoy { &url } else { &path }.as_bytes()) % 400_000
                + site.popular(8);
            site.get(&url, if state == Mended { &path } else { &url }, "", json!({"bytes": bytes}));
        })
    });
    assert_eq!(change["subject"], "Expires,Signature");
}

fn stock_levels(changes_each_s: u64) -> Site {
    Site::run(0.02, |site| {
        let url = format!("/stock/{}", site.popular(100));
        let cache_status = site.look_up(&url, 5, FOR_EVER);
        let etag = site.copies[&url].0 / changes_each_s;
        site.log(
            &url,
            &url,
            cache_status,
            json!({"cache_control": "max-age=5", "etag": format!("e{etag}")}),
        );
    })
}

#[test]
fn a_reply_that_changes_at_the_same_size_is_revalidated_and_not_kept_longer() {
    assert_eq!(kinds(&stock_levels(60).advise("")), ["revalidate"]);
    let advice = stock_levels(FOR_EVER).advise("");
    let lifetime =
        advice["changes"].as_array().unwrap().iter().find(|own| own["kind"] == "lifetime").unwrap();
    assert_eq!(lifetime["title"], "Keep /stock/ fresh for 1m");
}

#[test]
fn an_array_of_records_gives_what_their_lines_give() {
    let site = behind_a_balancer(Faulty);
    let array = Value::from(site.lines.clone());
    for log in [format!("{array}"), format!("{array:#}\n")] {
        assert_eq!(Site::advise_on(log, ""), site.advise(""));
    }
}

#[test]
fn each_cdns_fetch_time_is_read() {
    for record in [
        r#"{"EdgeStartTimestamp":1700000000,"ClientRequestURI":"/a","EdgeResponseStatus":200,"EdgeResponseBytes":9,"OriginResponseDurationMs":250}"#,
        r#"{"reqTimeSec":"1700000000","reqPath":"/a","statusCode":"200","bytes":"9","turnAroundTimeMSec":"250"}"#,
        r#"{"timestamp":"2026-03-02T10:00:00Z","httpRequest":{"requestUrl":"/a","status":200,"responseSize":"9","latency":"0.25s"}}"#,
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{record}\n")).unwrap();
        let rows = evictd("simulate --policy lru --capacity 100").arg(file.path()).json();
        assert_eq!(rows[0]["mean_response_ms"], 250.0, "{record}");
    }
}

#[test]
fn a_patch_has_the_safe_changes_and_those_that_are_accepted() {
    let site = Site::run(0.05, |site| {
        let path = format!("/page/{}", site.popular(300));
        let url = format!("{path}?gclid={}", site.random.random::<u32>());
        site.get(&url, &url, &path, json!({}));
        site.image(json!({}));
        site.log("/favicon.ico", "", "MISS", json!({"status": 404}));
    });
    let folder = tempfile::tempdir().unwrap();
    let [conf, patch] = ["nginx.conf", "advice.patch"].map(|name| folder.path().join(name));
    let text = "http {\n  proxy_cache_path /c keys_zone=z:99m max_size=9g inactive=1d;\n  server {\n    location / {\n      proxy_cache z;\n      proxy_pass http://app;\n    }\n  }\n}\n";
    std::fs::write(&conf, text).unwrap();
    let patched = |accept: &str| {
        let advice = site.advise(&format!(
            "--config {} --patch {} {accept}",
            conf.display(),
            patch.display()
        ));
        let diff = std::fs::read_to_string(&patch).unwrap();
        assert_eq!(kinds(&advice), ["ignore_param", "cache_errors"]);
        (
            advice["patch"]["changes"].clone(),
            diff.contains("gclid"),
            diff.contains("proxy_cache_valid 404"),
        )
    };
    assert_eq!(patched(""), (json!([0]), true, false));
    assert_eq!(patched("--accept 2"), (json!([0, 1]), true, true));
    assert_eq!(patched("--accept all"), (json!([0, 1]), true, true));
    assert_eq!(std::fs::read_to_string(&conf).unwrap(), text);

    let log = "tests/fixtures/recorded/nginx.log";
    let refusal = |flags: String| evictd(&format!("advise {log} {flags}")).fails();
    assert!(refusal(format!("--patch {}", patch.display())).contains("--config"));
    assert!(
        refusal(format!("--config {0} --patch {0}", conf.display())).contains("is not a patch")
    );
    assert!(
        refusal(format!("--config {} --patch {} --accept 3", conf.display(), patch.display()))
            .contains("there are 0")
    );
}

#[test]
fn one_agent_with_copies_of_its_own_is_not_taken_for_vary() {
    let site = Site::run(1.0, |site| {
        let url = format!("/page/{}", site.popular(1500));
        let agent = if site.chance(0.3) { "Reader/1" } else { "Browser/1" };
        site.get(&url, &format!("{url} {agent}"), &url, json!({"user_agent": agent}));
    });
    assert!(!kinds(&site.advise("")).contains(&"vary"));
}
