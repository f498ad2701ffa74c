//! What last became of a key that is not resident.

use serde::{Deserialize, Serialize};

use crate::cache::Cause;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    /// It has missed, and has not been reported as stored since.
    #[default]
    Fetched,
    /// It was a hit, on a copy that the cache was never told of.
    Served,
    NotKept(Cause),
    Left(Cause),
}

/// Times are in seconds of the cache's clock, and wrap.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Fate {
    pub state: State,
    at_s: u32,
    /// How much longer a copy that has left would have been of use.
    useful_s: u16,
}

const ENDLESS: u16 = u16::MAX;

#[inline]
pub fn seconds(time_ms: u64) -> u32 {
    (time_ms / 1000) as u32
}

impl Fate {
    #[inline]
    pub fn new(state: State, now_ms: u64) -> Self {
        Self { state, at_s: seconds(now_ms), useful_s: ENDLESS }
    }

    #[inline]
    pub fn left(cause: Cause, now_ms: u64, expires_ms: Option<u64>) -> Self {
        let useful_s = expires_ms.map(|at_ms| at_ms.saturating_sub(now_ms).div_ceil(1000));
        let useful_s = useful_s.and_then(|seconds| seconds.try_into().ok()).unwrap_or(ENDLESS);
        Self { useful_s, ..Self::new(State::Left(cause), now_ms) }
    }

    #[inline]
    pub fn age_s(&self, now_ms: u64) -> u32 {
        seconds(now_ms).wrapping_sub(self.at_s)
    }

    /// Whether the copy would have expired by now, had it stayed.
    #[inline]
    pub fn has_lapsed(&self, now_ms: u64) -> bool {
        self.useful_s != ENDLESS && self.age_s(now_ms) >= self.useful_s.into()
    }
}
