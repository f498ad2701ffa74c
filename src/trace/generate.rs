//! Synthetic web workloads in the manner of WebTraff, in constant memory.
//!
//! An object's URL, size, type and host are all functions of its number and the seed.

use std::{io::Write, str::FromStr};

use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, StandardNormal, Zipf};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

use super::{Source, TraceError};
use crate::cache::Event;

const START_MS: u64 = 1_700_000_000_000;
/// Requests that temporal locality reaches back over.
const RECENT: usize = 1024;
const LARGEST_BYTES: f64 = 1e9;
/// Sizes in the heavy tail: its share of objects, where it starts, and Pareto's alpha.
const TAIL: (f64, f64, f64) = (0.02, 10.0, 1.2);
/// Content type, extension, cumulative share of objects, and size relative to the median.
const TYPES: [(&str, &str, f64, f64); 5] = [
    ("image/jpeg", "jpg", 0.55, 1.0),
    ("text/html", "html", 0.80, 0.7),
    ("application/javascript", "js", 0.96, 1.5),
    ("audio/mpeg", "mp3", 0.98, 8.0),
    ("video/mp4", "mp4", 1.0, 20.0),
];

/// What happens on top of the steady traffic.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    Steady,
    /// In every tenth of the run, a crawler reads a stretch of objects that nobody else wants.
    Scan,
    /// Half of the requests cycle through a fixed set, half as large as the catalogue.
    Loop,
    /// Halfway through, a new catalogue replaces the old.
    Shift,
    /// In the middle third, four requests in five are for one-timers.
    Flood,
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text {
            "steady" => Self::Steady,
            "scan" => Self::Scan,
            "loop" => Self::Loop,
            "shift" => Self::Shift,
            "flood" => Self::Flood,
            _ => return Err("the patterns are steady, scan, loop, shift, flood"),
        })
    }
}

#[derive(Debug, Clone)]
pub struct Workload {
    pub requests: u64,
    /// The catalogue that popular requests draw from.
    pub objects: u64,
    pub zipf: f64,
    /// The share of requests for objects that are never requested again.
    pub one_timers: f64,
    /// The share of requests that repeat a recent one.
    pub locality: f64,
    /// How many times the catalogue is replaced, object by object, per million requests.
    pub drift: f64,
    pub median_bytes: u64,
    pub hosts: u64,
    pub requests_per_second: f64,
    pub pattern: Pattern,
    pub seed: u64,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            requests: 1_000_000,
            objects: 100_000,
            zipf: 0.8,
            one_timers: 0.15,
            locality: 0.1,
            drift: 0.1,
            median_bytes: 8192,
            hosts: 50,
            requests_per_second: 20.0,
            pattern: Pattern::Steady,
            seed: 1,
        }
    }
}

/// Object numbers, whose top bits keep the populations apart.
const ONE_TIMERS: u64 = 1 << 62;
const LOOPED: u64 = 1 << 61;
const SHIFTED: u64 = 1 << 60;

impl Workload {
    fn traits_of(&self, number: u64) -> SplitMix64 {
        SplitMix64::seed_from_u64(crate::base::fingerprint(
            &(u128::from(self.seed) << 64 | u128::from(number)).to_le_bytes(),
        ))
    }

    /// The object that the pattern asks for at this position, if it does.
    fn patterned(&self, at: u64, looped: &mut u64, random: &mut impl RngExt) -> Option<u64> {
        let progress = at as f64 / self.requests as f64;
        match self.pattern {
            Pattern::Scan if (progress * 10.0).fract() > 0.75 => Some(ONE_TIMERS | at),
            Pattern::Flood if (1.0..2.0).contains(&(progress * 3.0)) && random.random_bool(0.8) => {
                Some(ONE_TIMERS | at)
            }
            Pattern::Loop if random.random_bool(0.5) => {
                *looped = (*looped + 1) % self.objects.div_ceil(2);
                Some(LOOPED | *looped)
            }
            _ => None,
        }
    }

    /// The object that holds a rank of popularity now. Each rank changes hands on its own schedule.
    fn holder(&self, rank: u64, at: u64) -> u64 {
        let phase: f64 = self.traits_of(rank).random();
        let generation = (at as f64 / 1e6 * self.drift + phase) as u64;
        let is_shifted = self.pattern == Pattern::Shift && at >= self.requests / 2;
        let number = generation.wrapping_mul(self.objects).wrapping_add(rank) % SHIFTED;
        if is_shifted { SHIFTED | number } else { number }
    }

    fn describe<'a>(&self, number: u64, url: &'a mut Vec<u8>, jitter: f64) -> Event<'a> {
        let mut traits = self.traits_of(!number);
        let (name, kind): (u64, f64) = (traits.random(), traits.random());
        let &(content_type, extension, _, scale) =
            TYPES.iter().find(|t| kind < t.2).unwrap_or(&TYPES[0]);
        let spread = if traits.random_bool(TAIL.0) {
            TAIL.1 * libm::pow(1.0 - traits.random::<f64>(), -1.0 / TAIL.2)
        } else {
            libm::exp(1.1 * Distribution::<f64>::sample(&StandardNormal, &mut traits))
        };
        let size = (self.median_bytes as f64 * scale * spread).clamp(1.0, LARGEST_BYTES);
        let host = (traits.random::<f64>().powi(2) * self.hosts as f64) as u64;
        let mut origin = self.traits_of(ONE_TIMERS | LOOPED | host);
        let connect_ms = 5.0 * libm::pow(100.0, origin.random());
        let bytes_per_ms = 200.0 * libm::pow(50.0, origin.random());
        url.clear();
        // Writing to a vector cannot fail.
        let _ = write!(
            url,
            "http://host{host}.example/assets/{:02}/{name:016x}.{extension}",
            name % 16
        );
        let fetch_ms = ((connect_ms + size / bytes_per_ms) * jitter).ceil() as u32;
        Event { fetch_ms, content_type, ..Event::access(url, size as u64) }
    }
}

impl Source for Workload {
    fn read(&mut self, each: &mut dyn FnMut(Event) -> bool) -> Result<(), TraceError> {
        let popularity = Zipf::new(self.objects as f64, self.zipf)
            .map_err(|error| TraceError::Empty(format!("the workload is impossible: {error}")))?;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.seed);
        let (mut recent, mut repeatable) = (vec![0; RECENT], 0);
        let (mut url, mut looped) = (Vec::new(), 0);
        for at in 0..self.requests {
            let number = self.patterned(at, &mut looped, &mut random).unwrap_or_else(|| {
                let draw: f64 = random.random();
                if draw < self.one_timers {
                    return ONE_TIMERS | at;
                }
                let number = if draw < self.one_timers + self.locality && repeatable > 0 {
                    let back = libm::pow(repeatable.min(RECENT) as f64, random.random()) as usize;
                    recent[(repeatable - back) % RECENT]
                } else {
                    self.holder(popularity.sample(&mut random) as u64, at)
                };
                recent[repeatable % RECENT] = number;
                repeatable += 1;
                number
            });
            let event = self.describe(number, &mut url, random.random_range(0.75..1.25));
            let time_ms = START_MS + (at as f64 * 1e3 / self.requests_per_second).min(1e14) as u64;
            if !each(Event { time_ms, ..event }) {
                break;
            }
        }
        Ok(())
    }
}
