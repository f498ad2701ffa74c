//! A change that a cause of misses calls for, before it is priced.

use std::io;

use super::facts::Facts;
use crate::{
    model::{Job, Load, Model},
    proxy::Edit,
};

/// Its name in JSON.
pub type Kind = &'static str;

pub const HASH_BALANCING: Kind = "hash_balancing";

type Apply = dyn Fn(&mut Model, &mut Job, &Facts) -> io::Result<()> + Send + Sync;

#[derive(Default)]
pub enum Effect {
    /// It makes the change in a model, or in the job that the model is run with.
    Simulated(Box<Apply>),
    /// The log hides what would happen, but this is all that the cause takes.
    AtMost(Load),
    #[default]
    NotKnown,
}

/// Changes that mend the same thing, so that one of them is enough.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rivalry {
    /// Which objects deserve the disk.
    Residents,
    /// That members fetch what their siblings hold.
    Siblings,
}

#[derive(Default)]
pub struct Proposal {
    pub kind: Kind,
    /// What it is about, or its new value.
    pub subject: String,
    pub title: String,
    pub evidence: String,
    /// What must be true, which only the operator can know. It is empty for a safe change, which overrules
    /// nothing that the origin said.
    pub condition: String,
    /// A side effect, or a doubt about the figures. May be empty.
    pub warning: String,
    /// How to make it, in words.
    pub how: String,
    /// Lines that are safe in any configuration. May be empty.
    pub lines: String,
    /// The same as a change to the user's own configuration, if it is one.
    pub edit: Option<Edit>,
    /// Why it has no edit, where one would be expected.
    pub refusal: &'static str,
    pub effect: Effect,
    pub rivalry: Option<Rivalry>,
    /// Whether it needs more disk, another machine or another program.
    pub has_cost: bool,
    /// Whether a fuller log would settle a doubt about it.
    pub wants_fuller_log: bool,
}

impl Effect {
    pub fn of(
        apply: impl Fn(&mut Model, &mut Job, &Facts) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::Simulated(Box::new(apply))
    }

    /// For a change that needs no look at the log's keys.
    pub fn on_model(apply: impl Fn(&mut Model) + Send + Sync + 'static) -> Self {
        Self::of(move |model, _, _| {
            apply(model);
            Ok(())
        })
    }

    pub fn on_job(apply: impl Fn(&mut Job) + Send + Sync + 'static) -> Self {
        Self::of(move |_, job, _| {
            apply(job);
            Ok(())
        })
    }
}

impl Proposal {
    pub fn is_safe(&self) -> bool {
        self.condition.is_empty()
    }

    pub fn is_simulated(&self) -> bool {
        matches!(self.effect, Effect::Simulated(_))
    }

    pub fn rivals(&self, other: &Self) -> bool {
        self.rivalry.is_some() && self.rivalry == other.rivalry
    }
}
