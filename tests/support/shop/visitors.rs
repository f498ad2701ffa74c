//! The shop's traffic.

use std::time::Duration;

use rand::{
    RngExt, SeedableRng,
    seq::{IndexedRandom, SliceRandom},
};
use rand_distr::Zipf;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::origin::size_of;

const PER_SECOND: u32 = 250;
const RANGE_BYTES: usize = 128 << 10;
const ENCODINGS: [&str; 6] =
    ["gzip, br", "gzip, br", "gzip, br, zstd", "gzip, deflate", "gzip", ""];

pub struct Visit {
    pub at: Duration,
    pub method: &'static str,
    pub path: String,
    /// Each ends in CRLF.
    pub headers: String,
}

/// What a scenario adds to the images, personal pages, 404s and POSTs that every site has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Traffic {
    Plain,
    Variants,
    Encodings,
    /// Replies that vary by the user agent.
    Agents,
    /// Tracking tags, and parameters in any order.
    Tags,
    Shuffled,
    AnalyticsCookies,
    Ranges,
    /// Short-lived replies with no validator.
    News,
    /// Short-lived replies with one.
    Pages,
    Crowds,
    Errors,
    Purges,
    Downloads,
    LargeOneTimers,
    /// Many of two sizes, which push out objects that are all equally popular and would fit in the store.
    OneTimers,
    /// A fifth of the objects are `no-store`, and a tenth are short-lived. Nothing else is requested.
    MixedLifetimes,
}

struct Visitors {
    random: Random,
    visits: Vec<Visit>,
    now: Duration,
}

impl Visitors {
    fn popular(&mut self, objects: u32) -> u32 {
        self.random.sample(Zipf::new(f64::from(objects), 0.85).unwrap()) as u32
    }

    fn add(&mut self, delay_ms: u64, method: &'static str, path: String, headers: String) {
        self.visits.push(Visit {
            at: self.now + Duration::from_millis(delay_ms),
            method,
            path,
            headers,
        });
    }

    fn get(&mut self, folder: &str, objects: u32, headers: String) {
        let path = format!("/{folder}/{}", self.popular(objects));
        self.add(0, "GET", path, headers);
    }

    fn ordinary(&mut self) {
        match self.random.random_range(0..100) {
            0..2 => self.add(0, "POST", "/cart".into(), "Content-Length: 0\r\n".into()),
            2..5 => self.get("me", 1, String::new()),
            5..6 => self.get("gone", 100_000, String::new()),
            _ => self.get("img", 4000, String::new()),
        }
    }

    fn watch_video(&mut self) {
        let path = format!("/video/{}.mp4", self.popular(12));
        let size = size_of(&path, 1_500_000);
        let parts = self.random.random_range(1..=size.div_ceil(RANGE_BYTES));
        for part in 0..parts {
            let last = ((part + 1) * RANGE_BYTES).min(size) - 1;
            let range = format!("Range: bytes={}-{last}\r\n", part * RANGE_BYTES);
            self.add(150 * part as u64, "GET", path.clone(), range);
        }
    }

    fn next(&mut self, traffic: Traffic) {
        let none = String::new();
        match (traffic, self.random.random_range(0..100)) {
            (Traffic::Variants | Traffic::Encodings, 0..25) => {
                let accepted = match *ENCODINGS.choose(&mut self.random).unwrap() {
                    "" => none,
                    codings => format!("Accept-Encoding: {codings}\r\n"),
                };
                self.get("js", 150, accepted);
            }
            (Traffic::Variants, 25..40) => {
                let language = ["en", "en", "de", "fr", "ja"].choose(&mut self.random).unwrap();
                self.get("help", 100, format!("Accept-Language: {language}\r\n"));
            }
            (Traffic::Agents, 0..30) => {
                let agent = format!("User-Agent: Browser/{}\r\n", self.popular(40));
                self.get("agent", 60, agent);
            }
            (Traffic::Tags, 0..30) => {
                let path = format!(
                    "/img/{}?utm_source=s{}&gclid={}",
                    self.popular(300),
                    self.popular(3),
                    self.visits.len()
                );
                self.add(0, "GET", path, none);
            }
            (Traffic::Shuffled, 0..40) => {
                let mut params = ["ka=1", "kb=2", "kc=3"];
                params.shuffle(&mut self.random);
                let path = format!("/img/{}?{}", self.popular(300), params.join("&"));
                self.add(0, "GET", path, none);
            }
            (Traffic::AnalyticsCookies, 0..40) => {
                self.get("img", 4000, "Cookie: _ga=1; _fbp=2\r\n".into())
            }
            (Traffic::Ranges, 0..1) => self.watch_video(),
            (Traffic::News, 0..40) => self.get("news", 200, none),
            (Traffic::Pages, 0..40) => self.get("page", 200, none),
            (Traffic::Crowds, 0..3) => {
                let path = format!("/live/{}.ts", self.visits.len());
                for _ in 0..10 {
                    let delay_ms = self.random.random_range(0..600);
                    self.add(delay_ms, "GET", path.clone(), String::new());
                }
            }
            (Traffic::Errors, 0..20) => self.get("gone", 100, none),
            (Traffic::Errors, 20..30) => self.get("old", 100, none),
            (Traffic::Purges, 0..8) => {
                let path = format!("/img/{}", self.popular(300));
                self.add(0, "PURGE", path, none);
            }
            (Traffic::Downloads, 0..8) => self.get("zip", 30, none),
            (Traffic::LargeOneTimers, 0..6) => {
                self.add(0, "GET", format!("/zip/{}", self.visits.len()), none)
            }
            (Traffic::OneTimers, draw @ 0..50) => {
                let folder = if draw < 15 { "zip" } else { "img" };
                self.add(0, "GET", format!("/{folder}/once{}", self.visits.len()), none)
            }
            (Traffic::OneTimers, _) => {
                let path = format!("/img/{}", self.random.random_range(0..900));
                self.add(0, "GET", path, none);
            }
            (Traffic::MixedLifetimes, _) => {
                let object = self.popular(4000);
                let folder = ["img", "img", "me", "img", "news", "img", "img", "me", "img", "img"];
                self.add(0, "GET", format!("/{}/{object}", folder[object as usize % 10]), none);
            }
            _ => self.ordinary(),
        }
    }
}

/// In the order of their times.
pub fn visits(traffic: Traffic, seconds: u32, seed: u64) -> Vec<Visit> {
    let mut visitors =
        Visitors { random: Random::seed_from_u64(seed), visits: Vec::new(), now: Duration::ZERO };
    for turn in 0..seconds * PER_SECOND {
        visitors.now = Duration::from_secs(1) * turn / PER_SECOND;
        visitors.next(traffic);
    }
    visitors.visits.sort_by_key(|visit| visit.at);
    visitors.visits
}
