//! PCCIA, proxy cache cleanup by intelligent agents (Sirour, Hamad and Eisa, 2013).
//!
//! Fuzzy rules over recency and frequency, and in a parent size too, give a clean-up priority. High
//! goes first. Medium goes if the other level holds the object, and otherwise as Q-learning says.
//!
//! Departures: only that outline was published, so the sets, rules, states and rewards are our
//! design. The candidate is the highest priority in a sample, and is sought when room is needed, not
//! proactively. Each decision is an episode of one step, so the discount is zero. O(samples).

use std::collections::VecDeque;

use crate::policy::prelude::*;

pub const SPEC: Spec = Spec {
    name: "pccia",
    family: Family::Average,
    summary: "Fuzzy rules pick victims; coordination and Q-learning settle the doubtful ones",
    params: &[ROLE, SAMPLES],
    footprint: Footprint::per_resident(48).plus_kib(160),
    build: |settings| {
        Box::new(Pccia {
            pool: Pool::new(settings.number(&SAMPLES), settings.seed),
            scale: Scale { is_parent: settings.word(&ROLE) == "parent", ..Scale::default() },
            learner: Learner::default(),
            random: Random::new(!settings.seed),
        })
    },
};

const ROLE: Param = Param {
    name: "role",
    default: "child",
    accepts: Accepts::OneOf(&["child", "parent"]),
    help: "A parent weighs size as well as recency and frequency",
};

/// Clean-up priority by recency (new, middling, old) and frequency (rare, middling, frequent).
const RULES: [[f32; 3]; 3] = [[0.4, 0.15, 0.0], [0.7, 0.45, 0.2], [1.0, 0.75, 0.5]];
/// What a parent adds for a small, middling or large object.
const SIZE_RULES: [f32; 3] = [-0.2, 0.0, 0.2];
const MEDIUM: f32 = 0.3;
const HIGH: f32 = 0.8;
/// Medium candidates that one eviction may spare.
const MAX_SPARED: usize = 3;
const EXPLORATION: f32 = 0.05;
const LEARNING_RATE: f32 = 0.05;
const OPEN_DECISIONS: usize = 4096;

/// Membership of the sets low, middle and high: triangles over the octaves around `middle`.
fn memberships(value: f32, middle: f32, octaves: f32) -> [f32; 3] {
    let x = (libm::log2f(value / middle) / octaves).clamp(-1.0, 1.0);
    [(-x).max(0.0), 1.0 - x.abs(), x.max(0.0)]
}

fn blend(weights: [f32; 3], values: [f32; 3]) -> f32 {
    weights.iter().zip(values).map(|(weight, value)| weight * value).sum()
}

#[derive(Serialize, Deserialize)]
struct State {
    last: u64,
    size: u64,
    count: u32,
    tag: u32,
    held_elsewhere: bool,
    spared: bool,
}

/// What counts as middling in this cache.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Scale {
    is_parent: bool,
    clock: u64,
    objects: u64,
    bytes: u128,
}

impl Scale {
    fn sets(&self, state: &State) -> [[f32; 3]; 3] {
        let objects = self.objects.max(1) as f32;
        [
            memberships((self.clock - state.last + 1) as f32, objects, 3.0),
            memberships(state.count as f32, 4.0, 2.0),
            memberships(state.size as f32, self.bytes as f32 / objects, 3.0),
        ]
    }

    fn priority(&self, state: &State) -> f32 {
        let [age, count, size] = self.sets(state);
        let priority = blend(age, RULES.map(|rule| blend(count, rule)));
        priority + if self.is_parent { blend(size, SIZE_RULES) } else { 0.0 }
    }

