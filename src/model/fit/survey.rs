//! Settles the proxy's parameters from the first part of its log.
//!
//! Each test asks which requests found a copy. Only objects whose first request missed are counted, since
//! nothing is known of the copies that a proxy held before its log began.

use std::{hash::Hash, io, ops::ControlFlow};

use foldhash::{HashMap, HashSet};

use super::odds::Odds;
use crate::{
    model::{proxy::Model, purges::url_hash},
    proxy::{Encodings, Ranges, Rule},
    trace::{Body, CacheStatus, Exchange, ProxyKind, Role, Vary},
};

const SURVEYED_LINES: usize = 200_000;
/// With fewer cases than this, a test says nothing.
const MIN_TRIES: u64 = 5;
const MIN_TRIES_FOR_SURPRISE: u64 = 30;
const MAX_MIN_USES: usize = 10;
/// Two requests that are this many lines apart are not in one crowd.
const APART_LINES: usize = 64;
const SLICE_SIZES: [u64; 10] = [
    1 << 20,
    64 << 10,
    128 << 10,
    256 << 10,
    512 << 10,
    2 << 20,
    4 << 20,
    5 << 20,
    8 << 20,
    10 << 20,
];

struct Line {
    /// A hash of the URL, whatever its coding.
    url: u64,
    object: u32,
    member: u16,
    family: u32,
    rule: u16,
    time_ms: u64,
    exchange: Exchange,
}

impl Line {
    fn found_copy(&self) -> bool {
        self.exchange.cache_status != CacheStatus::Miss
    }

    fn copy(&self) -> (u16, u32) {
        (self.member, self.object)
    }
}

fn first_lines(model: &Model) -> io::Result<Vec<Line>> {
    let mut lines = Vec::new();
    model.spool.replay_until(|requests| {
        for request in requests {
            let exchange = *request.exchange;
            let is_lookup = matches!(exchange.role, Role::Access | Role::Unsized)
                && !matches!(exchange.cache_status, CacheStatus::Unknown | CacheStatus::Reloaded)
                && !exchange.is_passed();
            let Some(object) =
                model.spool.objects().get(request.object as usize).filter(|_| is_lookup)
            else {
                continue;
            };
            lines.push(Line {
                url: url_hash(model.catalog.key(request.object, request.event.key)),
                object: model.catalog.leader(request.object),
                member: model.member_of(&exchange),
                family: object.family(),
                rule: model.catalog.entry(request.object).rule,
                time_ms: request.event.time_ms,
                exchange,
            });
        }
        if lines.len() < SURVEYED_LINES {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    })?;
    Ok(lines)
}

/// Whether the requests for one `whole` need a copy for each `part`. `None` if the log cannot tell.
///
/// It compares an object's second and third requests, which are alike in all else.
fn splits<'a, W: Hash + Eq>(
    lines: impl Iterator<Item = &'a Line>,
    whole: impl Fn(&Line) -> W,
    part: impl Fn(&Line) -> u32,
) -> Option<bool> {
    let mut parts_seen: HashMap<W, Vec<u32>> = HashMap::default();
    let [mut first, mut new, mut seen] = [Odds::default(); 3];
    for line in lines {
        let parts = parts_seen.entry(whole(line)).or_default();
        match parts.len() {
            0 if line.found_copy() => {
                first.count(true);
                parts.resize(3, 0);
                continue;
            }
            0 => first.count(false),
            1 | 2 if parts.contains(&part(line)) => seen.count(line.found_copy()),
            1 | 2 => new.count(line.found_copy()),
            _ => continue,
        }
        parts.push(part(line));
    }
    let if_one_copy = (seen.hits + 1) as f64 / (seen.tries + 2) as f64;
    // In a warm proxy, a new part may find a copy of its own.
    let if_split = first.rate() + 0.1;
    (new.tries >= MIN_TRIES || new.hits > 0 && first.hits == 0)
        .then(|| new.rate() < if_split.min(0.6 * if_one_copy))
}

fn has_one_store(lines: &[Line]) -> bool {
    splits(lines.iter(), |line| line.object, |line| line.member.into()) == Some(false)
}

pub fn shares_store(model: &Model) -> io::Result<bool> {
    Ok(model.members() > 1 && has_one_store(&first_lines(model)?))
}

fn encodings(lines: &[Line], stock: Encodings) -> Encodings {
    let varied = || lines.iter().filter(|line| line.exchange.varies_by_encoding);
    let by_coding = splits(varied(), |line| (line.member, line.url), |line| line.object);
    let by_header = splits(varied(), Line::copy, |line| line.exchange.spelling());
    match (by_coding, by_header) {
        (Some(false), _) => Encodings::One,
        (_, Some(true)) => Encodings::ByHeader,
        (Some(true), None) if stock == Encodings::ByHeader => stock,
        (Some(true), _) => Encodings::ByCoding,
        (None, Some(false)) if stock == Encodings::ByHeader => Encodings::ByCoding,
        (None, _) => stock,
    }
}

