//! How long a new file is kept for whoever fetched it.

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;

use crate::adapter::Id;

const UNTIL_USED_AT_MOST: Duration = Duration::from_secs(2);
/// A program may open a file once to check it, and again to use it.
const AFTER_USE_MS: u64 = 50;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Spare {
    For(Duration),
    /// Until it has been read and closed, or for two seconds if it is not.
    UntilUsed,
}

pub struct Sparing {
    spare: Spare,
    /// When each new file was stored, and when it was closed if that was the last that happened to it.
    new: HashMap<Id, (u64, Option<u64>)>,
    by_age: VecDeque<(u64, Id)>,
}

impl Spare {
    pub fn longest(self) -> Duration {
        match self {
            Self::For(age) => age,
            Self::UntilUsed => UNTIL_USED_AT_MOST,
        }
    }
}

impl Sparing {
    pub fn new(spare: Spare) -> Self {
        Self { spare, new: HashMap::default(), by_age: VecDeque::new() }
    }

    pub fn stored(&mut self, id: Id, at_ms: u64) {
        if self.spare != Spare::UntilUsed {
            return;
        }
        let is_old = |(since_ms, _): &mut (u64, Id)| {
            u128::from(since_ms.abs_diff(at_ms)) > UNTIL_USED_AT_MOST.as_millis()
        };
        while let Some((since_ms, old)) = self.by_age.pop_front_if(is_old) {
            if self.new.get(&old).is_some_and(|(stored_ms, _)| *stored_ms == since_ms) {
                self.new.remove(&old);
            }
        }
        self.new.insert(id, (at_ms, None));
        self.by_age.push_back((at_ms, id));
    }

    /// `None` is an open.
    pub fn used(&mut self, id: Id, closed_ms: Option<u64>) {
        if let Some((_, last)) = self.new.get_mut(&id) {
            *last = closed_ms;
        }
    }

    pub fn time_left(&self, id: Id, age: Duration, now_ms: u64) -> Duration {
        let left = self.spare.longest().saturating_sub(age);
        match self.new.get(&id) {
            Some((_, Some(closed_ms))) => {
                left.min(Duration::from_millis((closed_ms + AFTER_USE_MS).saturating_sub(now_ms)))
            }
            Some((_, None)) => left.min(ASK_AGAIN_AFTER),
            None => left,
        }
    }
}
