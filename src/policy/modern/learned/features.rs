//! What the network is told about a request: the key's past, its relatives', and the traffic's.

use serde::{Deserialize, Serialize};

use super::{
    math::{at_least, at_most, follow, log2, round},
    past::Past,
};
use crate::{
    base::{Memo, since, tag},
    policy::Request,
};

pub const INPUTS: usize = 32;
pub const URL_INPUTS: usize = 8;
/// An input is stored in a byte, in steps of 1/32.
pub const INPUT_STEP: f32 = 1.0 / 32.0;

pub type Inputs = [i8; INPUTS];

const HALF: usize = INPUTS / 2;
/// The two places in the first half of the inputs that do not come from the key's past.
const SIZE: usize = 1;
const WARM_UP_LEFT: usize = 8;

const GROUPS: usize = 4096;
/// The requests that a group's averages reach back over.
const GROUP_MEMORY: f32 = 16.0;
/// The requests over which a kind of group has its skill measured.
const SKILL_MEMORY: f32 = 8192.0;
const USELESS_URLS_READ_ONE_IN: u32 = 8;
/// A group's average weighs as much as that of all traffic once it has had this many requests.
const HALF_WEIGHT_COUNT: f32 = 4.0;
/// The requests after which a cache no longer counts as young.
const WARM_UP_REQUESTS: f32 = 65_536.0;

/// The inputs that a key's past cannot give, as of its last request.
///
/// The rest are worked out only for a prediction or a sample, which most requests never get.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Context {
    size: i8,
    warm_up_left: i8,
    /// Four inputs for the traffic, and then four for each group.
    surroundings: [[i8; 4]; 4],
}

impl Context {
    /// Picks them out of all the inputs.
    pub fn of(inputs: &Inputs) -> Self {
        let mut surroundings = [[0; 4]; 4];
        surroundings.as_flattened_mut().copy_from_slice(&inputs[HALF..]);
        Self { size: inputs[SIZE], warm_up_left: inputs[WARM_UP_LEFT], surroundings }
    }

    /// The factors bring each input near -1..1.
    #[inline(always)]
    pub fn inputs(&self, past: &Past) -> Inputs {
        let ([a, b, c, d], count) = (past.decayed(), past.count() as f32);
        let mut logs = [a, b, c, d, count, past.lifetime(), count - 1.0, 1.0];
        for value in &mut logs {
            *value = log2(at_least(*value, 1.0));
        }
        let [a, b, c, d, count, lifetime, gaps, _] = logs;
        let usual_gap = f32::from(self.surroundings[0][2]) * INPUT_STEP;
        let own: [i8; HALF] = quantize([
            1.0,
            0.0,
            count * 0.4 - 0.5,
            gap(past, 0),
            gap(past, 1),
            gap(past, 2),
            past.has_gap(0) - 0.5,
            past.has_gap(1) - 0.5,
            0.0,
            a * 0.5,
            b * 0.5,
            c * 0.4 - 0.3,
            d * 0.4 - 0.5,
            past.has_gap(0) * centre(lifetime),
            past.has_gap(0) * centre(lifetime - gaps),
            past.has_gap(0) * (gap(past, 0) - usual_gap),
        ]);
        let mut inputs = [0; INPUTS];
        inputs[..HALF].copy_from_slice(&own);
        inputs[HALF..].copy_from_slice(self.surroundings.as_flattened());
        (inputs[SIZE], inputs[WARM_UP_LEFT]) = (self.size, self.warm_up_left);
        inputs
    }
}

/// A gap's logarithm, centred and scaled. Zero if there is none.
#[inline(always)]
fn gap(past: &Past, which: usize) -> f32 {
    past.has_gap(which) * centre(past.log_gap(which))
}

#[inline(always)]
fn centre(log_requests: f32) -> f32 {
    (log_requests - 10.0) * 0.25
}

#[inline(always)]
fn quantize<const N: usize>(inputs: [f32; N]) -> [i8; N] {
    let mut bytes = [0; N];
    for (byte, input) in bytes.iter_mut().zip(inputs) {
        *byte = round(at_most(at_least(input / INPUT_STEP, -127.0), 127.0)).1 as i8;
    }
    bytes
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
        let own =
            usual + (self.firsts - usual) * self.requests / (self.requests + HALF_WEIGHT_COUNT);
        let is_first = f32::from(past.count() == 1);
        (is_first - usual).powi(2) - (is_first - own).powi(2)
    }

    #[inline(always)]
    fn learn(&mut self, past: &Past) {
        self.requests = at_most(self.requests + 1.0, GROUP_MEMORY);
        let weight = 1.0 / self.requests;
        follow(&mut self.firsts, f32::from(past.count() == 1), weight);
        follow(&mut self.seconds, f32::from(past.count() == 2), weight);
        follow(&mut self.gap, gap(past, 0), weight * f32::from(past.count() > 1));
        self.last = past.last;
    }
}

