//! A fleet's members as one cache, which is what hashing by URL at the balancer would make of them.

use std::collections::BTreeMap;

use crate::{
    base::{Memo, fingerprint, tag_of},
    cache::{
        Cache, Cause, Config, Decision, Event, Eviction, Kind, Outcome, Scale, Victims, ratio,
    },
    policy::Choice,
};

const MIN_KEYS: usize = 1 << 17;
/// A member that has sent nothing for this long no longer adds its space.
const MEMBER_KEPT_MS: u64 = 600_000;
/// The sample of the keys is halved when the simulated cache holds more.
const MAX_SAMPLED_OBJECTS: usize = 3000;
const MIN_SAMPLED_REQUESTS: u32 = 2000;
/// After this many sampled requests, those so far count half.
const HALF_LIFE_REQUESTS: u32 = 20_000;

#[derive(Default)]
pub struct Pool {
    /// By key, the member that first fetched it.
    fetched_by: Memo<u16>,
    max_keys: usize,
    members: BTreeMap<u64, Member>,
    simulated: Option<Cache>,
    scale: Scale,
    sampled: u32,
    /// The members' misses in the sample, and how many fewer the simulated cache had.
    misses: f64,
    saved: f64,
}

struct Member {
    capacity_bytes: u64,
    heard_ms: u64,
}

impl Pool {
    /// Says of a member's first request for a key whether another member had fetched it before.
    pub fn first_request(&mut self, member: u64, key: &[u8]) -> Cause {
        let own = (member as u16).max(1);
        let first = self.fetched_by.get_or_default(tag_of(key), self.max_keys);
        if *first == 0 {
            *first = own;
        }
        if *first == own { Cause::FirstRequest } else { Cause::OtherMember }
    }

    /// Notes a member's batch before it is applied. Returns which keys are to be passed to [`Self::simulate`].
    pub fn hear(&mut self, member: u64, cache: &Cache, wall_ms: u64, max_bytes: u64) -> Scale {
        let config = cache.config();
        let wanted_keys = MIN_KEYS.max(2 * cache.objects());
        self.max_keys = self.max_keys.max(wanted_keys.min((max_bytes / 16) as usize));
        self.members
            .insert(member, Member { capacity_bytes: config.capacity_bytes, heard_ms: wall_ms });
        self.members.retain(|_, own| own.heard_ms + MEMBER_KEPT_MS > wall_ms);
        let capacity_bytes = self.members.values().map(|own| own.capacity_bytes).sum::<u64>();
        let capacity_bytes = capacity_bytes.min(crate::cache::MAX_SIZE_BYTES);
        let simulated = self.simulated.get_or_insert_with(|| {
            let policy = match config.eviction {
                Eviction::Inline => config.policy.in_miniature(),
                Eviction::OnRequest => Choice::lru(),
            };
            let Config { block_bytes, overhead_bytes, objective, .. } = *config;
            Cache::new(Config {
                block_bytes,
                overhead_bytes,
                objective,
                ..Config::new(capacity_bytes, policy)
            })
        });
        if simulated.config().capacity_bytes != capacity_bytes {
            simulated.reconfigure(Config { capacity_bytes, ..simulated.config().clone() });
        }
        self.scale
    }

    /// Takes a member's requests, each with its size filled in, and with its cause if it missed.
    pub fn simulate(&mut self, requests: &[Event]) {
        let Some(simulated) = &mut self.simulated else { return };
        for request in requests {
            let charge = simulated.config().charge(request.size_bytes);
            let Some(weight) = self.scale.weight(fingerprint(request.key), charge) else {
                continue;
            };
            let has_missed = request.cause.is_some_and(|cause| cause != Cause::Revalidated);
            self.sampled += 1;
            self.misses += weight * f64::from(has_missed);
            if request.kind == Kind::Reported(Outcome::Uncacheable) {
                continue;
            }
            let access = Event { kind: Kind::Access, is_logged_apart: false, ..*request };
            let is_hit =
                simulated.record(&access, &mut Victims::discarded()).decision == Decision::Hit;
            self.saved += match request.cause {
                Some(Cause::OtherMember | Cause::Evicted) if is_hit => weight,
                // Until it has filled, it lacks what the members held before it began.
                None if !is_hit && simulated.has_filled() => -weight,
                _ => 0.0,
            };
        }
        let mean_bytes = || simulated.used_bytes() / simulated.objects() as u64;
        if simulated.objects() > MAX_SAMPLED_OBJECTS
            && let Some(scale) = self.scale.halved(mean_bytes)
        {
            self.scale = scale;
            simulated.rescale(scale);
        }
        if self.sampled > HALF_LIFE_REQUESTS {
            self.sampled /= 2;
            self.misses /= 2.0;
            self.saved /= 2.0;
        }
    }

    /// The share of the members' fetches that hashing would save, once that is known.
    pub fn saving(&self) -> Option<f64> {
        let is_known = self.members.len() > 1 && self.sampled >= MIN_SAMPLED_REQUESTS;
        is_known.then(|| ratio(self.saved, self.misses))
    }

    pub fn memory_bytes(&self) -> u64 {
        self.fetched_by.memory_bytes() + self.simulated.as_ref().map_or(0, Cache::memory_bytes)
    }
}