/// The families in which a new user agent always misses, while one that has been there before hits.
fn families_by_agent(lines: &[Line]) -> HashSet<u32> {
    #[derive(Default)]
    struct Family {
        new: Odds,
        /// Some of the agents that were new. One alone may only spell `Accept-Encoding` in its own way.
        new_agents: HashSet<u32>,
        hits_of_seen: u64,
        longest_idle_ms: u64,
    }
    let mut families: HashMap<u32, Family> = HashMap::default();
    let mut agents_seen = HashSet::default();
    // `None` for a copy from before the log.
    let mut last_requests: HashMap<(u16, u32), Option<u64>> = HashMap::default();
    for line in lines.iter().filter(|line| {
        line.exchange.agent != 0
            && line.exchange.vary == Vary::Nothing
            && !line.exchange.varies_by_encoding
    }) {
        let is_new = agents_seen.insert((line.copy(), line.exchange.agent));
        let Some(last) = last_requests.get_mut(&line.copy()) else {
            last_requests.insert(line.copy(), (!line.found_copy()).then_some(line.time_ms));
            continue;
        };
        let Some(last_ms) = last else { continue };
        let idle_ms = line.time_ms.saturating_sub(std::mem::replace(last_ms, line.time_ms));
        let family = families.entry(line.family).or_default();
        if is_new && idle_ms <= family.longest_idle_ms {
            family.new.count(line.found_copy());
            if family.new_agents.len() < MIN_TRIES as usize {
                family.new_agents.insert(line.exchange.agent);
            }
        } else if !is_new && line.found_copy() {
            family.hits_of_seen += 1;
            family.longest_idle_ms = family.longest_idle_ms.max(idle_ms);
        }
    }
    families.retain(|_, own| {
        own.new.tries >= MIN_TRIES_FOR_SURPRISE
            && own.new.rate() <= 0.1
            && own.new_agents.len() == MIN_TRIES as usize
            && own.hits_of_seen >= MIN_TRIES_FOR_SURPRISE
    });
    families.into_keys().collect()
}

/// Whether a copy is found after a first reply that set a cookie.
fn stores_cookies(lines: &[Line]) -> Option<bool> {
    let mut has_only_set_cookies: HashMap<(u16, u32), bool> = HashMap::default();
    let mut odds = Odds::default();
    for line in lines {
        let sets_cookie = line.exchange.sets_cookie && !line.found_copy();
        let Some(has_only) = has_only_set_cookies.get_mut(&line.copy()) else {
            has_only_set_cookies.insert(line.copy(), sets_cookie);
            continue;
        };
        if *has_only {
            odds.count(line.found_copy());
        }
        *has_only &= sets_cookie;
    }
    (odds.tries >= MIN_TRIES || odds.hits > 0).then(|| odds.rate() > 0.1)
}

/// The requests after which objects begin to be hits, if that is more than one.
fn min_uses(lines: &[Line]) -> u32 {
    let mut by_earlier_requests = [Odds::default(); MAX_MIN_USES + 1];
    // The requests so far, and the place of the last.
    let mut copies: HashMap<(u16, u32), (usize, usize)> = HashMap::default();
    for (at, line) in lines.iter().enumerate() {
        let first = (if line.found_copy() { usize::MAX } else { 0 }, at);
        let (earlier, last) = copies.entry(line.copy()).or_insert(first);
        if let Some(odds) =
            by_earlier_requests.get_mut(*earlier).filter(|_| at >= *last + APART_LINES)
        {
            odds.count(line.found_copy());
        }
        *earlier = earlier.saturating_add(1);
        *last = at;
    }
    let never_hits = |odds: &&Odds| odds.tries >= MIN_TRIES_FOR_SURPRISE && odds.rate() <= 0.005;
    let uses = 1 + by_earlier_requests[1..].iter().take_while(never_hits).count();
    if by_earlier_requests.get(uses).is_some_and(|odds| odds.rate() >= 0.2) {
        uses as u32
    } else {
        1
    }
}