/// The tags of a request's groups: the same size, the same directory, and the same type on the same
/// host. A query string sets a URL apart in both. A key that is no URL has only the first.
#[inline(always)]
fn groups_of(request: &Request, reads_url: bool) -> [Option<u32>; 3] {
    let hash = xxhash_rust::xxh3::xxh3_64_with_seed;
    let size = Some(tag(hash(&request.bytes.to_le_bytes(), 0)));
    if !reads_url {
        return [size, None, None];
    }
    let (url, kind) = (request.url(), request.content_type.as_bytes());
    if url.path.is_empty() && kind.is_empty() {
        return [size, None, None];
    }
    let host = hash(url.host, u64::from(url.has_query));
    let kind = if kind.is_empty() { url.extension() } else { kind };
    [size, Some(tag(hash(url.directory(), host))), Some(tag(hash(kind, !host)))]
}

/// What has been requested lately. All of it is moving averages.
#[derive(Clone, Default, Serialize, Deserialize)]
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
    pub fn observe(&mut self, request: &Request, past: &Past) -> Context {
        let log_size = log2(request.size as f32);
        self.seen = at_most(self.seen + 1.0, WARM_UP_REQUESTS);
        follow(&mut self.log_size, log_size, 1.0 / self.seen);
        let mut context = self.context(log_size);
        let reads_url = self.should_read_url(past.last);
        let slots = context.surroundings[1..].iter_mut();
        for (which, (inputs, tag)) in slots.zip(groups_of(request, reads_url)).enumerate() {
            let Some(tag) = tag else { break };
            let group = self.groups.get_or_default(tag, GROUPS);
            let skill = which.checked_sub(1).map(|which| &mut self.skills[which]);
            if skill.as_deref().is_none_or(|&skill| skill > 0.0) {
                *inputs = quantize(group.describe(past.last));
            }
            if let Some(skill) = skill {
                let gain = group.gain_over(1.0 - self.repeats[1], past);
                follow(skill, gain, 1.0 / at_most(self.seen, SKILL_MEMORY));
            }
            group.learn(past);
        }
        let is_repeat = f32::from(past.count() > 1);
        follow(&mut self.repeats[0], is_repeat, 0.25);
        follow(&mut self.repeats[1], is_repeat, 1.0 / 256.0);
        follow(&mut self.gap, gap(past, 0), 0.25);
        follow(&mut self.frequency, log2(past.count() as f32) * 0.4 - 0.5, 0.25);
        context
    }

    /// While URLs foretell nothing, a sample of them is enough to notice when that changes.
    #[inline(always)]
    fn should_read_url(&self, now: u32) -> bool {
        self.seen < SKILL_MEMORY
            || self.skills.iter().any(|&skill| skill > 0.0)
            || now.wrapping_mul(0x9E37_79B9) < u32::MAX / USELESS_URLS_READ_ONE_IN
    }

    /// Describes an object that is stored apart from any request, or else a key of unknown size.
    pub fn describe(&self, request: Option<&Request>) -> Context {
        let Some(request) = request else { return self.context(self.log_size) };
        let mut context = self.context(log2(request.size as f32));
        let slots = context.surroundings[1..].iter_mut();
        let skills = [f32::INFINITY, self.skills[0], self.skills[1]];
        for ((inputs, tag), skill) in slots.zip(groups_of(request, true)).zip(skills) {
            if skill > 0.0
                && let Some(tag) = tag
            {
                let group = self.groups.get(tag).unwrap_or_default();
                *inputs = quantize(group.describe(group.last.wrapping_add(16)));
            }
        }
        context
    }

    #[inline(always)]
    fn context(&self, log_size: f32) -> Context {
        // At first every key looks new, and the samples from then must not speak for later.
        let warm_up_left = (log2(WARM_UP_REQUESTS) - log2(at_least(self.seen, 1.0))) * 0.4;
        let [size, warm_up_left] = quantize([(log_size - self.log_size) * 0.3, warm_up_left]);
        let [lately, longer] = self.repeats;
        let traffic = quantize([2.0 * lately - 1.0, 2.0 * longer - 1.0, self.gap, self.frequency]);
        Context { size, warm_up_left, surroundings: [traffic, [0; 4], [0; 4], [0; 4]] }
    }
}
