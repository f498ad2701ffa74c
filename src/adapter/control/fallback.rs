//! Keeps the store within its budget by LRU while the service cannot.
//!
//! It honours the budget in bytes and the groups' floors. Caps and counts wait for the service.

use super::Feed;
use crate::{
    adapter::{Id, ledger::Ledger, observation::Key},
    cache::{Config, GroupMatcher},
};

/// One pass over the ledger picks this share of the objects, so its cost is spread over many evictions.
const CANDIDATE_SHARE: usize = 16;
const MIN_CANDIDATES: usize = 256;
/// Where the floors fill the budget, they give way a little, so that one pass finds many victims.
const FLOOR_SHARES: [f64; 4] = [1.0, 15.0 / 16.0, 0.5, 0.0];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    used_ms: u64,
    /// The id of its key's first unit.
    id: Id,
    bytes: u64,
}

#[derive(Default)]
pub struct Fallback {
    /// The oldest is last.
    candidates: Vec<Candidate>,
    /// The store may stay at this size, where that is above the budget.
    tolerated_bytes: u64,
    pub evictions: u64,
}

/// The space of the live objects, about as the service would count it.
pub fn used_bytes(ledger: &Ledger, config: &Config) -> u64 {
    let overhead_bytes = config.overhead_bytes.saturating_mul(ledger.objects() as u64);
    ledger.live_bytes().saturating_add(overhead_bytes)
}

impl Fallback {
    /// Lets the store stay at `bytes`, even above its budget, since the service will soon choose the victims.
    pub fn tolerate(&mut self, bytes: u64) {
        self.tolerated_bytes = bytes;
    }

    /// Drops the candidates and the allowance, which would be out of date in the next outage.
    pub fn reset(&mut self) {
        (self.candidates, self.tolerated_bytes) = (Vec::new(), 0);
    }

    /// Marks the next victim for purging if the store is over its budget, and returns its units.
    pub fn evict(&mut self, feed: &mut Feed, config: &Config) -> Option<Vec<Id>> {
        while used_bytes(&feed.ledger, config) > config.high_bytes().max(self.tolerated_bytes) {
            if self.candidates.is_empty() {
                let mut passes =
                    FLOOR_SHARES.into_iter().map(|share| oldest(&feed.ledger, config, share));
                self.candidates = passes.find(|found| !found.is_empty())?;
            }
            let Candidate { used_ms, id, .. } = self.candidates.pop()?;
            let Some(key) = feed.ledger.key(id).map(Key::from) else { continue };
            if feed.ledger.units_of(&key).next().is_some_and(|first| first.used_ms <= used_ms) {
                let ids = feed.mark_evicted(&key);
                feed.changed(key);
                self.evictions += 1;
                return Some(ids);
            }
        }
        None
    }
}

/// The objects that were used longest ago, with the oldest last.
fn oldest(ledger: &Ledger, config: &Config, floor_share: f64) -> Vec<Candidate> {
    let floors: f64 = config.groups.iter().map(|group| group.min_bytes as f64).sum();
    let groups = if floor_share * floors > 0.0 { &config.groups[..] } else { &[] };
    let (matcher, mut by_group) = (GroupMatcher::new(groups), vec![Vec::new(); groups.len() + 1]);
    for first in ledger.first_units() {
        let units = ledger.chain(first).map(|unit| ledger.space(unit.size_bytes));
        let bytes = units.fold(config.overhead_bytes, u64::saturating_add);
        let group = if groups.is_empty() { 0 } else { matcher.group_of(&first.key()) };
        by_group[usize::from(group)].push(Candidate {
            used_ms: first.used_ms,
            id: first.id,
            bytes,
        });
    }
    let (count, mut all) = (MIN_CANDIDATES.max(ledger.objects() / CANDIDATE_SHARE), Vec::new());
    // Floors that do not fit shrink in proportion.
    let scale = floor_share * (config.high_bytes() as f64 / floors.max(1.0)).min(1.0);
    for (number, mut members) in by_group.into_iter().enumerate() {
        let floor = groups.get(number).map_or(0, |group| (group.min_bytes as f64 * scale) as u64);
        let held = members.iter().map(|member| member.bytes).fold(0, u64::saturating_add);
        let mut spare = Some(held.saturating_sub(floor));
        keep_oldest(&mut members, count);
        all.extend(members.into_iter().take_while(|member| {
            spare = spare.and_then(|spare| spare.checked_sub(member.bytes));
            spare.is_some()
        }));
    }
    keep_oldest(&mut all, count);
    all.reverse();
    all
}

fn keep_oldest(candidates: &mut Vec<Candidate>, count: usize) {
    if count < candidates.len() {
        candidates.select_nth_unstable(count);
        candidates.truncate(count);
    }
    candidates.sort_unstable();
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        adapter::{Observation, Unit},
        cache::Group,
        policy::Choice,
    };

    /// Objects of ten bytes, stored in this order.
    fn feed(hosts: &[&str]) -> Feed {
        let mut feed = Feed::new(1);
        for (host, id) in hosts.iter().zip(0..) {
            let key = format!("http://{host}/{id}").into_bytes().into();
            let unit = Unit { key, size_bytes: 10, time_ms: id as u64, ..Unit::default() };
            feed.observe(Observation::Found(id, unit));
        }
        feed
    }

    fn victims(mut feed: Feed, capacity_bytes: u64, floor_of_a: u64) -> Vec<Id> {
        let (name, hosts) = ("a".into(), vec!["a".into()]);
        let group = Group { name, hosts, min_bytes: floor_of_a, ..Group::default() };
        let config =
            Config { groups: vec![group], ..Config::new(capacity_bytes, Choice::default()) };
        let mut fallback = Fallback::default();
        std::iter::from_fn(|| fallback.evict(&mut feed, &config)).flatten().collect()
    }

    #[test]
    fn the_oldest_use_goes_first() {
        let mut feed = feed(&["a"; 5]);
        feed.ledger.mark_used(b"http://a/0", 9);
        assert_eq!(victims(feed, 30, 0), [1, 2]);
    }

    #[test]
    fn floors_hold_as_far_as_the_budget_allows() {
        let hosts = ["a", "a", "a", "b", "b"];
        assert_eq!(victims(feed(&hosts), 30, 20), [0, 3]);
        assert_eq!(victims(feed(&hosts), 15, 500), [0, 3, 4, 1]);
    }

    #[test]
    fn floors_that_fill_the_budget_still_leave_many_victims_to_one_pass() {
        let group = Group {
            name: "a".into(),
            hosts: vec!["a".into()],
            min_bytes: 9995,
            ..Group::default()
        };
        let config = Config { groups: vec![group], ..Config::new(9995, Choice::default()) };
        let mut fallback = Fallback::default();
        assert_eq!(fallback.evict(&mut feed(&["a"; 1000]), &config), Some(vec![0]));
        assert!(fallback.candidates.len() > 50);
    }
}
