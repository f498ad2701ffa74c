//! `advise` on generated logs, with causes and decoys planted under names that no list knows.

use std::collections::HashMap;

use evictd::internals::*;
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::{Run, evictd};

const REQUESTS: u64 = 60_000;
const CAPACITY: u64 = 400 << 20;
const LASTING: u64 = u64::MAX;

/// A URL, what its size follows from, and its lifetime in seconds, which is 0 if it is never kept.
type Request = (String, String, u64);
/// A share of the requests, and how to make the one at some second.
type Section = (u32, fn(&mut Random, u64) -> Request);

fn popular(random: &mut Random, objects: u64) -> u64 {
    (random.random::<f64>().powi(3) * objects as f64) as u64
}

fn plain(url: String, lifetime_s: u64) -> Request {
    (url.clone(), url, lifetime_s)
}

const TRACKED: Section = (22, |random, _| {
    let path = format!("/articles/{}.html", popular(random, 500));
    (format!("{path}?wugle={:x}", random.random::<u32>()), path, LASTING)
});
const NEVER_KEPT: Section =
    (15, |random, _| plain(format!("/tiles/{}.png", popular(random, 100)), 0));
const SHORT_LIVED: Section =
    (14, |random, _| plain(format!("/feeds/news/{}", popular(random, 300)), 60));
const SHUFFLED: Section = (12, |random, _| {
    let item = popular(random, 500);
    let mut params = [format!("frob={item}"), "nix=2".into(), "zub=3".into()];
    params.shuffle(random);
    (format!("/catalog?{}", params.join("&")), format!("catalog{item}"), LASTING)
});
const STATIC: Section =
    (10, |random, _| plain(format!("/feeds/old/{}.js", popular(random, 1000)), LASTING));
const DECOYS: [Section; 6] = [
    // Pages, widths, and a version that keeps the size.
    (6, |random, _| {
        plain(format!("/list{}?leaf={}", popular(random, 20), popular(random, 200)), LASTING)
    }),
    (6, |random, _| {
        plain(
            format!("/{}.jpg?wid={}", popular(random, 900), 100 * random.random_range(1..9)),
            LASTING,
        )
    }),
    (6, |random, second| {
        let path = format!("/bundles/{}.js", popular(random, 300));
        (format!("{path}?gen={}", second / 600), path, LASTING)
    }),
    // One path whose replies all have one size.
    (3, |random, _| (format!("/square?cell={}", popular(random, 2000)), "square".into(), LASTING)),
    // Never kept, but by its name or its sizes not the same for all.
    (3, |random, _| plain(format!("/account/{}", popular(random, 10)), 0)),
    (3, |random, _| {
        (format!("/greeting/{}", popular(random, 10)), random.random::<u32>().to_string(), 0)
    }),
];

