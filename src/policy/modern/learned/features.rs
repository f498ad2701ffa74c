//! What the network is told about a request: the key's past, its relatives', and the traffic's.

use serde::{Deserialize, Serialize};

use super::math::{at_least, at_most, exp2, follow, log2, round};
use crate::{
    base::{Memo, since, tag},
    policy::Request,
};

pub const INPUTS: usize = 32;
pub const URL_INPUTS: usize = 8;
/// An input is stored in a byte, in steps of 1/32.
pub const INPUT_STEP: f32 = 1.0 / 32.0;

pub type Inputs = [i8; INPUTS];

const HALF_LIVES: [f32; 4] = [256.0, 4096.0, 65_536.0, 1_048_576.0];
const GAP_STEPS_PER_OCTAVE: f32 = 7.0;
const GROUPS: usize = 4096;
/// The requests that a group's averages reach back over.
const GROUP_MEMORY: f32 = 16.0;
/// The requests that a kind of group is judged over.
const SKILL_MEMORY: f32 = 8192.0;
/// The requests after which a cache no longer counts as young.
const YOUTH: f32 = 65_536.0;
/// The inputs that do not come from groups, each of which gives four more.
const OWN_INPUTS: usize = 20;

/// One key's past. Its times are the low bits of the clock, and wrap.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Past {
    pub last: u32,
    first: u32,
    pub count: u32,
    decayed: [f32; 4],
    /// The last three gaps as logarithms, newest first. Zero is no gap.
    gaps: [u8; 3],
    pub marks: Marks,
}

/// What has become of a key since its last request. As bits, which keep a past to 32 bytes.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Marks(u8);

impl Marks {
    /// A training sample waits for its return.
    pub const SAMPLED: Self = Self(1);
    /// The policy evicted it or turned it away.
    pub const GIVEN_UP: Self = Self(2);

    #[inline]
    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    #[inline]
    pub fn add(&mut self, mark: Self) {
        self.0 |= mark.0;
    }
}

impl Past {
    /// The past of an object that is stored with no request for it in sight.
    pub fn assumed(now: u32, count: u32) -> Self {
        let decayed = [1.0, 1.0, 1.0, count as f32];
        Self { last: now, first: now, count, decayed, ..Self::default() }
    }

    /// Counts a request. `octaves` stretches the half-lives for a large cache.
    #[inline(always)]
    pub fn visit(&mut self, now: u32, octaves: f32) {
        let gap = now.wrapping_sub(self.last).max(1) as f32;
        let stretched = gap * exp2(-octaves);
        for (count, half_life) in self.decayed.iter_mut().zip(HALF_LIVES) {
            *count = 1.0 + *count * exp2(-stretched / half_life);
        }
        if self.count == 0 {
            self.first = now;
        } else {
            let steps = round(log2(gap) * GAP_STEPS_PER_OCTAVE).1 as u8;
            self.gaps = [steps + 1, self.gaps[0], self.gaps[1]];
        }
        (self.last, self.count) = (now, self.count.saturating_add(1));
    }

    /// Requests in about the last million.
    #[inline]
    pub fn frequency(&self) -> f32 {
        at_least(self.decayed[3], 1.0)
    }

    /// A gap's logarithm, centred and scaled. Zero if there is none.
    #[inline(always)]
    fn gap(&self, which: usize) -> f32 {
        let steps = self.gaps[which];
        f32::from(steps.min(1)) * centre(f32::from(steps) * (1.0 / GAP_STEPS_PER_OCTAVE))
    }
}

#[inline(always)]
fn centre(log_requests: f32) -> f32 {
    (log_requests - 10.0) * 0.25
}

/// Moving averages over the requests for related keys, which say what to expect of a new one.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Group {
    /// The share of requests that were a key's first, and its second.
    firsts: f32,
    seconds: f32,
    gap: f32,
    requests: f32,
    last: u32,
}

impl Group {
    #[inline(always)]
    fn describe(&self, now: u32) -> [f32; 4] {
        let idle = if self.requests == 0.0 { 1 << 20 } else { now.wrapping_sub(self.last).max(1) };
        let prior = 0.5 / (self.requests + 1.0);
        let returning = log2((self.seconds + prior) / (self.firsts + 2.0 * prior));
        [returning * 0.5 + 0.5, 1.0 - 2.0 * self.firsts, self.gap, centre(log2(idle as f32)) + 1.0]
    }

    /// How much nearer than `usual` it comes to saying whether this request is a key's first.
    #[inline(always)]
    fn gain_over(&self, usual: f32, past: &Past) -> f32 {
        let own = usual + (self.firsts - usual) * self.requests / (self.requests + knob2());
        let is_first = f32::from(past.count == 1);
        (is_first - usual).powi(2) - (is_first - own).powi(2)
    }

    #[inline(always)]
    fn learn(&mut self, past: &Past) {
        self.requests = at_most(self.requests + 1.0, GROUP_MEMORY);
        let weight = 1.0 / self.requests;
        follow(&mut self.firsts, f32::from(past.count == 1), weight);
        follow(&mut self.seconds, f32::from(past.count == 2), weight);
        follow(&mut self.gap, past.gap(0), weight * f32::from(past.count > 1));
        self.last = past.last;
    }
}

/// The tags of a request's groups: the same size, the same directory, and the same type on the same
/// host. A query string sets a URL apart in both. A key that is no URL has only the first.
#[inline(always)]
fn groups_of(request: &Request) -> [Option<u32>; 3] {
    let hash = xxhash_rust::xxh3::xxh3_64_with_seed;
    let size = Some(tag(hash(&request.bytes.to_le_bytes(), 0)));
    let (url, kind) = (request.url(), request.content_type.as_bytes());
    if url.path.is_empty() && kind.is_empty() {
        return [size, None, None];
    }
    let host = hash(url.host, u64::from(url.has_query));
    let kind = if kind.is_empty() { url.extension() } else { kind };
    [size, Some(tag(hash(url.directory(), host))), Some(tag(hash(kind, !host)))]
}

