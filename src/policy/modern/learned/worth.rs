//! What the model says that an entry is worth, now and later.

use super::{
    entry::{Entry, Role},
    math::{at_least, at_most, exp2, log2},
    model::Model,
};

/// An object is reviewed within this many reaches whatever its curve says, since models change.
const MAX_REVIEW_DELAY: f32 = 2.0;
/// How far each octave below the price backdates a review, in reaches, and the most that count.
const BACKDATING: f32 = 0.1;
const MAX_OCTAVES_BELOW: f32 = 4.0;

impl Entry {
    #[inline]
    pub fn is_candidate(&self) -> bool {
        self.role == Role::Candidate
    }

    #[inline]
    pub fn age(&self, model: &Model) -> u32 {
        model.now().wrapping_sub(self.past.last)
    }

    /// Whether scoring will need a new prediction.
    #[inline]
    pub fn is_stale(&self, model: &Model) -> bool {
        self.edition != model.edition
    }

    /// The logarithm of what keeping the object is worth now, per byte and request.
    #[inline(always)]
    pub fn worth(&mut self, model: &Model) -> f32 {
        let age = self.age(model);
        if !model.is_trusted() {
            // Requests per unit of age and size, much as GDSF ranks them.
            return self.value + log2(self.past.frequency() / (age as f32 + 1.0));
        }
        if self.is_stale(model) {
            model.predict(self);
        }
        let predicted = self.curve.at(model.horizon.position(age));
        self.value + model.recency.hedge(predicted, age)
    }

    /// Requests from now until `worth` falls to `price`. Negative if it is lower already.
    #[inline(always)]
    pub fn review_delay(&self, worth: f32, price: f32, reach: f32, model: &Model) -> f32 {
        if worth <= price || self.is_stale(model) {
            return at_least(at_most(worth - price, 0.0), -MAX_OCTAVES_BELOW) * BACKDATING * reach;
        }
        let (horizon, age) = (&model.horizon, self.age(model));
        let until = horizon.age_at(self.curve.falls_to(price - self.value, horizon.position(age)));
        at_most(at_least(until - age as f32, 0.0), MAX_REVIEW_DELAY * reach)
    }

    /// What each byte stands to earn before it leaves, beyond paying `price` for its room.
    pub fn surplus(&self, price: f32, model: &Model) -> f32 {
        exp2(self.value) * model.horizon.surplus(&self.curve, self.age(model), price - self.value)
    }
}
