//! Converts the times that clients send to a cache's own clock, which only runs forward.
//!
//! The two clocks differ by an offset. An event whose time is implausible counts as happening now.
//! After many such events in a row the offset changes to follow them, so the cache's clock neither
//! leaps nor stands still.

use serde::{Deserialize, Serialize};

use crate::cache::Event;

/// Two clocks that differ by no more than this are taken to agree.
const SKEW_MS: i64 = 60_000;
const DAY_MS: i64 = 86_400_000;
/// After this many implausible times in a row, the client's clock is taken to have been changed.
const IMPLAUSIBLE_TO_FOLLOW: u32 = 64;
/// The start of 1990 in seconds. Read as milliseconds it is in January 1970, which no real client sends.
const EARLIEST_SECONDS: i64 = 631_152_000;

/// What was wrong with a batch's times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeFault {
    Ahead,
    Behind,
    Seconds,
    MaybeSeconds,
}

impl TimeFault {
    pub fn message(self) -> &'static str {
        match self {
            Self::Ahead => {
                "time_unix_ms is ahead of the server's clock or of the times around it, so it was taken as now; check the client's clock"
            }
            Self::Behind => {
                "time_unix_ms is far behind earlier events, so the cache's clock goes on from where it was"
            }
            Self::Seconds => {
                "time_unix_ms is in seconds, so it was multiplied by 1000; send milliseconds"
            }
            Self::MaybeSeconds => {
                "time_unix_ms looks like seconds, which would make every TTL last 1000 times as long; send milliseconds"
            }
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Clock {
    /// The cache's time less the client's.
    offset_ms: i64,
    /// The offset for times that agree with the server's wall clock, once there have been any.
    wall_offset_ms: Option<i64>,
    implausible_run: u32,
    is_from_zero: bool,
    /// The number of events whose times had to be corrected.
    pub corrected: u64,
}

impl Clock {
    /// Rewrites each time as the cache's, whose clock stands at `now_ms`.
    pub fn convert(
        &mut self,
        events: &mut [Event],
        now_ms: u64,
        wall_ms: u64,
    ) -> Option<TimeFault> {
        let (mut now, wall, mut fault) = (now_ms as i64, wall_ms as i64, None);
        let mut accepted_ms = None;
        for at in 0..events.len() {
            // Most events have the time of the one before.
            if accepted_ms == Some(events[at].time_ms) {
                events[at].time_ms = now as u64;
                continue;
            }
            let next = events.get(at + 1).map(|next| next.time_ms as i64);
            let (time, wrong) = self.place(events[at].time_ms as i64, next, now, wall);
            accepted_ms = wrong.is_none().then_some(events[at].time_ms);
            now = now.max(time);
            events[at].time_ms = now as u64;
            self.corrected +=
                u64::from(wrong.is_some_and(|wrong| wrong != TimeFault::MaybeSeconds));
            fault = fault.or(wrong);
        }
        fault
    }

    #[inline]
    fn place(
        &mut self,
        time: i64,
        next: Option<i64>,
        now: i64,
        wall: i64,
    ) -> (i64, Option<TimeFault>) {
        let client_now = now.saturating_sub(self.offset_ms);
        // A trace that starts at 0 ms will pass through numbers that look like today's time in seconds.
        let is_counting = (1..wall / 100).contains(&client_now)
            && (self.is_from_zero || (client_now - wall / 1000).abs() > DAY_MS / 1000);
        self.is_from_zero = is_counting;
        if (time - wall / 1000).abs() < DAY_MS / 1000 && !is_counting {
            let (time, wrong) = self.place_ms(time * 1000, None, now, wall);
            return (time, wrong.or(Some(TimeFault::Seconds)));
        }
        self.place_ms(time, next, now, wall)
    }

    #[inline]
    fn place_ms(
        &mut self,
        time: i64,
        next: Option<i64>,
        now: i64,
        wall: i64,
    ) -> (i64, Option<TimeFault>) {
        let client_now = now.saturating_sub(self.offset_ms);
        let is_spike = now > 0
            && time - client_now > DAY_MS
            && next.is_some_and(|next| time - next > DAY_MS && next >= client_now - DAY_MS);
        let wrong = if is_spike || time > wall.max(client_now).saturating_add(SKEW_MS) {
            TimeFault::Ahead
        } else if (time - wall).abs() <= SKEW_MS {
            self.implausible_run = 0;
            let was_ahead =
                client_now > wall + 2 * SKEW_MS && self.wall_offset_ms != Some(self.offset_ms);
            let time = self.at_wall(time, now, wall);
            self.offset_ms = self.wall_offset_ms.unwrap_or(self.offset_ms);
            return (time, was_ahead.then_some(TimeFault::Behind));
        } else if now > 0
            && (wall - client_now).abs() < client_now - time
            && (2 * SKEW_MS..DAY_MS).contains(&(client_now - time))
        {
            // The client's clock has stepped back. Without a new offset, the cache's would stand
            // still until it had caught up.
            TimeFault::Behind
        } else if time >= client_now - DAY_MS {
            self.implausible_run = 0;
            let is_suspect = now == 0 && (EARLIEST_SECONDS..wall / 1000).contains(&time);
            return (
                time.saturating_add(self.offset_ms),
                is_suspect.then_some(TimeFault::MaybeSeconds),
            );
        } else {
            TimeFault::Behind
        };
        let is_live = now == 0 || (client_now - wall).abs() < DAY_MS;
        let now = if is_live && wrong == TimeFault::Ahead {
            now.max(self.at_wall(wall, now, wall))
        } else {
            now
        };
        self.implausible_run += 1;
        // A cache that is a day ahead of the wall clock is itself wrong, so it follows the client at once.
        if self.implausible_run >= IMPLAUSIBLE_TO_FOLLOW
            || (wrong == TimeFault::Behind && client_now > wall + DAY_MS)
        {
            (self.offset_ms, self.implausible_run) = (now - time, 0);
        }
        (now, Some(wrong))
    }

    /// Converts a time that agrees with the wall clock. A cache that is already later goes on from
    /// its own time.
    fn at_wall(&mut self, time: i64, now: i64, wall: i64) -> i64 {
        let offset = self.wall_offset_ms.get_or_insert(0);
        if now - *offset > wall + 2 * SKEW_MS {
            *offset = now - time;
        }
        time.saturating_add(*offset)
    }

    /// The cache's time for a call that carries no event.
    pub fn wall(&self, wall_ms: u64) -> u64 {
        wall_ms.saturating_add_signed(self.wall_offset_ms.unwrap_or(0))
    }

    /// Converts a client's time to the cache's. Zero means unknown, and stays zero.
    pub fn to_cache_time(&self, time_ms: u64) -> u64 {
        if time_ms == 0 { 0 } else { time_ms.saturating_add_signed(self.offset_ms) }
    }

    /// Converts the cache's time to a client's. Zero means unknown, and stays zero.
    pub fn to_client_time(&self, time_ms: u64) -> u64 {
        if time_ms == 0 {
            0
        } else {
            time_ms.saturating_add_signed(self.offset_ms.saturating_neg())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALL: u64 = 1_800_000_000_000;
    const OLD: u64 = 800_000_000_000;

    /// How far the cache's clock has run after each time, sent alone to a cache at `start`.
    fn run(start: u64, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let (mut clock, mut now) = (Clock::default(), start);
        let step = |time_ms| {
            let mut events = [Event { time_ms, ..Event::default() }];
            clock.convert(&mut events, now, WALL);
            now = events[0].time_ms;
            now - start
        };
        times.into_iter().map(step).collect()
    }

    #[test]
    fn a_stray_time_moves_nothing() {
        assert_eq!(run(WALL, [WALL + 5, 1 << 48, 7, WALL + 9]), [5, 5, 5, 9]);
        assert_eq!(run(OLD, [OLD + 5, 1 << 48, OLD + 9]), [5, 5, 9]);
        let mut events = [OLD, WALL, OLD + 9].map(|time_ms| Event { time_ms, ..Event::default() });
        assert_eq!(Clock::default().convert(&mut events, OLD, WALL), Some(TimeFault::Ahead));
        assert_eq!(events.map(|event| event.time_ms - OLD), [0, 0, 9]);
    }

    #[test]
    fn a_clock_that_was_left_in_the_future_runs_again() {
        assert_eq!(run(2 * WALL, [WALL, WALL + 5, WALL + 9]), [0, 5, 9]);
        assert_eq!(run(2 * WALL, [OLD, OLD + 5, OLD + 9]), [0, 5, 9]);
    }

    #[test]
    fn a_replay_of_any_date_is_followed_and_live_traffic_resumes() {
        for from in [OLD, 2 * WALL] {
            let ran = run(WALL, (0..100).map(|n| from + n * 1000).chain([WALL + 50_000]));
            assert_eq!(ran[98..], [35_000, 36_000, 50_000]);
        }
    }

    #[test]
    fn a_client_in_the_wrong_time_zone_is_followed() {
        let ran = run(WALL, (0..100).map(|n| WALL - 3 * 3_600_000 + n * 1000));
        assert_eq!(ran[99], 36_000);
    }

    #[test]
    fn seconds_are_converted_unless_a_log_has_counted_up_to_them() {
        assert_eq!(run(WALL, [WALL / 1000 + 1, WALL / 1000 + 3]), [1000, 3000]);
        let start = WALL / 1000 - 100_000;
        assert_eq!(run(start, [start + 50_000, start + 100_000]), [50_000, 100_000]);
    }
}
