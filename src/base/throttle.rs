//! Bounds how often something that others can cause is logged.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const PAUSE: Duration = Duration::from_secs(5);

/// When it last logged, and how many times it has been called since.
#[derive(Default)]
pub struct Throttle(Mutex<(Option<Instant>, u64)>);

impl Throttle {
    /// Calls `log`, unless that was just done. `log` is given the number of calls since it last ran.
    pub fn pass(&self, log: impl FnOnce(u64)) {
        let (last, times) = &mut *self.0.lock();
        *times += 1;
        if last.is_none_or(|last| last.elapsed() >= PAUSE) {
            *last = Some(Instant::now());
            log(std::mem::take(times));
        }
    }
}
