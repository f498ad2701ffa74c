//! One cache: the key index, byte accounting and statistics. Events go in and victims come out.
//!
//! A victim that does not fit in a response simply stays resident until a later call announces it.
//! So the cache never believes that its client has deleted something that it was not told about.

mod balance;
mod batch;
mod cause;
mod config;
mod deadlines;
mod distinct;
mod dry_run;
mod event;
mod evict;
mod groups;
mod index;
mod inspect;
mod prefix;
mod ranking;
mod rebuild;
mod record;
mod scale;
mod selection;
mod selector;
mod shares;
mod spelling;
mod state;
mod stats;
mod stepping;
mod sync;
mod table;
mod victims;
mod weighing;

pub use batch::VictimPrefetcher;
pub use cause::Cause;
pub use config::{Config, Costs, Eviction};
pub use distinct::{Distinct, Totals};
pub use event::{Decision, Event, Invalid, Kind, MAX_KEY_BYTES, MAX_SIZE_BYTES, Outcome};
pub use groups::{Group, GroupMatcher, Tally};
pub use inspect::{Explanation, Held};
pub use prefix::{Prefix, UrlPrefix};
pub use record::Served;
pub use scale::Scale;
pub use selection::{Selection, time_at};
pub use selector::Selector;
pub use stats::{Checkpoints, Counters, Stats, ratio};
pub use sync::Inventory;
pub use victims::{Departure, Reason, Victim, Victims};

use std::sync::Arc;

use crate::{
    base::{Keys, Memo, tag_of},
    policy::{
        Demand, NEVER, Request, Slot, Weights,
        classifier::{Model, ModelError},
    },
};
use balance::Balance;
use deadlines::Deadlines;
use groups::Groups;
use index::{Index, Object};
use ranking::Ranking;

pub struct Cache {
    config: Config,
    scale: Scale,
    limits: Limits,
    policy: Ranking,
    index: Index,
    groups: Option<Box<Groups>>,
    deadlines: Deadlines,
    /// The fetch times of reported misses, which wait here for their object to be stored.
    fetch_times: Memo<u32>,
    /// The space in use. It has 128 bits because a cache that evicts on request may run over without limit.
    used: u128,
    /// No resident is larger. It spares a look at each of them when the room shrinks a little.
    largest_bytes: u64,
    /// The high watermark was passed, and the low one has not been reached since.
    draining: bool,
    now_ms: u64,
    /// For yardsticks: when the current event's key is requested next.
    next_use: u64,
    stats: Stats,
    /// For the balanced objective. Zero until something is known of sizes.
    break_even_bytes: f32,
    balance: Balance,
    weights: Weights,
    /// The most that [`Self::resident_memory_bytes`] may be, while a quota is in the way.
    memory_limit: Option<u64>,
    /// Deadlines after this time make no victims. Simulations of a stock proxy lower it.
    expiry_counts_until_ms: u64,
    /// Whether the policy is asked about each newcomer, and not only those that need room.
    always_asks_policy: bool,
    /// Its fleet's demand, and its own name there.
    fleet: Option<(Arc<Demand>, String)>,
    /// The residents that have left since they were last taken, if anyone takes them.
    departures: Option<Vec<Departure>>,
}

/// The configuration's limits, worked out for the scale.
struct Limits {
    high: u64,
    low: u64,
    objects: usize,
    object_bytes: u64,
    /// What the policies' memory grows to with traffic, however few the residents.
    fixed_bytes: u64,
}

impl Limits {
    fn new(config: &Config, scale: Scale) -> Self {
        let objects = if config.max_objects == 0 { u64::MAX } else { config.max_objects };
        let capped = config.groups.iter().filter(|group| group.max_bytes > 0);
        let of_groups: u64 = capped.map(|_| config.policy.in_miniature().fixed_bytes()).sum();
        Self {
            fixed_bytes: config.policy.fixed_bytes() + of_groups,
            high: scale.shrink(config.high_bytes()),
            low: scale.shrink(config.low_bytes()),
            objects: usize::try_from(scale.shrink(objects).max(1)).unwrap_or(usize::MAX),
            object_bytes: config.largest_object_bytes(),
        }
    }
}

impl Cache {
    /// The most memory that one cache can address, whatever the quotas.
    pub const MAX_MEMORY_BYTES: u64 = Keys::MAX_BYTES / 3;

