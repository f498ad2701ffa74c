//! Classifier x base policy.
//!
//! [`Assisted`] predicts a revisit at each request and hands the chance to its base in
//! [`Request::revisit`]. Each file here is one way for a base to use it, and any classifier can
//! drive any base. With no model yet, a base acts as the classic policy that it is built on.

pub mod admission;
pub mod gds;
pub mod gdsf;
pub mod hybrid;
mod learner;
pub mod logistic;
pub mod midpoint;
pub mod size;

use serde::de::DeserializeOwned;

use super::{
    classifier::{Classifier, FeatureSet, Model, ModelError},
    prelude::*,
};
use learner::{Learner, WINDOW};

const FOOTPRINT: Footprint = Footprint::per_resident(200).plus_kib(1600);

const fn classifier(default: &'static str) -> Param {
    let accepts = Accepts::OneOf(Classifier::NAMES);
    Param { name: "classifier", default, accepts, help: "The learning algorithm" }
}

const FACTOR: Param = Param {
    name: "factor",
    default: "0.1",
    accepts: Accepts::Number(1e-9, 1.0),
    help: "What the classifier's verdict multiplies the size or value by",
};

#[derive(Serialize, Deserialize)]
struct Assisted<B> {
    base: B,
    learner: Learner,
}

fn assist<B>(base: B, settings: &Settings, classifier: &Param, set: FeatureSet) -> Box<dyn Policy>
where
    B: Policy + Serialize + DeserializeOwned + 'static,
{
    Box::new(Assisted { base, learner: Learner::new(settings, classifier, set) })
}

impl<B> Assisted<B> {
    fn advise<'a>(&self, slot: Option<Slot>, request: &Request<'a>) -> Request<'a> {
        Request { revisit: self.learner.chance(request.key, slot), ..*request }
    }
}

impl<B: Policy + Serialize + DeserializeOwned> Policy for Assisted<B> {
    fn hit(&mut self, slot: Slot, request: &Request) {
        self.learner.observe(Some(slot), request);
        self.base.hit(slot, &self.advise(Some(slot), request));
    }

    fn miss(&mut self, request: &Request) {
        self.learner.observe(None, request);
        self.base.miss(request);
    }

    fn admit(&mut self, request: &Request, room: &Room) -> bool {
        self.base.admit(&self.advise(None, request), room)
    }

    fn insert(&mut self, slot: Slot, request: &Request) {
        self.learner.insert(slot, request.key);
        self.base.insert(slot, &self.advise(Some(slot), request));
    }

    fn resize(&mut self, slot: Slot, request: &Request) {
        self.base.resize(slot, &self.advise(Some(slot), request));
    }

    fn remove(&mut self, slot: Slot) {
        self.learner.remove(slot);
        self.base.remove(slot);
    }

    fn evict(&mut self, now_ms: u64) -> Option<Slot> {
        self.base.evict(now_ms).inspect(|&slot| self.learner.remove(slot))
    }

    fn order(&self, now_ms: u64) -> Order<'_> {
        self.base.order(now_ms)
    }

    fn put_model(&mut self, model: Model) -> Result<(), ModelError> {
        self.learner.put_model(model)
    }

    fn recall(&self, key: &[u8], slot: Option<Slot>) -> Recall {
        self.learner.recall(key, slot)
    }
}
