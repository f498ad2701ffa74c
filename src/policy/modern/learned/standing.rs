//! What is kept for one key, and what it is worth.

use serde::{Deserialize, Serialize};

use super::{
    features::{Inputs, Past},
    horizon::Curve,
    math::{at_least, at_most, exp2, log2},
    model::Model,
};

/// An object is reviewed within this many reaches whatever its curve says, since models change.
const LONGEST_LEAVE: f32 = 2.0;
/// How far each octave below the price backdates a review, in reaches, and the most that count.
const BACKDATING: f32 = 0.1;
const MOST_OCTAVES_BELOW: f32 = 4.0;

/// All that scoring reads, in half a cache line.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(32))]
pub struct Standing {
    curve: Curve,
    /// The logarithm of a hit's value per byte.
    pub value: f32,
    last: u32,
    /// The edition of the model that gave the curve, or 0 if there is no curve yet.
    edition: u16,
    pub is_resident: bool,
    pub is_candidate: bool,
}

/// What a request reads and a prediction needs, in one cache line.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[repr(align(64))]
pub struct Record {
    pub past: Past,
    pub inputs: Inputs,
}

impl Standing {
    #[inline]
    pub fn new(last: u32, value: f32) -> Self {
        Self { value, last, is_resident: true, ..Self::default() }
    }

    #[inline]
    pub fn age(&self, model: &Model) -> u32 {
        model.now().wrapping_sub(self.last)
    }

    /// Whether scoring will need a new prediction.
    #[inline]
    pub fn is_stale(&self, model: &Model) -> bool {
        self.edition != model.edition
    }

    /// The logarithm of what keeping the object is worth now, per byte and request.
    #[inline(always)]
    pub fn worth(&mut self, record: &Record, model: &Model) -> f32 {
        let age = self.age(model);
        if !model.is_trusted() {
            // Requests per unit of age and size, much as GDSF ranks them.
            return self.value + log2(record.past.frequency() / (age as f32 + 1.0));
        }
        if self.is_stale(model) {
            (self.curve, self.edition) = (model.curve(&record.inputs), model.edition);
        }
        let predicted = self.curve.at(model.horizon.position(age));
        self.value + model.recency.hedge(predicted, age)
    }

    /// Requests from now until `worth` falls to `price`. Negative if it is already lower.
    #[inline(always)]
    pub fn leave(&self, worth: f32, price: f32, reach: f32, model: &Model) -> f32 {
        if worth <= price || self.is_stale(model) {
            return at_least(at_most(worth - price, 0.0), -MOST_OCTAVES_BELOW) * BACKDATING * reach;
        }
        let (horizon, age) = (&model.horizon, self.age(model));
        let until = horizon.age_at(self.curve.falls_to(price - self.value, horizon.position(age)));
        at_most(at_least(until - age as f32, 0.0), LONGEST_LEAVE * reach)
    }

    /// What each byte stands to earn before it leaves, beyond paying `price` for its room.
    pub fn surplus(&self, price: f32, model: &Model) -> f32 {
        exp2(self.value) * model.horizon.surplus(&self.curve, self.age(model), price - self.value)
    }
}

/// One key as of its last request.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Entry {
    pub record: Record,
    pub standing: Standing,
    /// Zero for no key at all.
    pub tag: u32,
}

impl Entry {
    #[inline(always)]
    pub fn worth(&mut self, model: &Model) -> f32 {
        self.standing.worth(&self.record, model)
    }
}