    pub fn new(config: Config) -> Self {
        let mut cache = Self {
            scale: Scale::default(),
            limits: Limits::new(&config, Scale::default()),
            policy: Ranking::new(config.policy.build(config.objective, config.seed)),
            groups: Groups::new(&config),
            config,
            index: Index::default(),
            deadlines: Deadlines::default(),
            fetch_times: Memo::default(),
            used: 0,
            largest_bytes: 0,
            draining: false,
            now_ms: 0,
            next_use: NEVER,
            stats: Stats::default(),
            break_even_bytes: 0.0,
            balance: Balance::default(),
            weights: Weights::default(),
            memory_limit: None,
            expiry_counts_until_ms: u64::MAX,
            always_asks_policy: false,
            fleet: None,
            departures: None,
        };
        cache.set_limits();
        cache.weigh();
        cache
    }

    /// Works the limits out from the configuration and the scale, and passes them on.
    fn set_limits(&mut self) {
        self.limits = Limits::new(&self.config, self.scale);
        self.policy.set_capacity(self.limits.high);
        self.groups.iter_mut().for_each(|groups| groups.set_limits(&self.config, self.scale));
    }

    /// Says whether some of the proxy's requests go unseen. Once all are seen, the counts start afresh,
    /// since the earlier ones would skew the ratios. Returns whether they did.
    pub fn set_partial(&mut self, is_partial: bool) -> bool {
        let was_partial = std::mem::replace(&mut self.stats.lifetime.is_partial, is_partial);
        let restarts = was_partial && !is_partial;
        if restarts {
            self.stats.restart();
            for state in self.groups.iter_mut().flat_map(|groups| &mut groups.states) {
                let Tally { used_bytes, objects, .. } = state.tally;
                state.tally = Tally { used_bytes, objects, ..Tally::default() };
            }
        }
        restarts
    }

    /// From now on, evicts to keep its residents' memory within this.
    pub fn limit_memory(&mut self, bytes: Option<u64>) {
        self.memory_limit = bytes;
    }

    /// Makes a simulation treat an expired resident as any other until it is requested, as proxies do.
    pub fn keep_expired(&mut self, keeps: bool) {
        self.expiry_counts_until_ms = if keeps { Deadlines::CONDEMNED } else { u64::MAX };
    }

    #[inline]
    pub fn keeps_expired(&self) -> bool {
        self.expiry_counts_until_ms == Deadlines::CONDEMNED
    }

    /// Makes a simulation ask its policy whether to store a newcomer even while there is room.
    pub fn always_ask_policy(&mut self) {
        self.always_asks_policy = true;
        self.policy.own.stand_for_proxy();
    }

    /// The resident that must go before any that the policy would choose.
    #[inline]
    fn first_due(&self, now_ms: u64) -> Option<(Slot, Reason)> {
        self.deadlines.first_due(now_ms.min(self.expiry_counts_until_ms))
    }

    /// Lets the policy learn with other caches, if it is one that can. Residents and counts stay its own.
    pub fn join_fleet(&mut self, demand: Arc<Demand>, name: &str) {
        if self.fleet.is_some() {
            self.leave_fleet();
        }
        self.policy.own.join_fleet(demand.clone(), name);
        self.fleet = Some((demand, name.into()));
    }

    pub fn leave_fleet(&mut self) {
        self.fleet = None;
        self.policy.own.leave_fleet();
    }

    pub fn put_model(&mut self, model: Model) -> Result<(), ModelError> {
        self.policy.own.put_model(model)
    }

    /// Tells a yardstick the trace position of the next request for the coming event's key.
    pub fn set_next_use(&mut self, next_use: u64) {
        self.next_use = next_use;
    }

    /// Moves the clock on. It never steps back.
    #[inline]
    pub fn advance(&mut self, time_ms: u64) {
        self.now_ms = self.now_ms.max(time_ms);
        self.stats.advance(self.now_ms);
    }

    #[inline]
    fn space(&self, size_bytes: u64) -> u64 {
        self.scale.space(self.config.charge(size_bytes))
    }

    #[inline]
    fn space_of(&self, slot: Slot) -> u64 {
        self.space(self.index.get(slot).size_bytes)
    }

