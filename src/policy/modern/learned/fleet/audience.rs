//! Whether a member's requests are a fair sample of its fleet's.
//!
//! If they are, then the request before a repeat was at the same member as often as its share of the
//! traffic says. Behind a balancer that hashes by URL, or with an audience of its own, it is far more
//! often. The fleet's demand would mislead such a member, so it learns by itself.

use serde::{Deserialize, Serialize};

use super::super::math::{at_least, at_most, follow};

/// The requests and the repeats that the averages reach back over.
const REQUESTS: f32 = 4096.0;
const REPEATS: f32 = 2048.0;
/// Sharing starts when the member's own repeats exceed its share of the traffic by less than the first
/// of these tolerances, and stops above the second, each by two standard errors.
const TOLERANCES: [f32; 2] = [0.15, 0.25];
/// For a member with a small share, they shrink in proportion below this one, down to a quarter.
const SMALL_SHARE: f32 = 0.2;
/// A member that has nearly all of the traffic shares only if it has taken over another's keys.
const MAX_SHARE: f32 = 0.9;
const MIN_REPEATS: f32 = 16.0;

#[derive(Default, Serialize, Deserialize)]
pub struct Audience {
    pub is_shared: bool,
    requests: f32,
    /// The mean of the fleet's requests from one of this member's to the next, and of their squares.
    gap: f32,
    squared_gap: f32,
    repeats: f32,
    /// The share of them that followed a request of its own.
    own_repeats: f32,
}

impl Audience {
    /// The fleet's requests for each of this member's.
    pub fn gap(&self) -> f32 {
        at_least(self.gap, 1.0)
    }

    pub fn count_request(&mut self, gap: u32) {
        self.requests = at_most(self.requests + 1.0, REQUESTS);
        follow(&mut self.gap, gap as f32, 1.0 / self.requests);
        follow(&mut self.squared_gap, (gap as f32).powi(2), 1.0 / self.requests);
    }

    /// Counts a request for a key that was last requested `age` of the fleet's requests ago.
    pub fn count_repeat(&mut self, age: u32, was_elsewhere: bool) {
        // Members report in batches, and within one batch every repeat is the member's own.
        let between_batches = self.squared_gap / self.gap();
        if age as f32 <= 2.0 * between_batches {
            return;
        }
        self.repeats = at_most(self.repeats + 1.0, REPEATS);
        follow(&mut self.own_repeats, f32::from(!was_elsewhere), 1.0 / self.repeats);
        let share = at_most(1.0 / self.gap(), MAX_SHARE);
        let scale = (1.0 - share) * (share / SMALL_SHARE).clamp(0.25, 1.0);
        let margin = 2.0 * (at_least(share * (1.0 - share), 0.03) / self.repeats).sqrt();
        let excess = self.own_repeats - share;
        if self.repeats >= MIN_REPEATS {
            self.is_shared = match self.is_shared {
                false => excess + margin < TOLERANCES[0] * scale,
                true => excess - margin <= TOLERANCES[1] * scale,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For one of four members that report `batch` requests in turn.
    fn is_shared(batch: u32, repeat: impl Fn(u32) -> (u32, bool)) -> bool {
        let mut audience = Audience::default();
        for n in 0..20_000 {
            audience.count_request(if n % batch == 0 { 3 * batch + 1 } else { 1 });
            let (age, was_elsewhere) = repeat(n);
            audience.count_repeat(age, was_elsewhere);
        }
        audience.is_shared
    }

    #[test]
    fn a_member_shares_if_others_ask_for_its_keys_as_often_as_their_traffic_suggests() {
        assert!(is_shared(1, |n| (100, n % 4 > 0)));
        assert!(!is_shared(1, |n| (100, n % 4 == 0)));
        assert!(!is_shared(1, |_| (100, false)));
    }

    #[test]
    fn repeats_within_a_batch_are_no_evidence() {
        assert!(is_shared(500, |n| if n % 3 > 0 { (20, false) } else { (9000, n % 4 > 0) }));
    }
}