/// What has been requested lately. All of it is moving averages.
#[derive(Default, Serialize, Deserialize)]
pub struct Traffic {
    groups: Memo<Group>,
    /// The share of repeats in the last few requests, and in the last few hundred.
    repeats: [f32; 2],
    gap: f32,
    frequency: f32,
    log_size: f32,
    seen: f32,
    /// For the directory and the type: how much better than the traffic at large their groups have
    /// foretold which requests are for new keys, in squared error.
    #[serde(deserialize_with = "since::<2, _, _>")]
    skills: [f32; 2],
}

impl Traffic {
    /// Describes a request that `past` has just counted, and then remembers it.
    #[inline(always)]
    pub fn observe(&mut self, request: &Request, past: &Past) -> Inputs {
        let log_size = log2(request.size as f32);
        self.seen = at_most(self.seen + 1.0, YOUTH);
        follow(&mut self.log_size, log_size, 1.0 / self.seen);
        let mut inputs = self.own_inputs(log_size, past);
        let slots = inputs[OWN_INPUTS..].as_chunks_mut().0.iter_mut();
        for (which, (inputs, tag)) in slots.zip(groups_of(request)).enumerate() {
            let Some(tag) = tag else { break };
            let group = self.groups.get_or_default(tag, GROUPS);
            let skill = which.checked_sub(1).map(|which| &mut self.skills[which]);
            if skill.as_deref().is_none_or(|&skill| skill > knob("SK", 0.0)) {
                *inputs = group.describe(past.last);
            }
            if let Some(skill) = skill {
                let gain = group.gain_over(1.0 - self.repeats[1], past);
                follow(skill, gain, 1.0 / at_most(self.seen, SKILL_MEMORY));
            }
            group.learn(past);
        }
        let is_repeat = f32::from(past.count > 1);
        follow(&mut self.repeats[0], is_repeat, 0.25);
        follow(&mut self.repeats[1], is_repeat, 1.0 / 256.0);
        follow(&mut self.gap, past.gap(0), 0.25);
        follow(&mut self.frequency, inputs[2], 0.25);
        quantize(&inputs)
    }

    /// Describes an object that is stored apart from any request.
    pub fn describe(&self, request: &Request, past: &Past) -> Inputs {
        let mut inputs = self.own_inputs(log2(request.size as f32), past);
        let slots = inputs[OWN_INPUTS..].as_chunks_mut().0.iter_mut();
        let skills = [f32::INFINITY, self.skills[0], self.skills[1]];
        for ((inputs, tag), skill) in slots.zip(groups_of(request)).zip(skills) {
            let Some(tag) = tag.filter(|_| skill > knob("SK", 0.0)) else { continue };
            let group = self.groups.get(tag).unwrap_or_default();
            *inputs = group.describe(group.last.wrapping_add(16));
        }
        quantize(&inputs)
    }

    /// Describes a key of which only the past is known.
    pub fn describe_past(&self, past: &Past) -> Inputs {
        quantize(&self.own_inputs(self.log_size, past))
    }

    /// The factors bring each input near -1..1.
    #[inline(always)]
    fn own_inputs(&self, log_size: f32, past: &Past) -> [f32; INPUTS] {
        let lifetime = past.last.wrapping_sub(past.first) as f32;
        let ([a, b, c, d], count) = (past.decayed, past.count as f32);
        let mut logs = [a, b, c, d, count, lifetime, count - 1.0, self.seen];
        for value in &mut logs {
            *value = log2(at_least(*value, 1.0));
        }
        let [a, b, c, d, count, lifetime, gaps, seen] = logs;
        let has = |which: usize| f32::from(past.gaps[which] > 0);
        let own: [f32; OWN_INPUTS] = [
            1.0,
            (log_size - self.log_size) * 0.3,
            count * 0.4 - 0.5,
            past.gap(0),
            past.gap(1),
            past.gap(2),
            has(0) - 0.5,
            has(1) - 0.5,
            // At first every key looks new, and the samples from then must not speak for later.
            (log2(YOUTH) - seen) * 0.4,
            a * 0.5,
            b * 0.5,
            c * 0.4 - 0.3,
            d * 0.4 - 0.5,
            has(0) * centre(lifetime),
            has(0) * centre(lifetime - gaps),
            has(0) * (past.gap(0) - self.gap),
            2.0 * self.repeats[0] - 1.0,
            2.0 * self.repeats[1] - 1.0,
            self.gap,
            self.frequency,
        ];
        let mut inputs = [0.0; INPUTS];
        inputs[..OWN_INPUTS].copy_from_slice(&own);
        inputs
    }
}

#[inline(always)]
fn quantize(inputs: &[f32; INPUTS]) -> Inputs {
    let mut bytes = [0; INPUTS];
    for (byte, input) in bytes.iter_mut().zip(inputs) {
        *byte = round(at_most(at_least(input / INPUT_STEP, -127.0), 127.0)).1 as i8;
    }
    bytes
}

fn knob(name: &str, default: f32) -> f32 {
    static K: std::sync::OnceLock<f32> = std::sync::OnceLock::new();
    *K.get_or_init(|| std::env::var(name).ok().and_then(|v| v.parse().ok()).unwrap_or(default))
}
fn knob2() -> f32 {
    static K: std::sync::OnceLock<f32> = std::sync::OnceLock::new();
    *K.get_or_init(|| std::env::var("SH").ok().and_then(|v| v.parse().ok()).unwrap_or(4.0))
}
