//! A real proxy's hit ratio falls, and evictd says why.

use std::{collections::BTreeMap, time::Duration};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    Run, equal, eventually, evictd, http,
    proxy::{Kind, Proxy, files},
    running::{edit, start, stock_proxy},
    service::Service,
};

const BRIEF: &str = "X-Reply: brief\r\n";

struct Stage {
    proxy: Proxy,
    service: Service,
}

impl Stage {
    /// A site whose 60 images are all held.
    fn new(kind: Kind) -> Self {
        let proxy = stock_proxy(kind, 16);
        let stage = Self { service: start(&proxy, "--steer --yes"), proxy };
        stage.send(0..180, image, "");
        stage
    }

    /// The usual traffic goes on between the requests.
    fn send(&self, numbers: std::ops::Range<u64>, path: impl Fn(u64) -> String, headers: &str) {
        let mut client = self.proxy.client();
        for n in numbers {
            assert_eq!(client(path(n).as_bytes(), headers).unwrap(), 200);
            assert_eq!(client(image(n).as_bytes(), "").unwrap(), 200);
        }
    }

    /// Asks for 40 objects, again and again, each time after their lifetime of a second.
    fn poll(&self, rounds: u64, directory: &str, headers: &str) {
        for _ in 0..rounds {
            self.send(0..80, |n| format!("{directory}changing{}", n % 40), headers);
            std::thread::sleep(Duration::from_millis(2100));
        }
    }

    #[track_caller]
    fn shows(&self, cause: &str, path: &str) {
        let log = self.proxy.folder.path().join("evictd.log");
        let misses = eventually(|| {
            let misses = self.service.cli("cache misses").json();
            let lines = self
                .proxy
                .read("evictd.log")
                .lines()
                .filter(|line| !line.contains("evictd"))
                .count();
            let stats = self.service.cache("default").stats();
            equal("requests", misses["requests"].as_u64(), Some(lines as u64))?;
            equal(
                "misses",
                fetches(&misses["causes"]).values().sum(),
                stats.requests - stats.hits,
            )?;
            equal("at the origin", stats.requests - stats.hits, self.proxy.origin.fetches())
                .map(|()| misses)
        });
        assert_eq!(
            (misses["causes"][0]["cause"].as_str(), misses["paths"][0]["path"].as_str()),
            (Some(cause), Some(path)),
            "{misses:#}"
        );

        let page = http::get(self.service.metrics_port, "/").unwrap().1;
        let first_cell = |table: &str| {
            page.split(table).nth(1).unwrap().split("<td>").nth(1).unwrap().to_owned()
        };
        assert!(first_cell("id=\"causes\"").starts_with(&format!("<b>{cause}<")), "{page}");
        assert!(first_cell("id=\"places\"").starts_with(&format!("{path}<")), "{page}");

        let config = self.proxy.folder.path().join("proxy.conf");
        let advice = evictd("advise --config").arg(config).arg(log).json();
        let [live, advised] = [&misses, &advice].map(|own| fetches(&own["causes"]));
        let share = |all: &BTreeMap<String, u64>, cause| {
            *all.get(cause).unwrap_or(&0) as f64 / all.values().sum::<u64>() as f64
        };
        for cause in live.keys().chain(advised.keys()) {
            assert!(
                (share(&live, cause) - share(&advised, cause)).abs() <= 0.03,
                "{live:?} live, {advised:?} advised"
            );
        }
    }

    fn explains(&self, path: &str, words: &str) {
        let host = if self.proxy.kind == Kind::Squid {
            format!("127.0.0.1:{}", self.proxy.origin.port)
        } else {
            "site.test".into()
        };
        let said = self.service.cli(&format!("cache explain http://{host}{path}")).succeeds();
        assert!(said.contains(words), "{said}");
    }
}

fn image(n: u64) -> String {
    format!("/60000/image{}", (n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) % 60)
}