    /// The Q-learning state: the set that each input belongs to most.
    fn situation(&self, state: &State) -> u8 {
        let strongest = |set: [f32; 3]| u8::from(set[0] <= 0.5) + u8::from(set[2] > 0.5);
        self.sets(state).into_iter().fold(0, |situation, set| situation * 3 + strongest(set))
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Decision {
    situation: u8,
    evicted: bool,
}

/// Rewards an eviction whose object stays away, and a reprieve whose object is requested.
#[derive(Default, Serialize, Deserialize)]
struct Learner {
    /// By situation: the value of keeping, and of evicting.
    values: [[f32; 2]; 27],
    open: Memo<Decision>,
    oldest_first: VecDeque<u32>,
}

impl Learner {
    fn prefers_eviction(&self, situation: u8) -> bool {
        let [keep, evict] = self.values[usize::from(situation)];
        evict >= keep
    }

    fn decided(&mut self, tag: u32, decision: Decision, residents: usize) {
        self.open.put(tag, decision, 2 * OPEN_DECISIONS);
        self.oldest_first.push_back(tag);
        while self.oldest_first.len() > residents.min(OPEN_DECISIONS)
            && let Some(tag) = self.oldest_first.pop_front()
        {
            self.settle(tag, false);
        }
    }

    fn settle(&mut self, tag: u32, returned: bool) {
        if let Some(Decision { situation, evicted }) = self.open.take(tag) {
            let reward = if evicted == returned { -1.0 } else { 1.0 };
            let value = &mut self.values[usize::from(situation)][usize::from(evicted)];
            *value += LEARNING_RATE * (reward - *value);
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Pccia {
    pool: Pool<State>,
    scale: Scale,
    learner: Learner,
    random: Random,
}

impl Pccia {
    fn candidate(&mut self) -> Option<Slot> {
        let scale = self.scale;
        self.pool.lowest(|state| (state.spared, -Self::urgency(&scale, state), state.last))
    }

    fn should_go(&mut self, slot: Slot) -> bool {
        let state = &self.pool[slot];
        if Self::urgency(&self.scale, state) >= HIGH {
            return true;
        }
        let situation = self.scale.situation(state);
        let evicted =
            self.learner.prefers_eviction(situation) != (self.random.unit() < EXPLORATION);
        self.learner.decided(state.tag, Decision { situation, evicted }, self.pool.len());
        evicted
    }

    /// A medium object that the other level holds ranks above every other medium one.
    fn urgency(scale: &Scale, state: &State) -> f32 {
        let priority = scale.priority(state);
        if state.held_elsewhere && (MEDIUM..HIGH).contains(&priority) { HIGH } else { priority }
    }
}

impl Policy for Pccia {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.scale.clock += 1;
        let state = &mut self.pool[slot];
        (state.last, state.count) = (self.scale.clock, request.count);
        state.held_elsewhere = request.held_elsewhere;
        self.learner.settle(state.tag, true);
    }

    fn miss(&mut self, request: &Request) {
        self.scale.clock += 1;
        self.learner.settle(tag(request.fingerprint()), true);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        let &Request { size, count, held_elsewhere, .. } = request;
        let (last, tag) = (self.scale.clock, tag(request.fingerprint()));
        self.pool.insert(slot, State { last, size, count, tag, held_elsewhere, spared: false });
        self.scale.objects += 1;
        self.scale.bytes += u128::from(size);
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.scale.bytes += u128::from(request.size);
        self.scale.bytes -= u128::from(std::mem::replace(&mut self.pool[slot].size, request.size));
    }

    fn remove(&mut self, slot: Slot) {
        self.scale.objects -= 1;
        self.scale.bytes -= u128::from(self.pool.remove(slot).size);
    }

    fn evict(&mut self, _now_ms: u64) -> Option<Slot> {
        let mut spared = [None; MAX_SPARED];
        let mut victim = self.candidate()?;
        for reprieve in &mut spared {
            if self.should_go(victim) {
                break;
            }
            self.pool[victim].spared = true;
            *reprieve = Some(victim);
            victim = self.candidate()?;
        }
        spared.into_iter().flatten().for_each(|slot| self.pool[slot].spared = false);
        self.remove(victim);
        Some(victim)
    }

    fn order(&self, _now_ms: u64) -> Order<'_> {
        self.pool.order(|state| -f64::from(Self::urgency(&self.scale, state)))
    }
}
