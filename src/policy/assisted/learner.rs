//! Trains a classifier on live traffic.
//!
//! A sampled request waits out its window before it becomes a row, so no label is known early.
//! Fitting runs on a thread of its own. The result is adopted a fixed number of requests later,
//! whenever the thread finished, so that the server and the simulator decide alike.

use std::{collections::VecDeque, thread::JoinHandle};

use crate::policy::{
    classifier::{Classifier, FeatureSet, Features, Model, ModelError, Row, Visits},
    prelude::*,
};

const MAX_WAITING: usize = 8192;
const MAX_ROWS: usize = 8192;
const FIRST_FIT_AT_ROWS: u64 = 256;
const MAX_ROWS_BETWEEN_FITS: u64 = 32_768;
/// Requests that pass while a model is fitted, for each row.
const GRACE_PER_ROW: u64 = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Past {
    visits: Visits,
    /// The number of the sample taken at the last request.
    sample: Option<u32>,
    /// The prediction made at the last request.
    chance: Option<f32>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Recipe {
    pub(super) classifier: Classifier,
    pub(super) set: FeatureSet,
    window_ms: u64,
    pub(super) seed: u64,
}

impl Recipe {
    fn fit(self, rows: &[Row]) -> Option<Model> {
        Model::fit(self.classifier, self.set, self.window_ms, rows, self.seed)
    }
}

#[derive(Serialize, Deserialize)]
struct Fitting {
    rows: Vec<Row>,
    requests_left: u64,
    /// Absent after a restart, or if no thread could start. The fit then runs when it is due.
    #[serde(skip)]
    thread: Option<JoinHandle<Option<Model>>>,
}

#[derive(Serialize, Deserialize)]
pub struct Learner {
    recipe: Recipe,
    pub(super) model: Option<Model>,
    /// The model was trained offline, and stays.
    is_pinned: bool,
    history: History<Past>,
    /// Samples whose windows are open, with the times at which they close.
    waiting: VecDeque<(Row, u64)>,
    rows: VecDeque<Row>,
    matured: u64,
    next_fit_at: u64,
    fitting: Option<Fitting>,
    random: Random,
}

impl Learner {
    pub(super) fn new(settings: &Settings, classifier: &Param, set: FeatureSet) -> Self {
        let classifier = settings.word(classifier).parse().unwrap_or(Classifier::Bayes);
        let (window_ms, seed) = (settings.duration_ms(&WINDOW), settings.seed);
        Self {
            recipe: Recipe { classifier, set, window_ms, seed },
            model: None,
            is_pinned: false,
            history: History::new(2.0),
            waiting: VecDeque::new(),
            rows: VecDeque::new(),
            matured: 0,
            next_fit_at: FIRST_FIT_AT_ROWS,
            fitting: None,
            random: Random::new(seed),
        }
    }

    /// Learns from a request and predicts its revisit.
    pub fn observe(&mut self, slot: Option<Slot>, request: &Request) {
        self.mature(request.time_ms);
        self.advance_fitting();
        // Sampling thins out as the queue fills, so that it spans a window at any request rate.
        let free = 1.0 - self.waiting.len() as f32 / MAX_WAITING as f32;
        let is_sampled = !self.is_pinned && self.random.unit() < free * free;
        let (first, window_ms) = (self.matured as u32, self.recipe.window_ms);
        self.history.update(request.key, slot, |past| {
            let position = past.sample.map(|number| number.wrapping_sub(first) as usize);
            if let Some((row, _)) = position.and_then(|at| self.waiting.get_mut(at)) {
                row.revisited = true;
            }
            let features = past.visits.visit(request, window_ms);
            past.chance = self.model.as_ref().map(|model| model.predict(&features));
            past.sample = is_sampled.then(|| first.wrapping_add(self.waiting.len() as u32));
            if is_sampled {
                let row = Row { features, revisited: false };
                self.waiting.push_back((row, request.time_ms + window_ms));
            }
        });
    }

    /// The prediction made at a key's last request.
    pub fn chance(&self, key: &[u8], slot: Option<Slot>) -> Option<f32> {
        self.history.get(key, slot)?.chance
    }

    /// A resident's features, with its recency left to be filled in.
    pub fn describe(&self, slot: Slot, request: &Request) -> Features {
        self.history[slot].visits.describe(request, 0)
    }

    /// A prediction for an object that has been idle for `idle_ms`.
    pub fn predict_idle(&self, features: Features, idle_ms: u64) -> Option<f32> {
        let recency_s = idle_ms.max(self.recipe.window_ms) as f32 / 1e3;
        Some(self.model.as_ref()?.predict(&Features { recency_s, ..features }))
    }

    pub fn insert(&mut self, slot: Slot, key: &[u8]) {
        self.history.insert(key, slot, Past::default());
    }

    pub fn remove(&mut self, slot: Slot) {
        self.history.remove(slot);
    }

    pub fn put_model(&mut self, model: Model) -> Result<(), ModelError> {
        model.suits(self.recipe.classifier, self.recipe.window_ms)?;
        (self.model, self.is_pinned, self.fitting) = (Some(model), true, None);
        (self.waiting, self.rows) = Default::default();
        Ok(())
    }

    pub fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        let past = self.history.get(key, slot);
        Recall {
            requests: past.map(|p| p.visits.count),
            return_chance: past.and_then(|p| p.chance),
        }
    }

    fn mature(&mut self, now_ms: u64) {
        while let Some((row, _)) = self.waiting.pop_front_if(|(_, closes_ms)| *closes_ms < now_ms) {
            if self.rows.len() == MAX_ROWS {
                self.rows.pop_front();
            }
            self.rows.push_back(row);
            self.matured += 1;
        }
    }

    fn advance_fitting(&mut self) {
        let recipe = self.recipe;
        if let Some(Fitting { rows, thread, .. }) = self.fitting.take_if(|f| f.requests_left == 0) {
            let fitted = thread.map_or_else(|| recipe.fit(&rows), |t| t.join().ok().flatten());
            self.model = fitted.or(self.model.take());
        } else if let Some(fitting) = &mut self.fitting {
            fitting.requests_left -= 1;
        } else if self.matured >= self.next_fit_at && !self.is_pinned {
            self.next_fit_at = self.matured + self.matured.min(MAX_ROWS_BETWEEN_FITS);
            let rows: Vec<Row> = self.rows.iter().copied().collect();
            let copy = rows.clone();
            let thread = std::thread::Builder::new().spawn(move || recipe.fit(&copy)).ok();
            let requests_left = rows.len() as u64 * GRACE_PER_ROW;
            self.fitting = Some(Fitting { rows, requests_left, thread });
        }
    }
}

pub(super) const WINDOW: Param = Param {
    name: "window",
    default: "1800s",
    accepts: Accepts::Duration,
    help: "How soon a request must follow to count as a revisit",
};
