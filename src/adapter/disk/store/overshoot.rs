//! How much of a store's capacity is kept free for new files, which arrive before their victims can go.

use std::collections::VecDeque;

use super::follower::DELAY_MS;

/// A new file is counted after the delay, and its victims are known about as long after that.
const UNANSWERED_MS: u64 = 2 * DELAY_MS;
/// Room is kept only for what has been needed at each of so many reviews. So one large file takes none.
const REVIEWS: usize = 4;

#[derive(Default)]
pub struct Overshoot {
    /// The time and the space of the arrivals that may not have been answered yet.
    unanswered: VecDeque<(u64, u64)>,
    /// These two are since the last review.
    arrived_bytes: u64,
    peak_bytes: u64,
    /// What was needed at each review, the latest first.
    needed_bytes: [u64; REVIEWS],
}

impl Overshoot {
    /// `victim_bytes` is the space of the victims that have yet to go.
    pub fn count_turn(&mut self, arrived_bytes: u64, victim_bytes: u64, now_ms: u64) {
        self.unanswered.push_back((now_ms, arrived_bytes));
        self.unanswered
            .retain(|&(at_ms, bytes)| bytes > 0 && at_ms.abs_diff(now_ms) <= UNANSWERED_MS);
        let unanswered = self.unanswered.iter().map(|&(_, bytes)| bytes);
        self.peak_bytes = self.peak_bytes.max(unanswered.fold(victim_bytes, u64::saturating_add));
        self.arrived_bytes = self.arrived_bytes.saturating_add(arrived_bytes);
    }

    /// Returns the room to keep. `stuck_bytes` is the space of the victims that have refused to go.
    pub fn review(&mut self, stuck_bytes: u64) -> u64 {
        // Victims beyond what has arrived are a backlog, which more victims would only lengthen.
        let for_arrivals = self.peak_bytes.min(self.arrived_bytes);
        self.peak_bytes = 0;
        self.arrived_bytes = 0;
        self.needed_bytes.rotate_right(1);
        self.needed_bytes[0] = for_arrivals.saturating_add(stuck_bytes);
        self.needed_bytes.into_iter().min().unwrap_or(0)
    }
}

#[test]
fn room_is_kept_for_a_steady_flow_and_for_no_backlog_or_single_file() {
    let room_after = |arrived_bytes: fn(u64) -> u64, victim_bytes| {
        let mut overshoot = Overshoot::default();
        let mut review = |second: u64| {
            for now_ms in (0..1000).step_by(100).map(|ms| 1000 * second + ms) {
                overshoot.count_turn(arrived_bytes(now_ms), victim_bytes, now_ms);
            }
            overshoot.review(0)
        };
        (0..10).map(&mut review).max().unwrap()
    };
    assert_eq!(room_after(|_| 100, 50), 150);
    assert_eq!(room_after(|_| 1, 1_000_000), 10);
    assert_eq!(room_after(|now_ms| u64::from(now_ms == 5000) << 30, 0), 0);
}
