//! How much of a store's capacity is kept free for new files, which arrive before their victims can go.

use super::follower::DELAY_MS;

/// A new file is counted after the delay, and its victims are known about as long after that.
const UNANSWERED_MS: u64 = 2 * DELAY_MS;
const MS_PER_REVIEW: u64 = 1000;
/// Room is kept only for what has been needed at each of so many reviews. So one large file takes none.
const REVIEWS: usize = 4;

#[derive(Default)]
pub struct Overshoot {
    since_review: Turns,
    /// What was needed at each review, the latest first.
    needed_bytes: [u64; REVIEWS],
}

/// Sums over some turns.
#[derive(Default)]
struct Turns {
    count: u64,
    arrived_bytes: u64,
    victim_bytes: u64,
}

impl Overshoot {
    /// `victim_bytes` is the space of the victims that have yet to go.
    pub fn count_turn(&mut self, arrived_bytes: u64, victim_bytes: u64) {
        let turns = &mut self.since_review;
        turns.count += 1;
        turns.arrived_bytes = turns.arrived_bytes.saturating_add(arrived_bytes);
        turns.victim_bytes = turns.victim_bytes.saturating_add(victim_bytes);
    }

    /// Returns the room that keeps the store at its capacity on average. `stuck_bytes` is the space of the
    /// victims that have refused to go.
    pub fn review(&mut self, stuck_bytes: u64) -> u64 {
        let Turns { count, arrived_bytes, victim_bytes } = std::mem::take(&mut self.since_review);
        let unanswered_bytes = arrived_bytes / MS_PER_REVIEW * UNANSWERED_MS;
        // Victims beyond what has arrived are a backlog, which more victims would only lengthen.
        let lingering_bytes = (victim_bytes / count.max(1)).min(arrived_bytes);
        self.needed_bytes.rotate_right(1);
        self.needed_bytes[0] =
            unanswered_bytes.saturating_add(lingering_bytes).saturating_add(stuck_bytes);
        self.needed_bytes.into_iter().min().unwrap_or(0)
    }
}

#[test]
fn room_is_kept_for_a_steady_flow_and_for_no_backlog_or_single_file() {
    let room_after = |arrived_bytes: fn(u64) -> u64, victim_bytes| {
        let mut overshoot = Overshoot::default();
        let review = |second: u64| {
            for turn in 10 * second..10 * (second + 1) {
                overshoot.count_turn(arrived_bytes(turn), victim_bytes);
            }
            overshoot.review(0)
        };
        (0..10).map(review).max().unwrap()
    };
    assert_eq!(room_after(|_| 1000, 50), 400 + 50);
    assert_eq!(room_after(|_| 0, 1 << 30), 0);
    assert_eq!(room_after(|turn| u64::from(turn == 50) << 30, 0), 0);
}
