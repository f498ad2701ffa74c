//! The network together with its training: when to sample, when to learn, and when to start over.

use fearless_simd::{Level, dispatch};
use serde::{Deserialize, Serialize};

use super::{
    entry::Entry,
    features::{Context, Inputs},
    horizon::{BUCKETS, Horizon, PerBucket},
    math::{at_least, at_most, follow},
    network::{BATCH, Pass, Weights},
    optimizer::Optimizer,
    pace::{LONGEST_PAUSE, TrainingSchedule},
    past::{Mark, Past},
    recency::Recency,
    samples::Samples,
};
use crate::policy::{
    Health, Objective, Slot,
    parts::{Column, Random},
};

pub const PREDICTIONS_AT_ONCE: usize = 8;

/// Steps of training before the network is trusted.
const TRUSTED_AFTER: u32 = 16;
const FIRST_STEP: f32 = 0.007;
const MIN_STEP: f32 = 0.005;
/// The steps that the weights in use are averaged over.
const AVERAGED_STEPS: f32 = 64.0;

const LARGE_TIMES_MEAN: f32 = 1.5;
const SPAN_TIMES_REACH: f32 = 12.0;
const HOT_REQUESTS: f32 = 16.0;

/// A floor on every rate of return, so that a tiny object is kept even if it is unlikely to return.
const MIN_RATE: f32 = 0.0005;
/// The rate to hope for at ages that the cache is too young to have seen. Without it, a young cache
/// evicts everything old and so never profits from the first long cycle.
const UNSEEN_RATE: f32 = 0.33;

#[derive(Serialize, Deserialize)]
pub struct Model {
    pub horizon: Horizon,
    pub recency: Recency,
    /// The moving average of the weights in training, which is steadier than they are.
    weights: Box<Weights>,
    /// Allocated with the first step, so that an idle cache stays small.
    training: Option<Box<Training>>,
    samples: Samples,
    /// Moving averages over the requests.
    mean_size: f32,
    large_share: f32,
    /// Counts requests, and the objects of [`Self::adopt`].
    clock: u64,
    requests: u64,
    /// What each request counts as. Ages thus keep their meaning when a shadow's sample is halved.
    pub stride: u32,
    random: Random,
    steps: u32,
    /// Rates added to every prediction, for what the network cannot know.
    rate_floors: PerBucket,
    pace: TrainingSchedule,
    /// Changes when curves from earlier weights should be computed again. Never 0.
    pub edition: u16,
    next_edition_at: u32,
    resets: u64,
    #[serde(skip, default = "Level::new")]
    pub level: Level,
}

#[derive(Serialize, Deserialize)]
struct Training {
    weights: Weights,
    optimizer: Optimizer,
}

impl Model {
    pub fn new(most_samples: usize, objective: Objective, seed: u64) -> Self {
        let mut random = Random::new(seed);
        Self {
            horizon: Horizon::new(0),
            recency: Recency::default(),
            weights: Weights::new(&mut random),
            training: None,
            samples: Samples::new(most_samples),
            mean_size: 0.0,
            large_share: 0.0,
            clock: 0,
            requests: 0,
            stride: 1,
            random,
            steps: 0,
            rate_floors: [0.0; BUCKETS],
            pace: TrainingSchedule::new(objective),
            edition: 1,
            next_edition_at: 0,
            resets: 0,
            level: Level::new(),
        }
    }

    /// The low bits of the clock, which are enough for an age.
    #[inline]
    pub fn now(&self) -> u32 {
        self.clock as u32
    }

    #[inline]
    pub fn tick(&mut self) -> u32 {
        self.clock += u64::from(self.stride);
        self.now()
    }

    /// The time to give an object that arrives with no history.
    ///
    /// Until there are samples to mislead, each such object gets a moment of its own, so that the order
    /// in which a `Sync` or an earlier policy hands them over is kept.
    pub fn adopt(&mut self) -> u32 {
        if self.steps == 0 { self.tick() } else { self.now() }
    }

    #[inline]
    pub fn is_trusted(&self) -> bool {
        self.steps >= TRUSTED_AFTER
    }

    pub fn steps(&self) -> u32 {
        self.steps
    }

    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Moves the clock on by the requests that a fleet has had.
    #[inline]
    pub fn follow_clock(&mut self, requests: u32) {
        self.clock += u64::from(requests);
    }

