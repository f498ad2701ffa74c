//! Finds the copies that went for a reason other than room or age: a purge, or a time without requests.

use foldhash::{HashMap, HashSet};

use super::{
    odds::Odds,
    repeat::{Evidence, Repeat},
};
use crate::trace::CacheStatus;

const MIN_MISSES: u64 = 20;
/// Lines are not in the exact order of their requests, so a few copies seem to outlast a purge.
const MAX_SURVIVAL: f64 = 0.02;
/// The values of `inactive` that people configure, in minutes.
const ROUND_MINUTES: [u64; 22] = [
    1, 2, 3, 5, 10, 15, 20, 30, 45, 60, 90, 120, 180, 240, 360, 480, 720, 1440, 2880, 4320, 10_080,
    43_200,
];
/// nginx's cache manager may sleep this long.
const MANAGER_DELAY_MS: u64 = 12_000;

fn sampled(repeats: &[Repeat]) -> impl Iterator<Item = &Repeat> {
    repeats.iter().filter(|repeat| repeat.is_sampled)
}

/// The families of objects that no purge leaves, at ages at which they are otherwise still held.
pub fn purged_with_all(repeats: &[Repeat], family: impl Fn(&Repeat) -> u32) -> HashSet<u32> {
    if !repeats.iter().any(|repeat| repeat.follows_purge) {
        return HashSet::default();
    }
    let mut oldest_hits: HashMap<u32, u32> = HashMap::default();
    for hit in sampled(repeats).filter(|repeat| repeat.status == CacheStatus::Hit) {
        let oldest_ms = oldest_hits.entry(family(hit)).or_default();
        *oldest_ms = hit.age_ms.max(*oldest_ms);
    }
    let mut after_purge: HashMap<u32, Odds> = HashMap::default();
    for repeat in sampled(repeats).filter(|repeat| repeat.follows_purge) {
        if Some(&repeat.age_ms) <= oldest_hits.get(&family(repeat)) {
            after_purge
                .entry(family(repeat))
                .or_default()
                .count(repeat.status != CacheStatus::Miss);
        }
    }
    after_purge.retain(|_, odds| odds.misses() >= MIN_MISSES && odds.rate() <= MAX_SURVIVAL);
    after_purge.into_keys().collect()
}

/// The time without requests after which a copy is always gone, if it is a round one and sharp.
///
/// Eviction makes such a limit too, but one that moves with the traffic. A lifetime makes one on a copy's age.
pub fn inactive_ms(repeats: &[Repeat]) -> Option<u64> {
    let held = || sampled(repeats).filter(|repeat| repeat.status != CacheStatus::Miss);
    let longest_idle_ms = u64::from(held().map(|repeat| repeat.idle_ms).max()?);
    let delay_ms = |limit_ms: u64| MANAGER_DELAY_MS.min(limit_ms / 30);
    let mut limits = ROUND_MINUTES.into_iter().map(|minutes| minutes * 60_000);
    let limit_ms = limits.find(|&limit_ms| longest_idle_ms <= limit_ms + delay_ms(limit_ms))?;
    let odds_between = |from: f64, to: f64| -> Odds {
        let shares = from..=to;
        let within = sampled(repeats)
            .filter(|own| shares.contains(&(f64::from(own.idle_ms) / limit_ms as f64)));
        within.map(|own| own.status != CacheStatus::Miss).collect()
    };
    let windows = [0.98, 0.9].map(|from| odds_between(from, 0.999));
    let just_before = windows.into_iter().find(|odds| odds.tries >= 10)?;
    let is_sharp =
        just_before.rate() >= 0.9 * odds_between(0.5, 0.8).rate() && just_before.hits > 0;
    let is_no_lifetime =
        held().any(|own| own.status.found_expired() || u64::from(own.age_ms) > limit_ms * 3 / 2);
    let has_misses = odds_between(1.0, f64::INFINITY).misses() >= MIN_MISSES;
    (is_sharp && is_no_lifetime && has_misses).then_some(limit_ms)
}

/// The lines of objects whose replies nginx has stopped storing. `repeats` are in order of object.
///
/// It keeps the last copy, and so logs each request as expired. But a copy that it has stored is fresh
/// for the rest of that second, so two such lines in one second show that it has stored none.
pub fn no_longer_stored(repeats: &[Repeat], evidence: &[Evidence]) -> Vec<u64> {
    const MIN_LINES: usize = 8;
    let mut lines = Vec::new();
    for of_object in repeats.chunk_by(|a, b| a.object == b.object) {
        let last_hit_line = u64::from(evidence[of_object[0].object as usize].last_hit_line);
        let since = of_object
            .iter()
            .filter(|own| own.status == CacheStatus::Expired && own.line > last_hit_line);
        if since.clone().count() >= MIN_LINES
            && since.clone().any(|own| own.is_age_known && own.age_ms == 0)
        {
            lines.extend(since.map(|own| own.line));
        }
    }
    lines
}