/// `advise` has a finer word for what is uncacheable, where its log has the reply's headers.
fn fetches(causes: &Value) -> BTreeMap<String, u64> {
    let mut by_cause = BTreeMap::new();
    for cause in causes.as_array().unwrap() {
        let name = cause["cause"].as_str().unwrap().replace("forbidden", "uncacheable");
        *by_cause.entry(name).or_default() += cause["fetches"].as_u64().unwrap();
    }
    by_cause
}

fn a_path_turns_private(kind: Kind) {
    let stage = Stage::new(kind);
    stage.poll(1, "/900/account/", BRIEF);
    stage.send(0..1500, |n| format!("/900/account/changing{}", n % 40), "X-Reply: private\r\n");
    stage.shows("uncacheable", "/900/account/");
    stage.send(0..2, |_| "/900/private".into(), "");
    eventually(|| {
        equal("requests", stage.service.cache("default").stats().requests, 2 * (180 + 80 + 1502))
    });
    stage.explains("/900/private", "It is not kept");
    stage.explains(&image(0), "It is held");
}

fn a_parameter_busts_the_cache(kind: Kind) {
    let stage = Stage::new(kind);
    stage.send(0..300, |n| format!("/900/app.js?t={n}"), "");
    stage.shows("first_request", "/900/app.js");
}

fn a_crawler_comes(kind: Kind) {
    let stage = Stage::new(kind);
    stage.send(0..300, |n| format!("/900/archive/{}/{n}", 2000 + n % 20), "");
    stage.shows("first_request", "/900/archive/");
}

fn a_lifetime_is_shortened(kind: Kind) {
    let stage = Stage::new(kind);
    stage.poll(5, "/900/news/", BRIEF);
    stage.shows("expired", "/900/news/");
}

fn the_disk_shrinks(kind: Kind) {
    let stage = Stage::new(kind);
    let (old, new) = if kind == Kind::Nginx {
        ("max_size=16m", "max_size=2m")
    } else {
        ("cache 16 ", "cache 2 ")
    };
    edit(&stage.proxy, "conf.d/site.conf", old, new);
    stage.proxy.process.signal(Signal::HUP);
    let cache = stage.service.cache("default");
    eventually(|| {
        equal("has shrunk", cache.info().unwrap().config.unwrap().capacity_bytes <= 2 << 20, true)
    });
    for round in 0..250 {
        stage.send(round..round + 1, |n| image(n + 1000), "");
        std::thread::sleep(Duration::from_millis(80));
    }
    stage.shows("evicted", "/60000/");
    let has_left = |n: &u64| {
        stage.service.cli(&format!("cache explain {}", image(*n))).json()["resident"] == false
    };
    stage.explains(&image((0..200).find(has_left).unwrap()), "evicted to make room");
}

#[test]
#[ignore = "needs other programs; tests/run runs it"]
fn a_file_of_nginx_s_that_has_gone_before_it_is_read_was_cacheable() {
    let stage = Stage::new(Kind::Nginx);
    let causes = || fetches(&stage.service.cli("cache misses").json()["causes"]);
    let are = |first_requests, evicted| {
        let mut expected = BTreeMap::from([("first_request".to_owned(), first_requests)]);
        expected.extend((evicted > 0).then(|| ("evicted".to_owned(), evicted)));
        eventually(|| equal("causes", &causes(), &expected));
    };
    let send_new = || stage.send(0..20, |n| format!("/900/new{n}"), "");
    are(60, 0);

    let cache = stage.proxy.folder.path().join("cache");
    let earlier = files(&cache);
    stage.service.process.signal(Signal::STOP);
    send_new();
    for file in files(&cache).into_iter().filter(|file| !earlier.contains(file)) {
        std::fs::remove_file(file).unwrap();
    }
    stage.service.process.signal(Signal::CONT);
    are(80, 0);
    send_new();
    are(80, 20);
}

crate::on_each!(a_path_turns_private, squid: Squid, nginx: Nginx);
crate::on_each!(a_parameter_busts_the_cache, squid: Squid, nginx: Nginx);
crate::on_each!(a_crawler_comes, squid: Squid, nginx: Nginx);
crate::on_each!(a_lifetime_is_shortened, squid: Squid, nginx: Nginx);
crate::on_each!(the_disk_shrinks, squid: Squid, nginx: Nginx);