    #[inline]
    fn request<'a>(&self, event: &Event<'a>, object: Object) -> Request<'a> {
        let size = self.config.charge(object.size_bytes);
        Request {
            key: event.key,
            size: size.max(1),
            space: self.scale.space(size),
            bytes: object.size_bytes,
            weights: self.weights,
            is_reported: matches!(event.kind, Kind::Reported(_)),
            must_miss: matches!(event.kind, Kind::Refetch | Kind::Reported(Outcome::Miss)),
            count: object.count,
            time_ms: self.now_ms,
            fetch_ms: object.fetch_ms,
            hops: event.hops,
            content_type: event.content_type,
            held_elsewhere: event.held_elsewhere,
            next_use: self.next_use,
            revisit: None,
        }
    }

    /// Makes a key resident, with no regard for the limits.
    #[inline(always)]
    fn insert(&mut self, hash: u32, object: Object, request: &Request) -> Slot {
        let slot = self.index.insert(request.key, hash, object);
        self.enroll(slot, request);
        slot
    }

    /// Counts and ranks a key that is new in the index.
    #[inline(always)]
    fn enroll(&mut self, slot: Slot, request: &Request) {
        self.used += u128::from(request.space);
        self.largest_bytes = self.largest_bytes.max(request.bytes);
        self.policy.insert(slot, request);
        if let Some(groups) = &mut self.groups {
            groups.insert(slot, request);
        }
    }

    /// Replaces what is known of a resident.
    #[inline]
    fn update(&mut self, slot: Slot, object: Object, request: &Request) {
        if self.index.get(slot).size_bytes != object.size_bytes {
            self.largest_bytes = self.largest_bytes.max(object.size_bytes);
            self.resize(slot, self.space_of(slot), request);
        }
        self.index.set(slot, object);
    }

    fn resize(&mut self, slot: Slot, old_space: u64, request: &Request) {
        self.used = self.used - u128::from(old_space) + u128::from(request.space);
        self.groups.iter_mut().for_each(|groups| groups.resize(slot, old_space, request));
        if self.is_ranked(slot) {
            self.policy.resize(slot, request);
        }
    }

    /// Whether the policy knows a resident. It has forgotten those that a floor shelters.
    #[inline]
    fn is_ranked(&self, slot: Slot) -> bool {
        self.groups.as_ref().is_none_or(|groups| !groups.is_sheltered(slot))
    }

    /// Whether an object could never be kept. `slot` is its own, or `None` for the current event's newcomer.
    #[inline]
    fn is_too_large(&self, size_bytes: u64, slot: Option<Slot>) -> bool {
        let cap = self.groups.as_ref().map_or(u64::MAX, |groups| {
            groups.states[slot.map_or(groups.current, |slot| groups.of(slot))].cap
        });
        self.space(size_bytes) > self.limits.high.min(cap) || size_bytes > self.limits.object_bytes
    }

    pub fn can_never_keep(&self, size_bytes: u64) -> bool {
        self.is_too_large(size_bytes, None)
    }

    /// Drops a resident that the policy has already forgotten.
    #[inline(always)]
    fn forget(&mut self, slot: Slot, reason: Reason) {
        let space = self.space_of(slot);
        self.used -= u128::from(space);
        if let Some(groups) = &mut self.groups {
            groups.forget(slot, space);
        }
        self.stats.lifetime.removals[reason as usize] += 1;
        if let Some(departures) = &mut self.departures {
            let deadline = self.deadlines.get(slot).filter(|&(_, why)| why == Reason::Expired);
            let expires_ms = deadline.map(|(at_ms, _)| at_ms);
            departures.push(Departure { tag: tag_of(&self.index.key(slot)), reason, expires_ms });
        }
        self.deadlines.clear(slot);
        self.index.remove(slot);
    }

    /// The residents that have left, for the caller to take. None is listed before the first call.
    #[inline]
    pub fn departures(&mut self) -> &mut Vec<Departure> {
        self.departures.get_or_insert_default()
    }

    fn remove(&mut self, slot: Slot, reason: Reason) {
        if self.is_ranked(slot) {
            self.policy.remove(slot);
        }
        self.forget(slot, reason);
    }

    /// Restarts a resident's TTL. A key that is not resident is ignored.
    pub fn renew(&mut self, event: &Event) {
        self.advance(event.time_ms);
        if let Some(slot) = self.index.slot_of(event.key) {
            self.set_ttl(slot, event.ttl_ms);
        }
    }

    /// Sets the TTL of a copy that a proxy holds, unless its eviction has been asked for.
    fn restart_ttl(&mut self, slot: Slot, ttl_ms: u64) {
        if self.deadlines.get(slot) != Some((Deadlines::CONDEMNED, Reason::Removed)) {
            self.set_ttl(slot, ttl_ms);
        }
    }

    /// Starts an object's TTL. With 0 it never expires.
    #[inline]
    fn set_ttl(&mut self, slot: Slot, ttl_ms: u64) {
        match ttl_ms {
            0 => self.deadlines.clear(slot),
            _ => self.deadlines.set(slot, self.now_ms.saturating_add(ttl_ms), Reason::Expired),
        }
    }
}
