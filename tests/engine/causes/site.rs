//! A made-up site behind a proxy that never evicts.

use std::collections::HashMap;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::{Run, evictd};

const REQUESTS: u64 = 20_000;
pub const FOR_EVER: u64 = u64::MAX / 2;

/// A proxy that never evicts, and its log.
pub struct Site {
    pub random: Random,
    pub now_s: u64,
    /// When each copy was fetched, and when it was last asked for.
    pub copies: HashMap<String, (u64, u64)>,
    pub lines: Vec<Value>,
    pub fetches: f64,
}

impl Site {
    pub fn run(gap_s: f64, mut visit: impl FnMut(&mut Self)) -> Self {
        let mut site = Self {
            random: Random::seed_from_u64(5),
            now_s: 0,
            copies: HashMap::new(),
            lines: Vec::new(),
            fetches: 0.0,
        };
        for turn in 0..REQUESTS {
            site.now_s = (turn as f64 * gap_s) as u64;
            visit(&mut site);
        }
        site
    }

    pub fn popular(&mut self, objects: u64) -> u64 {
        (self.random.random::<f64>().powi(2) * objects as f64) as u64
    }

    pub fn chance(&mut self, share: f64) -> bool {
        self.random.random_bool(share)
    }

    pub fn look_up(&mut self, key: &str, life_s: u64, idle_s: u64) -> &'static str {
        let now_s = self.now_s;
        let (status, fetched_s) = match self.copies.get(key) {
            Some(&(_, asked_s)) if now_s - asked_s > idle_s => ("MISS", now_s),
            Some(&(fetched_s, _)) if now_s - fetched_s > life_s => ("EXPIRED", now_s),
            Some(&(fetched_s, _)) => ("HIT", fetched_s),
            None => ("MISS", now_s),
        };
        self.copies.insert(key.into(), (fetched_s, now_s));
        status
    }

    /// The size follows from `content`. `more` adds fields, or replaces them.
    pub fn log(&mut self, url: &str, content: &str, cache_status: &str, more: Value) {
        let mut line = json!({
            "time": 1_700_000_000 + self.now_s, "method": "GET", "url": url, "status": 200,
            "bytes": 5000 + xxh3_64(content.as_bytes()) % 40_000, "cache_status": cache_status,
        });
        line.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        self.fetches += f64::from(!cache_status.ends_with("HIT") && line["method"] != "PURGE");
        self.lines.push(line);
    }

    pub fn get(&mut self, url: &str, key: &str, content: &str, more: Value) {
        let status = self.look_up(key, FOR_EVER, FOR_EVER);
        self.log(url, content, status, more);
    }

    pub fn image(&mut self, more: Value) {
        let url = format!("http://shop.test/img/{}.png", self.popular(300));
        self.get(&url, &url, &url, more);
    }

    pub fn advise_on(log: String, flags: &str) -> Value {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, log).unwrap();
        evictd(&format!("advise {flags}")).arg(file.path()).json()
    }

    pub fn advise(&self, flags: &str) -> Value {
        Self::advise_on(self.lines.iter().map(|line| format!("{line}\n")).collect(), flags)
    }
}
