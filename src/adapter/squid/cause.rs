//! What a line of Squid's log says of why its request reached the origin.

use crate::{
    cache::{Cause, Outcome},
    trace::{CacheStatus, Line, headers::CacheControl},
};

/// `is_stored` says whether Squid now has anything under the request's key.
pub fn of(line: &Line, outcome: Outcome, is_stored: bool, max_object_bytes: u64) -> Option<Cause> {
    let status = line.cache_status.unwrap_or_default();
    if outcome == Outcome::Hit {
        return (status == CacheStatus::Revalidated).then_some(Cause::Revalidated);
    }
    let is_kept = is_stored && outcome == Outcome::Miss;
    let is_whole_fetched = line.status == 206 && outcome == Outcome::Miss;
    let by_status =
        Cause::of_unstored_status(line.status).filter(|_| !is_kept && !is_whole_fetched);
    match status {
        _ if !matches!(line.method, b"GET" | b"HEAD") => Some(Cause::OtherMethod),
        _ if CacheControl::parse(line.control).forbids_storing => Some(Cause::Uncacheable),
        CacheStatus::Expired => Some(Cause::Expired),
        CacheStatus::Reloaded => Some(Cause::Reloaded),
        _ if by_status.is_some() => by_status,
        _ if line.is_aborted && !is_kept => Some(Cause::Aborted),
        _ => (line.bytes > max_object_bytes).then_some(Cause::TooLarge),
    }
}
