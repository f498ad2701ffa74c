//! Why some caches have missed lately, and what has changed.

use super::{
    heaviest::Entry,
    period::{Period, Tally},
    timeline::Timeline,
};
use crate::{base::show_share, cache::Cause};

pub const MAX_WINDOW_S: u64 = 86_400;
/// A rise is looked for in the last minute, or in the last third of a shorter history.
const LATELY_S: u64 = 60;
/// A cause has risen if its share of the requests has grown by this factor and these points, in this many.
const RISE_FACTOR: f64 = 1.5;
const RISE_POINTS: f64 = 0.02;
const MIN_CASES: f64 = 20.0;
const MIN_EARLIER_REQUESTS: u64 = 100;

/// It may cover several caches.
#[derive(Default)]
pub struct Report {
    /// The seconds that it covers. That is less than was asked for in a new cache, or a little more.
    pub length_s: u64,
    window: Period,
    /// The same length of time, just before.
    pub previous: Tally,
    /// The window in two parts.
    earlier: Tally,
    lately: Period,
    skips_places: bool,
}

/// The cause that has grown most in the last moments.
pub struct Rise {
    pub cause: Cause,
    /// Of all requests.
    pub share: f64,
    pub earlier_share: f64,
    pub path: Option<Box<[u8]>>,
}

impl Report {
    /// One that will have no paths and no hosts.
    pub fn without_places() -> Self {
        Self { skips_places: true, ..Self::default() }
    }

    pub fn add(&mut self, timeline: &Timeline, now_s: u64, window_s: u64) {
        let from_s = now_s.saturating_sub(window_s);
        let length_s = now_s.saturating_sub(timeline.start_of(from_s)).max(1);
        let lately_s = now_s.saturating_sub(LATELY_S.min(length_s / 3));
        self.length_s = self.length_s.max(length_s);
        for period in timeline.after(from_s.saturating_sub(window_s)) {
            if period.end_s <= from_s {
                self.previous.add(&period.tally);
                continue;
            }
            let add_to = |sum: &mut Period| match self.skips_places {
                true => sum.tally.add(&period.tally),
                false => sum.absorb(period.clone()),
            };
            add_to(&mut self.window);
            match period.end_s > lately_s {
                true => add_to(&mut self.lately),
                false => self.earlier.add(&period.tally),
            }
        }
        self.window.prune_above(4096);
        self.lately.prune_above(4096);
    }

    pub fn tally(&self) -> &Tally {
        &self.window.tally
    }

    /// The causes of the misses with the most first, and then those that only the time before had.
    pub fn causes(&self) -> Vec<Cause> {
        let mut gone = self.previous.causes();
        gone.retain(|&(cause, _)| self.tally().of(cause).count == 0);
        self.tally().causes().into_iter().chain(gone).map(|(cause, _)| cause).collect()
    }

    pub fn paths(&self) -> Vec<Entry> {
        self.window.paths.clone().ranked()
    }

    pub fn hosts(&self) -> Vec<Entry> {
        self.window.hosts.clone().ranked()
    }

    pub fn rise(&self) -> Option<Rise> {
        let mut earlier = &self.earlier;
        if earlier.requests < MIN_EARLIER_REQUESTS {
            earlier = Some(&self.previous).filter(|own| own.requests >= MIN_EARLIER_REQUESTS)?;
        }
        let lately = &self.lately.tally;
        let growth = |cause| lately.share_of(cause) - earlier.share_of(cause);
        let has_risen = |&cause: &Cause| {
            lately.share_of(cause) >= RISE_FACTOR * earlier.share_of(cause) + RISE_POINTS
                && growth(cause) * lately.requests as f64 >= MIN_CASES
        };
        let cause =
            Cause::all().filter(has_risen).max_by(|&a, &b| growth(a).total_cmp(&growth(b)))?;
        let path = self.lately.paths.clone().ranked().into_iter().find(|own| own.cause == cause);
        Some(Rise {
            cause,
            share: lately.share_of(cause),
            earlier_share: earlier.share_of(cause),
            path: path.map(|entry| entry.name),
        })
    }
}

impl Rise {
    /// `path` is its path as it is to be shown, if it may be.
    pub fn sentence(&self, path: Option<&str>) -> String {
        format!(
            "Just now, {} has risen from {} to {} of the requests{}. {}.",
            self.cause.name(),
            show_share(self.earlier_share),
            show_share(self.share),
            path.map_or(String::new(), |path| format!(", most of all at {path}")),
            self.cause.description(),
        )
    }
}