/// The requests for ranges that a store without limit would have answered otherwise than the proxy did.
fn range_errors(lines: &[&Line], ranges: Ranges) -> u64 {
    let mut is_whole: HashMap<(u16, u32), bool> = HashMap::default();
    let mut slices = HashSet::default();
    let mut errors = 0;
    for line in lines {
        let exchange = &line.exchange;
        let is_whole = is_whole.entry(line.copy()).or_insert(line.found_copy());
        let mut is_held = *is_whole;
        match ranges {
            _ if !exchange.is_range() => *is_whole = true,
            Ranges::Whole => *is_whole = true,
            Ranges::Passed => {}
            Ranges::Sliced(bytes) => {
                let first = exchange.range_start / bytes;
                is_held |= !slices.insert((line.copy(), first));
                let end = (exchange.range_start + exchange.sent_bytes).div_ceil(bytes);
                slices.extend((first..end).take(64).map(|slice| (line.copy(), slice)));
            }
        }
        errors += u64::from(exchange.is_range() && is_held != line.found_copy());
    }
    errors
}

fn ranges(lines: &[&Line], kind: Option<ProxyKind>, is_configured: bool) -> Ranges {
    let (usual, mut others) = match kind {
        Some(ProxyKind::Varnish) => return Ranges::Whole,
        Some(ProxyKind::Nginx) if !is_configured => (Ranges::Whole, vec![]),
        Some(ProxyKind::Nginx) => (Ranges::Whole, vec![Ranges::Passed]),
        _ => (Ranges::Passed, vec![Ranges::Whole]),
    };
    if !lines.iter().any(|line| line.exchange.is_range()) {
        return usual;
    }
    let are_placed = lines.iter().any(|line| line.exchange.body == Body::Range);
    if are_placed && !is_configured && kind != Some(ProxyKind::Squid) {
        others.extend(SLICE_SIZES.map(Ranges::Sliced));
    }
    let usual_errors = range_errors(lines, usual);
    let best =
        others.into_iter().map(|own| (range_errors(lines, own), own)).min_by_key(|own| own.0);
    best.filter(|(errors, _)| 3 * errors < 2 * usual_errors).map_or(usual, |(_, ranges)| ranges)
}

/// Whether the first request after a stated lifetime is a hit, in a log that does not say `STALE`.
fn serves_in_grace(lines: &[Line], rules: &[Rule]) -> Option<bool> {
    let mut fetched: HashMap<(u16, u32), u64> = HashMap::default();
    let mut odds = Odds::default();
    for line in lines {
        let Some(lifetime_ms) = line.exchange.lifetime.ms() else { continue };
        let grace_ms = rules[usize::from(line.rule)].grace_for_ms(&line.exchange);
        let age_ms = fetched.get(&line.copy()).map(|&at_ms| line.time_ms.saturating_sub(at_ms));
        let is_stale = age_ms > Some(lifetime_ms + 1000);
        if is_stale && age_ms <= Some(lifetime_ms.saturating_add(grace_ms)) {
            odds.count(line.exchange.cache_status == CacheStatus::Hit);
        }
        if line.exchange.cache_status != CacheStatus::Hit {
            fetched.insert(line.copy(), line.time_ms);
        } else if is_stale {
            fetched.remove(&line.copy());
        }
    }
    (odds.tries >= MIN_TRIES).then(|| odds.rate() > 0.2)
}

pub fn apply(model: &mut Model) -> io::Result<()> {
    model.shares_store = shares_store(model)?;
    let lines = first_lines(model)?;
    let summary = model.spool.summary();
    let setup = &mut model.setup;
    setup.encodings = encodings(&lines, setup.encodings);
    setup.stores_cookies = stores_cookies(&lines).unwrap_or(setup.stores_cookies);
    if !setup.is_configured {
        if setup.kind == Some(ProxyKind::Nginx) {
            setup.min_uses = min_uses(&lines);
        }
        let [stale, expired, revalidated] =
            [CacheStatus::Stale, CacheStatus::Expired, CacheStatus::Revalidated]
                .map(|status| summary.with_status(status));
        let rule = &mut setup.rules[0];
        rule.revalidates |= revalidated > 0;
        rule.takes_grace_from_reply |= stale > 0;
        if stale > expired + revalidated {
            rule.grace_ms = Rule::ENDLESS_MS;
        }
    }
    let has_grace = setup.logs_stale()
        || summary.logged.requests == 0
        || serves_in_grace(&lines, &setup.rules).unwrap_or(setup.is_configured);
    for (place, rule) in (0..).zip(&mut setup.rules) {
        if rule.ranges.is_none() && !lines.is_empty() {
            let own: Vec<_> = lines.iter().filter(|line| line.rule == place).collect();
            rule.ranges = Some(ranges(&own, setup.kind, setup.is_configured));
        }
        if !has_grace {
            rule.grace_ms = 0;
            rule.takes_grace_from_reply = false;
        }
    }

    let by_agent = families_by_agent(&lines);
    if !by_agent.is_empty() {
        let objects = model.spool.objects();
        for (entry, object) in model.entries_mut().iter_mut().zip(objects) {
            entry.varies_by_agent = by_agent.contains(&object.family());
        }
    }
    Ok(())
}
