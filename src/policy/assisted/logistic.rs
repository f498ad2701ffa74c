//! Logistic regression (Foong, Hu and Heisey, 1999): evict the lowest chance of a revisit, whatever
//! the object's size or cost.
//!
//! One input is the present age, so a sample is scored at each eviction. O(samples). With no model
//! yet, the least recently used in the sample goes.
//!
//! Departure: the paper's windows were not available, so the features are those of Ali et al.

use super::*;
use crate::policy::classifier::Features;

pub const LOGISTIC: Spec = Spec {
    name: "logistic",
    family: Family::Assisted,
    summary: "Evicts the lowest chance of a revisit, by logistic regression",
    params: &[CLASSIFIER, WINDOW, SAMPLES],
    footprint: FOOTPRINT,
    build: |settings| {
        Box::new(LeastLikely {
            learner: Learner::new(settings, &CLASSIFIER, FeatureSet::Six),
            pool: Pool::new(settings.number(&SAMPLES), settings.seed),
            sequence: 0,
        })
    },
};

const CLASSIFIER: Param = classifier("logistic");

#[derive(Serialize, Deserialize)]
struct State {
    features: Features,
    last_ms: u64,
    sequence: u64,
}

impl State {
    fn chance(&self, learner: &Learner, now_ms: u64) -> Option<f32> {
        learner.predict_idle(self.features, now_ms.saturating_sub(self.last_ms))
    }
}

#[derive(Serialize, Deserialize)]
struct LeastLikely {
    learner: Learner,
    pool: Pool<State>,
    sequence: u64,
}

impl LeastLikely {
    fn state(&mut self, slot: Slot, request: &Request) -> State {
        self.sequence += 1;
        let features = self.learner.describe(slot, request);
        State { features, last_ms: request.time_ms, sequence: self.sequence }
    }
}

impl Policy for LeastLikely {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.learner.observe(Some(slot), request);
        self.pool[slot] = self.state(slot, request);
    }

    fn miss(&mut self, request: &Request) {
        self.learner.observe(None, request);
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.learner.insert(slot, request.key);
        let state = self.state(slot, request);
        self.pool.insert(slot, state);
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.pool[slot].features.size_bytes = request.bytes as f32;
    }

    fn remove(&mut self, slot: Slot) {
        self.learner.remove(slot);
        self.pool.remove(slot);
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        let victim =
            self.pool.lowest(|state| (state.chance(&self.learner, now_ms), state.sequence));
        victim.inspect(|&slot| self.remove(slot))
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        let chance = |state: &State| state.chance(&self.learner, now_ms);
        self.pool.order(|state| chance(state).map_or(state.sequence as f64, f64::from))
    }

    fn put_model(&mut self, model: Model) -> Result<(), ModelError> {
        self.learner.put_model(model)
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        self.learner.recall(key, slot)
    }
}