    /// Frees what only training needs, for as long as this is a copy of another model.
    pub fn stop_training(&mut self) {
        (self.training, self.samples) = (None, self.samples.emptied());
        self.recency = Recency::with_room(self.recency.room);
    }

    /// Has it learn as fast as a new model does, from the weights that it has.
    pub fn resume_training(&mut self) {
        (self.steps, self.next_edition_at) = (self.steps.min(TRUSTED_AFTER), 0);
    }

    /// Predicts as `other` does from now on.
    pub fn copy_predictor(&mut self, other: &Self, is_new_edition: bool) {
        self.weights.clone_from(&other.weights);
        (self.horizon, self.rate_floors, self.steps) =
            (other.horizon.clone(), other.rate_floors, other.steps);
        (self.mean_size, self.large_share) = (other.mean_size, other.large_share);
        (self.requests, self.resets) = (other.requests, self.resets.max(other.resets));
        self.edition = self.edition.wrapping_add(is_new_edition.into()).max(1);
    }

    pub fn health(&self) -> Health {
        Health { falling_back: self.resets > 0 && !self.is_trusted(), resets: self.resets }
    }

    #[inline(always)]
    fn floored_rates(&self, inputs: &Inputs) -> PerBucket {
        let mut rates = self.weights.forward(inputs).rates();
        for (rate, floor) in rates.iter_mut().zip(self.rate_floors) {
            *rate += floor;
        }
        rates
    }

    /// Gives an entry a new curve.
    #[inline(never)]
    pub fn predict(&self, entry: &mut Entry) {
        entry.curve = dispatch!(self.level, _ => {
            self.horizon.curve(&self.floored_rates(&entry.context.inputs(&entry.past)))
        });
        entry.edition = self.edition;
    }

    /// The same for up to [`PREDICTIONS_AT_ONCE`] entries, a stage at a time, so that their waits overlap.
    #[inline(always)]
    pub fn predict_all(&self, entries: &mut Column<Entry>, slots: &[Slot]) {
        let mut inputs = [Inputs::default(); PREDICTIONS_AT_ONCE];
        let mut rates = [PerBucket::default(); PREDICTIONS_AT_ONCE];
        for (inputs, &slot) in inputs.iter_mut().zip(slots) {
            *inputs = entries[slot].context.inputs(&entries[slot].past);
        }
        for (rates, inputs) in rates.iter_mut().zip(&inputs[..slots.len()]) {
            *rates = self.floored_rates(inputs);
        }
        for (rates, &slot) in rates.iter().zip(slots) {
            (entries[slot].curve, entries[slot].edition) =
                (self.horizon.curve(rates), self.edition);
        }
    }

    pub fn return_chance(&self, context: &Context, past: &Past) -> Option<f32> {
        let rates = self.weights.forward(&context.inputs(past)).rates();
        self.is_trusted()
            .then(|| self.horizon.return_chance(&rates, self.now().wrapping_sub(past.last)))
    }

    /// Ends the wait of any sample for a key that has returned, before its past counts that.
    #[inline(always)]
    pub fn note_return(&mut self, tag: u32, past: &Past) {
        if past.has(Mark::Sampled) || past.count() == 0 {
            self.samples.close(tag, self.now());
        }
    }

    /// Learns from a request. `reach` is about the age to which the cache holds objects.
    #[inline(always)]
    pub fn learn(&mut self, tag: u32, entry: &mut Entry, size: u64, reach: f32) {
        let Entry { past, context, .. } = entry;
        self.requests += u64::from(self.stride);
        let weight = 1.0 / self.requests.min(65_536) as f32;
        follow(&mut self.mean_size, size as f32, weight);
        let is_large = size as f32 > LARGE_TIMES_MEAN * self.mean_size;
        follow(&mut self.large_share, f32::from(is_large), weight);
        // Thinned so that each ring spans many times the reach. Hot keys are never victims, so they are
        // thinned further. Neither depends on what happens next, so neither biases the rates.
        let share = if is_large { self.large_share } else { 1.0 - self.large_share };
        let span = SPAN_TIMES_REACH * reach * share;
        let chance = at_most(self.samples.limit(is_large) as f32 * self.stride as f32 / span, 1.0);
        if self.random.unit() * at_least(past.frequency() / HOT_REQUESTS, 1.0) < chance {
            past.mark(Mark::Sampled);
            self.samples.open(tag, context.inputs(past), past.last, is_large);
        }
        if self.pace.is_due(f32::from(is_large) * size as f32 / at_least(self.recency.room, 1.0)) {
            self.step(past.last, reach);
        }
    }

