//! One cache: the key index, byte accounting and statistics. Events go in and victims come out.
//!
//! A victim that does not fit in a response simply stays resident until a later call announces it.
//! So the cache never believes that its client has deleted something that it was not told about.

mod batch;
mod config;
mod deadlines;
mod event;
mod evict;
mod index;
mod inspect;
mod keys;
mod rebuild;
mod record;
mod scale;
mod state;
mod stats;
mod table;
mod victims;

pub use config::{Config, Eviction};
pub use event::{Decision, Event, Invalid, Kind, MAX_KEY_BYTES, MAX_SIZE_BYTES, Outcome};
pub use inspect::Explanation;
pub use rebuild::Inventory;
pub use record::Served;
pub use scale::Scale;
pub use stats::{Checkpoints, Counters, Stats, ratio};
pub use victims::{Reason, Victim, Victims};

use crate::{
    base::Memo,
    policy::{
        NEVER, Policy, Request, Slot,
        classifier::{Model, ModelError},
    },
};
use deadlines::Deadlines;
use index::{Index, Object};

pub struct Cache {
    config: Config,
    scale: Scale,
    limits: Limits,
    policy: Box<dyn Policy>,
    index: Index,
    deadlines: Deadlines,
    /// The fetch times of reported misses, which wait here for their object to be stored.
    fetch_times: Memo<u32>,
    /// Wide, because a cache that evicts on request may run over without limit.
    used: u128,
    /// The high watermark was passed, and the low one has not been reached since.
    draining: bool,
    now_ms: u64,
    /// For yardsticks: when the key of the event at hand is requested next.
    next_use: u64,
    stats: Stats,
}

/// The configuration's limits, worked out for the scale.
struct Limits {
    high: u64,
    low: u64,
    objects: usize,
}

impl Limits {
    fn new(config: &Config, scale: Scale) -> Self {
        let objects = if config.max_objects == 0 { u64::MAX } else { config.max_objects };
        Self {
            high: scale.shrink(config.share(config.high_watermark_percent)),
            low: scale.shrink(config.share(config.low_watermark_percent)),
            objects: usize::try_from(scale.shrink(objects).max(1)).unwrap_or(usize::MAX),
        }
    }
}

impl Cache {
    /// The most memory that one cache can address, whatever the quotas.
    pub const MOST_MEMORY_BYTES: u64 = keys::Keys::MOST_BYTES / 3;

    pub fn new(config: Config) -> Self {
        let limits = Limits::new(&config, Scale::default());
        let mut policy = config.policy.build(config.objective, config.seed);
        policy.set_capacity(limits.high);
        Self {
            config,
            scale: Scale::default(),
            limits,
            policy,
            index: Index::default(),
            deadlines: Deadlines::default(),
            fetch_times: Memo::default(),
            used: 0,
            draining: false,
            now_ms: 0,
            next_use: NEVER,
            stats: Stats::default(),
        }
    }

    pub fn put_model(&mut self, model: Model) -> Result<(), ModelError> {
        self.policy.put_model(model)
    }

    /// Tells a yardstick the trace position of the next request for the coming event's key.
    pub fn foresee(&mut self, next_use: u64) {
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
        self.used += u128::from(request.space);
        self.policy.insert(slot, request);
        slot
    }

    /// Replaces what is known of a resident.
    #[inline]
    fn update(&mut self, slot: Slot, object: Object, request: &Request) {
        if self.index.get(slot).size_bytes != object.size_bytes {
            self.used = self.used - u128::from(self.space_of(slot)) + u128::from(request.space);
            self.policy.resize(slot, request);
        }
        self.index.set(slot, object);
    }

    /// Drops a resident that the policy has already forgotten.
    #[inline(always)]
    fn forget(&mut self, slot: Slot, reason: Reason) {
        self.used -= u128::from(self.space_of(slot));
        self.stats.lifetime.removals[reason as usize] += 1;
        self.deadlines.clear(slot);
        self.index.remove(slot);
    }

    fn remove(&mut self, slot: Slot, reason: Reason) {
        self.policy.remove(slot);
        self.forget(slot, reason);
    }

    /// Starts an object's life, which has no end if `ttl_ms` is 0.
    #[inline]
    fn set_ttl(&mut self, slot: Slot, ttl_ms: u64) {
        match ttl_ms {
            0 => self.deadlines.clear(slot),
            _ => self.deadlines.set(slot, self.now_ms.saturating_add(ttl_ms), Reason::Expired),
        }
    }
}
