//! Where and when the proxy missed, as its log shows.

use std::io;

use foldhash::HashMap;

use super::load::Load;
use crate::{
    base::fingerprint,
    proxy::KeyParts,
    trace::{Spool, Summary},
};

const PERIODS: u64 = 60;
const PATHS: usize = 10;
const SHARED_COUNTERS: usize = 1 << 20;

#[derive(Debug, Clone, Copy, Default)]
pub struct Period {
    pub requests: u64,
    pub fetches: u64,
}

#[derive(Default)]
pub struct Overview {
    /// Equal parts of the log's time.
    pub periods: Vec<Period>,
    /// Those with the most fetches, without their queries.
    pub paths: Vec<(String, u64)>,
}

impl Overview {
    pub(super) fn new() -> Self {
        Self { periods: vec![Period::default(); PERIODS as usize], paths: Vec::new() }
    }

    #[inline]
    pub(super) fn count(&mut self, summary: &Summary, time_ms: u64, load: Load) {
        let place = time_ms.saturating_sub(summary.first_ms) / (summary.duration_ms / PERIODS + 1);
        let period = &mut self.periods[place.min(PERIODS - 1) as usize];
        period.requests += 1;
        period.fetches += load.fetches;
    }

    /// The first pass finds the counters that are worth a second, in which each of their paths has its own.
    pub(super) fn find_paths(
        &mut self,
        spool: &Spool,
        fetches_of: impl Fn(usize) -> u64,
    ) -> io::Result<()> {
        let counter = |key: &[u8]| fingerprint(KeyParts::of(key).path) as usize % SHARED_COUNTERS;
        let mut shared = vec![0; SHARED_COUNTERS];
        spool.for_each_key(|object, key| shared[counter(key)] += fetches_of(object))?;
        let mut largest = shared.clone();
        let threshold = *largest.select_nth_unstable(SHARED_COUNTERS - 10 * PATHS).1;
        let mut exact: HashMap<Vec<u8>, u64> = HashMap::default();
        spool.for_each_key(|object, key| {
            if shared[counter(key)] > threshold {
                *exact.entry(KeyParts::of(key).path.into()).or_default() += fetches_of(object);
            }
        })?;
        let mut paths: Vec<_> = exact.into_iter().filter(|&(_, fetches)| fetches > 1).collect();
        paths.sort_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        let shown = |(path, fetches): (Vec<u8>, u64)| {
            (path.escape_ascii().take(200).map(char::from).collect(), fetches)
        };
        self.paths = paths.into_iter().take(PATHS).map(shown).collect();
        Ok(())
    }
}
