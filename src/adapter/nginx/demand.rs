//! Chooses where a zone's demand is read: from the opens of its files, or from its access log.
//!
//! Opens show every hit, whatever the keys are, but cost nginx and the adapter two events for each. A log
//! costs nothing more, but has URLs and no keys. So a busy zone goes by its log for as long as that is
//! seen to name the key of nearly every hit and every store.

/// A zone is busy if it has so many hits within this time. The log is on trial for as long.
const TRIAL_HITS: u64 = 20_000;
const TRIAL_MS: u64 = 60_000;
/// The share that the log need not name. It does not name an object that has just been evicted.
const TOLERATED_SHARE: f64 = 0.005;
/// What it may fall short by beyond that share. A line is written some time after its open or its store.
const MAX_UNNAMED_HITS: f64 = 200.0;
const MAX_UNNAMED_BYTES: f64 = 64e6;
const MAX_UNLOGGED: f64 = 1000.0;
/// After the log has failed, opens are watched for this long before another trial.
const RETRY_AFTER_MS: u64 = 3_600_000;

/// A sum of what the log has not named, from which the tolerated share drains away.
#[derive(Default)]
struct Shortfall(f64);

impl Shortfall {
    fn expect(&mut self, amount: u64) {
        self.0 += amount as f64 * (1.0 - TOLERATED_SHARE);
    }

    fn name(&mut self, amount: u64) {
        self.0 = (self.0 - amount as f64).max(0.0);
    }
}

#[derive(Default)]
pub struct DemandSource {
    pub is_log: bool,
    trial_began_ms: u64,
    logged_hits: u64,
    hits: Shortfall,
    hit_bytes: Shortfall,
    opens: Shortfall,
    stores: Shortfall,
}

impl DemandSource {
    pub fn count_open(&mut self) {
        self.opens.expect(1);
    }

    pub fn count_store(&mut self) {
        self.stores.expect(1);
    }

    /// Counts a logged miss whose URL gives the key that it was stored under.
    pub fn count_named_store(&mut self) {
        self.stores.name(1);
    }

    /// `is_named` says whether the line's URL gives a key that is held.
    pub fn count_hit(&mut self, sent_bytes: u64, is_named: bool) {
        self.logged_hits += 1;
        self.hits.expect(1);
        self.hit_bytes.expect(sent_bytes);
        if is_named {
            self.hits.name(1);
            self.hit_bytes.name(sent_bytes);
            self.opens.name(1);
        }
    }

    fn is_log_complete(&self) -> bool {
        self.hits.0 <= MAX_UNNAMED_HITS
            && self.hit_bytes.0 <= MAX_UNNAMED_BYTES
            && self.opens.0.max(self.stores.0) <= MAX_UNLOGGED
    }

    /// Call this after each batch. Returns whether the source has changed.
    pub fn review(&mut self, now_ms: u64) -> bool {
        let was_log = self.is_log;
        let trial_at = |trial_began_ms| Self { trial_began_ms, ..Self::default() };
        if self.is_log {
            if !self.is_log_complete() {
                *self = trial_at(now_ms + RETRY_AFTER_MS);
            }
        } else if now_ms < self.trial_began_ms {
            *self = trial_at(self.trial_began_ms);
        } else if now_ms > self.trial_began_ms + TRIAL_MS {
            *self = trial_at(now_ms);
        } else if self.logged_hits >= TRIAL_HITS {
            *self = Self { is_log: self.is_log_complete(), ..trial_at(now_ms) };
        }
        self.is_log != was_log
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Something that happens once in so many hits.
    type Beside = (u64, fn(&mut DemandSource));

    const NOTHING: Beside = (1, |_| ());
    const HIDDEN_FROM_THE_LOG: [Beside; 3] = [
        (20, |source| source.count_hit(1, false)),
        (1000, |source| source.count_hit(50 << 20, false)),
        (10, DemandSource::count_store),
    ];

    /// Makes 50,000 hits, one in each `gap_ms`. Returns whether the log is the source then.
    fn run(source: &mut DemandSource, gap_ms: u64, (every, happen): Beside) -> bool {
        for n in 0..50_000 {
            if !source.is_log {
                source.count_open();
            }
            source.count_hit(10_000, true);
            if n % every == 0 {
                happen(source);
            }
            source.review(n * gap_ms);
        }
        source.is_log
    }

    #[test]
    fn only_a_busy_zone_whose_log_names_its_keys_goes_by_the_log() {
        let takes_log = |gap_ms, beside| run(&mut DemandSource::default(), gap_ms, beside);
        let named_store = |source: &mut DemandSource| {
            source.count_store();
            source.count_named_store();
        };
        assert!(takes_log(1, (1, named_store)));
        assert!(!takes_log(10, NOTHING));
        assert!(!takes_log(1, (10, DemandSource::count_open)));
        for hidden in HIDDEN_FROM_THE_LOG {
            assert!(!takes_log(1, hidden));
        }
    }

    #[test]
    fn a_log_that_begins_to_fail_is_given_up_for_an_hour() {
        for hidden in HIDDEN_FROM_THE_LOG {
            let mut source = DemandSource::default();
            assert!(run(&mut source, 1, NOTHING));
            assert!(!run(&mut source, 1, hidden));
            assert!(!run(&mut source, 1, NOTHING));
        }
    }
}
