//! What the caches of a fleet learn together: one history of the keys, and one model.
//!
//! Every request at any member is counted once, here. A member takes a key's past from this history
//! when the key is requested there, and again whenever the object is a candidate for eviction. So a
//! request costs the same however many members there are. The lock is held for one request at a time.

mod audience;
mod member;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_bytes::ByteBuf;

use super::{
    entry::Entry,
    features::{Context, Traffic},
    math::{exp2, follow, log2},
    model::Model,
    observer::ABSENT_PER_KIB,
    past::Past,
    samples::SAMPLES_PER_KIB,
};
use crate::{
    base::{Memo, stored},
    policy::{Objective, Request},
};

pub use audience::Audience;
pub use member::{Member, Occupancy};

/// The version of the stored state, which is that of `learned`'s own.
pub const STATE_VERSION: u32 = 4;
/// A fleet's samples take what those of one cache do by default.
const MEMORY_KIB: usize = 6144;
/// What a fleet takes with no traffic, and what its samples grow to, at a rate for each request.
const IDLE_BYTES: u64 = 16 << 10;
const MODEL_BYTES: u64 = 5 << 20;
const MODEL_BYTES_PER_REQUEST: u64 = 128;
/// The history has room for one cache's default for each member, up to this many members.
const MAX_COUNTED_MEMBERS: usize = 8;
/// If it is more, it has room for this many keys for each resident of the largest member.
const MAX_KEYS_PER_RESIDENT: usize = 4;
/// The requests after which the size of the largest member is taken afresh.
const CENSUS_REQUESTS: u32 = 1 << 20;
/// The requests that the members' reaches are averaged over.
const REACH_REQUESTS: f32 = 256.0;

/// A key as of the last request for it at any member. Times are on the fleet's clock.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Record {
    past: Past,
    member: u32,
}

/// What the members of a fleet know about demand.
pub struct Demand {
    shared: Mutex<Shared>,
    memory_bytes: AtomicU64,
}

struct Shared {
    history: Memo<Record>,
    learner: Learner,
    members: usize,
}

/// All but the history, which is the large part.
#[derive(Serialize, Deserialize)]
struct Learner {
    /// Its clock counts the requests of all members.
    model: Model,
    traffic: Traffic,
    /// The logarithm of the members' reach, averaged over their requests.
    log_reach: f32,
    most_members: usize,
    /// The most residents that a member has had, in this census and in the last.
    most_residents: [usize; 2],
}

impl Learner {
    fn history_limit(&self) -> usize {
        let residents = self.most_residents[0].max(self.most_residents[1]);
        let least = MEMORY_KIB * ABSENT_PER_KIB * self.most_members.min(MAX_COUNTED_MEMBERS);
        least.max(residents * MAX_KEYS_PER_RESIDENT.min(2 * self.most_members))
    }

    /// Moves the clock on by a request at a member with so many residents.
    fn tick(&mut self, residents: usize) -> u32 {
        let now = self.model.tick();
        if now.is_multiple_of(CENSUS_REQUESTS) {
            self.most_residents = [0, self.most_residents[0]];
        }
        self.most_residents[0] = self.most_residents[0].max(residents);
        now
    }

    /// Learns from a request that `past` has just counted, and describes it.
    #[inline(always)]
    fn learn(&mut self, tag: u32, past: &mut Past, request: &Request, reach: f32) -> Context {
        follow(&mut self.log_reach, log2(reach + 1.0), 1.0 / REACH_REQUESTS);
        let context = self.traffic.observe(request, past);
        let mut entry = Entry { past: *past, context, ..Entry::default() };
        self.model.learn(tag, &mut entry, request.size, exp2(self.log_reach));
        *past = entry.past;
        context
    }
}

impl Demand {
    /// The objective only sets how fast the model learns about large objects.
    pub fn new(objective: Objective, seed: u64) -> Self {
        let learner = Learner {
            model: Model::new(MEMORY_KIB * SAMPLES_PER_KIB, objective, seed),
            traffic: Traffic::default(),
            log_reach: 0.0,
            most_members: 0,
            most_residents: [0; 2],
        };
        Self::of(Memo::default(), learner)
    }

    fn of(history: Memo<Record>, learner: Learner) -> Self {
        let shared = Shared { history, learner, members: 0 };
        Self { memory_bytes: shared.memory_bytes().into(), shared: Mutex::new(shared) }
    }

    /// Never waits for a member.
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes.load(Relaxed)
    }

    /// Changes with every request.
    pub fn revision(&self) -> u32 {
        self.shared.lock().learner.model.now()
    }
}

impl Shared {
    fn memory_bytes(&self) -> u64 {
        let of_requests = self.learner.model.requests().saturating_mul(MODEL_BYTES_PER_REQUEST);
        IDLE_BYTES + self.history.memory_bytes() + MODEL_BYTES.min(of_requests)
    }
}

impl Serialize for Demand {
    /// The members wait only for copies to be made, and not for the disk.
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let shared = self.shared.lock();
        let (learner, history) = (postcard::to_stdvec(&shared.learner), shared.history.clone());
        drop(shared);
        let learner = ByteBuf::from(learner.map_err(ser::Error::custom)?);
        (STATE_VERSION, learner, history).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Demand {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (version, learner, history) = <(u32, ByteBuf, _)>::deserialize(deserializer)?;
        if version > STATE_VERSION {
            stored::note_too_new(version);
            return Err(de::Error::custom("the fleet's state is from a newer release"));
        }
        let learner = stored::decode(&learner[..], version).map_err(de::Error::custom)?;
        Ok(Self::of(history, learner))
    }
}