/// nginx's log of an LRU cache, at ten requests a second.
fn log(sections: &[Section], capacity_bytes: u64, seed: u64) -> NamedTempFile {
    let (mut random, mut cache) =
        (Random::seed_from_u64(seed), Cache::new(Config::new(capacity_bytes, Choice::lru())));
    let (mut fetched, mut text) = (HashMap::new(), String::new());
    let turns: Vec<_> =
        sections.iter().flat_map(|&(share, make)| vec![make; share as usize]).collect();
    for second in (0..REQUESTS).map(|n| n / 10) {
        let (url, content, lifetime_s) =
            turns[random.random_range(0..turns.len())](&mut random, second);
        let size = 1000 + xxhash_rust::xxh3::xxh3_64(content.as_bytes()) % 20_000;
        let mut is_held = || {
            cache.record(&Event::access(url.as_bytes(), size), &mut Victims::discarded()).decision
                == Decision::Hit
        };
        let status = match lifetime_s > 0 && is_held() {
            true if second - fetched[&url] <= lifetime_s => "HIT",
            true => "EXPIRED",
            false => "MISS",
        };
        let time = jiff::Timestamp::from_second(1_700_000_000 + second as i64)
            .unwrap()
            .strftime("%d/%b/%Y:%T +0000");
        text += &format!(
            "192.0.2.1 - - [{time}] \"GET {url} HTTP/1.1\" 200 {size} \"-\" \"-\" {status}\n"
        );
        if status != "HIT" {
            fetched.insert(url, second);
        }
    }
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn advise(log: &NamedTempFile, flags: &str) -> Value {
    evictd(&format!("advise {flags}")).arg(log.path()).json()
}

fn changes(advice: &Value) -> Vec<(&str, &str)> {
    let changes = advice["changes"].as_array().unwrap().iter();
    changes.map(|own| (own["kind"].as_str().unwrap(), own["subject"].as_str().unwrap())).collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn planted_causes_are_ranked_in_order_and_no_decoy_is_offered() {
    let sections = [&[TRACKED, NEVER_KEPT, SHORT_LIVED, SHUFFLED, STATIC][..], &DECOYS].concat();
    for seed in 0..3 {
        let advice = advise(&log(&sections, CAPACITY, seed), "--capacity 400MiB");
        let expected = [
            ("ignore_param", "wugle"),
            ("uncacheable", "/tiles/"),
            ("lifetime", "/feeds/news/"),
            ("sort_params", "frob,nix,zub"),
        ];
        let mut offered = changes(&advice);
        // It saves the bytes of the same expired copies.
        assert!(
            offered.extract_if(.., |(kind, _)| *kind == "revalidate").count() == 1,
            "{advice:#}"
        );
        assert_eq!(offered, expected, "{advice:#}");
        let (logged, simulated) =
            (number(&advice["origin_fetches"]), number(&advice["simulated_fetches"]));
        assert!((simulated / logged - 1.0).abs() < 0.02, "{advice:#}");
    }
}

#[test]
fn a_saving_is_what_the_origin_would_see_with_its_other_requests() {
    const UNTRACKED: Section = (22, |random, second| {
        let (_, path, lifetime_s) = TRACKED.1(random, second);
        plain(path, lifetime_s)
    });
    let [tracked, mended] =
        [TRACKED, UNTRACKED].map(|own| log(&[own, STATIC, SHORT_LIVED], 4 << 20, 1));
    let post =
        "192.0.2.1 - - [15/Nov/2023:00:00:00 +0000] \"POST /cart HTTP/1.1\" 200 9 \"-\" \"-\" -\n";
    for log in [&tracked, &mended] {
        std::fs::write(log, std::fs::read_to_string(log).unwrap() + &post.repeat(50_000)).unwrap();
    }
    let [before, after] = [&tracked, &mended].map(|log| advise(log, ""));
    let saved = 1.0 - number(&after["origin_fetches"]) / number(&before["origin_fetches"]);
    assert_eq!(changes(&before)[0], ("ignore_param", "wugle"));
    assert!(
        (number(&before["changes"][0]["fewer_fetches"]) - saved).abs() < 0.01,
        "{saved}: {before:#}"
    );
    assert_eq!(
        (&after["capacity_bytes"], &after["capacity_source"]),
        (&Value::Null, &"estimated".into())
    );
    assert_eq!(before["causes"][0]["fetches"], 50_000);
}

#[test]
fn parameters_that_come_together_are_one_change_and_a_token_has_its_warning() {
    const SIGNED: Section = (1, |random, _| {
        let path = format!("/films/{}.mp4", popular(random, 300));
        (
            format!("{path}?till={}&seal={:032x}", random.random::<u16>(), random.random::<u128>()),
            path,
            LASTING,
        )
    });
    let advice = advise(&log(&[SIGNED], CAPACITY, 1), "--capacity 1GiB");
    assert_eq!(changes(&advice), [("ignore_param", "seal,till")]);
    assert!(advice["changes"][0]["warning"].as_str().unwrap().contains("checked before the cache"));

    let conf = NamedTempFile::new().unwrap();
    let text = "http { proxy_cache_path /c keys_zone=z:99m max_size=1g inactive=1d; server { location / { proxy_cache z; proxy_pass http://app; } } }";
    std::fs::write(&conf, text).unwrap();
    let advice =
        advise(&log(&[SIGNED], CAPACITY, 1), &format!("--config {}", conf.path().display()));
    assert_eq!(advice["changes"][0]["lines"], "");
    assert!(advice["changes"][0]["refusal"].as_str().unwrap().contains("served to anyone"));
}

#[test]
fn a_parameter_that_selects_content_on_one_path_is_not_offered_for_any() {
    const SELECTING: Section =
        (1, |random, _| plain(format!("/pick?wugle={}", popular(random, 9)), LASTING));
    let advice = advise(&log(&[TRACKED, SELECTING, STATIC], CAPACITY, 1), "--capacity 1GiB");
    assert_eq!(changes(&advice), []);
}

#[test]
fn a_free_setting_that_does_as_well_as_steering_comes_first() {
    const ONCE: Section =
        (10, |random, _| plain(format!("/once/{}", random.random::<u64>()), LASTING));
    const EVEN: Section =
        (10, |random, _| plain(format!("/even/{}", random.random_range(0..100)), LASTING));
    let advice = advise(
        &log(&[ONCE, EVEN], 2 << 20, 1),
        "--capacity 2MiB --request-cost 0.001 --gigabyte-cost 0.1",
    );
    assert_eq!(changes(&advice)[0].0, "min_uses", "{advice:#}");
    assert!(changes(&advice).contains(&("steer", "learned")));
    let best = &advice["changes"][0];
    let money = number(&best["fewer_fetches"]) * number(&advice["simulated_fetches"]) * 0.001;
    assert!((number(&best["money"]) / money - 1.0).abs() < 0.01, "{advice:#}");
}

#[test]
fn squid_s_own_gdsf_is_priced_as_one_that_counts_requests() {
    let log = log(&[STATIC], 1 << 20, 1);
    let advice = advise(&log, "--capacity 1MiB --proxy squid");
    let place = changes(&advice).iter().position(|(kind, _)| *kind == "proxy_policy").unwrap();
    let simulate = "simulate --capacity 1MiB --policy lru,gdsf:admit=always --objective hits";
    let rows = evictd(simulate).arg(log.path()).json();
    let [lru, gdsf] = [0, 1].map(|row| 1.0 - number(&rows[row]["hit_ratio"]));
    let predicted = number(&advice["changes"][place]["fewer_fetches"]);
    assert!((predicted - (1.0 - gdsf / lru)).abs() < 0.005, "{gdsf} for {lru}: {advice:#}");
}

#[test]
fn it_says_so_if_nothing_is_worth_doing() {
    let printed = evictd("advise").arg(log(&[STATIC], CAPACITY, 1).path()).succeeds();
    assert!(printed.contains("Nothing is worth changing"), "{printed}");
}

#[test]
fn text_from_a_log_reaches_no_configuration_and_many_names_do_no_harm() {
    const ODD: [Section; 3] = [
        (1, |random, _| {
            let path = format!("/{}", popular(random, 500));
            (format!("{path}?a;}}$x\x1b[2J<b>={}", random.random::<u32>()), path, LASTING)
        }),
        (1, |random, _| plain(format!("/a;}}$x\x1b[2J<b>/{}", popular(random, 9)), 0)),
        (4, |random, _| {
            // Over 100,000 names in all.
            let [a, b, c] = random.random::<[u32; 3]>();
            plain(format!("/many?n{a}=1&m{b}=1&l{c}=1"), LASTING)
        }),
    ];
    let (log, page) =
        (log(&[&ODD[..], &[(1, TRACKED.1)]].concat(), CAPACITY, 1), NamedTempFile::new().unwrap());
    let printed =
        evictd("advise --capacity 1GiB --report").args([page.path(), log.path()]).succeeds();
    assert!(
        printed.contains("Leave wugle out") && !printed.contains("$x") && !printed.contains('\x1b'),
        "{printed}"
    );
    assert!(!std::fs::read_to_string(page).unwrap().contains("<b>"));
}