    #[inline(never)]
    fn step(&mut self, now: u32, reach: f32) {
        if let Some(horizon) = self.horizon.refit(reach) {
            let outward = horizon.octaves() > self.horizon.octaves();
            self.weights.shift_outputs(outward);
            self.training.iter_mut().for_each(|training| training.weights.shift_outputs(outward));
            (self.horizon, self.next_edition_at) = (horizon, 0);
        }
        let has_diverged = dispatch!(self.level, _ => self.train(now));
        self.steps = self.steps.saturating_add(1);
        if has_diverged {
            self.reset();
        }
        self.pace.rest(self.steps);
        if self.steps >= self.next_edition_at {
            self.publish(reach);
        }
    }

    /// Starts a new edition: often while the model changes fast, then about every eight reaches.
    fn publish(&mut self, reach: f32) {
        self.edition = self.edition.wrapping_add(1).max(1);
        let seen = self.horizon.exposure(self.requests as f32 / 2.0);
        self.rate_floors = seen.map(|seen| MIN_RATE + (1.0 - seen) * UNSEEN_RATE);
        let steps_per_reach = reach / (self.stride as f32 * LONGEST_PAUSE as f32);
        let pause = (self.steps / 8).clamp(2, (8.0 * steps_per_reach).max(64.0) as u32);
        self.next_edition_at = self.steps.saturating_add(pause);
    }

    /// One batch on the piecewise-exponential likelihood, censored at `now`. Returns whether the
    /// network has diverged, which is when most of its predictions are wild.
    #[inline(always)]
    fn train(&mut self, now: u32) -> bool {
        let training = self.training.get_or_insert_with(|| {
            let weights = (*self.weights).clone();
            Box::new(Training { weights, optimizer: Optimizer::default() })
        });
        // Drawn first, so that the reads from memory overlap.
        let places: [_; BATCH] = std::array::from_fn(|_| self.samples.draw(&mut self.random));
        let drawn = places.map(|sample| sample.copied());
        let (mut passes, mut errors) = ([Pass::default(); BATCH], [[0.0; BUCKETS]; BATCH]);
        let mut wild = 0;
        for ((sample, pass), errors) in drawn.iter().flatten().zip(&mut passes).zip(&mut errors) {
            let age = if sample.gap > 0 { sample.gap } else { now.wrapping_sub(sample.taken) };
            let (exposure, bucket) =
                (self.horizon.exposure(age as f32), self.horizon.bucket(age as f32));
            *pass = training.weights.forward(&sample.inputs);
            for ((error, rate), exposure) in errors.iter_mut().zip(pass.rates()).zip(exposure) {
                *error = at_most(rate * exposure, 4.0);
            }
            if sample.gap > 0
                && let Some(error) = errors.get_mut(bucket)
            {
                *error -= 1.0;
            }
            wild += usize::from(pass.has_diverged());
        }
        let rate = at_least(FIRST_STEP / (1.0 + self.steps as f32 / 1000.0), MIN_STEP);
        training.optimizer.step(&mut training.weights, &passes, &errors, rate);
        let share = at_least(8.0 / (8.0 + self.steps as f32), 1.0 / AVERAGED_STEPS);
        self.weights.blend(&training.weights, share);
        wild > BATCH / 2
    }

    /// Throws away weights that have gone wrong. The samples stay, so relearning is quick.
    #[cold]
    fn reset(&mut self) {
        self.weights = Weights::new(&mut self.random);
        (self.training, self.steps, self.next_edition_at) = (None, 0, 0);
        self.resets += 1;
    }

    #[cfg(test)]
    pub fn set_clock(&mut self, clock: u64) {
        self.clock = clock;
    }

    #[cfg(test)]
    pub fn poison(&mut self, value: f32) {
        self.weights.poison(value);
        self.training.iter_mut().for_each(|training| training.weights.poison(value));
    }
}
