//! Mends what a log's order and its clock get wrong about when requests came.

use super::{CacheStatus, chunk::Chunk};

/// How many lines before a miss are searched for the hits that waited for it.
const MAX_WAITERS: usize = 64;

/// Spreads a proxy's lines over their second, if its clock has no finer unit.
#[derive(Default)]
pub struct Subseconds {
    has_fractions: bool,
    second_ms: u64,
    lines: u64,
    lines_before: u64,
}

impl Subseconds {
    /// With fewer lines in a second, their order says little about their times.
    const MIN_LINES: u64 = 20;

    pub fn apply(&mut self, chunk: &mut Chunk) {
        for (record, exchange) in chunk.records.iter_mut().zip(&chunk.exchanges) {
            self.has_fractions |= record.time_ms % 1000 != 0;
            if self.has_fractions || exchange.cache_status == CacheStatus::Unknown {
                continue;
            }
            if record.time_ms > self.second_ms {
                self.second_ms = record.time_ms;
                self.lines_before = std::mem::take(&mut self.lines);
            }
            if record.time_ms == self.second_ms && self.lines_before >= Self::MIN_LINES {
                record.time_ms += (1000 * self.lines / self.lines_before).min(999);
            }
            self.lines += 1;
        }
    }
}

/// A line is written when its reply ends. So the requests that waited for a fetch may be logged as hits
/// before the miss that made it. This lets the miss change places with the first of them.
pub fn put_misses_first(Chunk { records, exchanges, .. }: &mut Chunk) {
    for at in 0..exchanges.len() {
        let (record, miss) = (records[at], exchanges[at]);
        if !matches!(miss.cache_status, CacheStatus::Miss | CacheStatus::Expired) {
            continue;
        }
        let began_ms = record.time_ms.saturating_sub(miss.took_ms.into());
        let earlier = (at.saturating_sub(MAX_WAITERS)..at).rev();
        let mut first_waiter = None;
        for other in earlier.take_while(|&other| records[other].time_ms >= began_ms) {
            if records[other].object != record.object || !exchanges[other].is_like(&miss) {
                continue;
            }
            if exchanges[other].cache_status != CacheStatus::Hit {
                first_waiter = None;
                break;
            }
            first_waiter = Some(other);
        }
        if let Some(waiter) = first_waiter {
            exchanges.swap(waiter, at);
            records[waiter].fetch_ms = record.fetch_ms;
            records[waiter].size_bytes = record.size_bytes;
        }
    }
}
