//! Why requests reached the origin, as far as the log itself says. Nothing here is inferred.

use crate::trace::{Amount, CacheStatus, Caching};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cause {
    FirstRequest,
    Unexplained,
    Expired,
    Revalidated,
    Forbidden,
    SetCookie,
    Bypassed,
    Reloaded,
    Aborted,
    /// Other methods, errors, redirects and tunnels.
    NotAnAccess,
}

impl Cause {
    const ALL: [Self; 10] = [
        Self::FirstRequest,
        Self::Unexplained,
        Self::Expired,
        Self::Revalidated,
        Self::Forbidden,
        Self::SetCookie,
        Self::Bypassed,
        Self::Reloaded,
        Self::Aborted,
        Self::NotAnAccess,
    ];

    /// Its name in JSON, and a description.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::FirstRequest => ("first_request", "The URL's first request in the log"),
            Self::Unexplained => {
                ("unexplained", "Asked for before; the log does not say why it missed")
            }
            Self::Expired => ("expired", "Expired, and fetched again"),
            Self::Revalidated => ("revalidated", "Expired, and found unchanged"),
            Self::Forbidden => ("forbidden", "Marked no-store or private"),
            Self::SetCookie => ("set_cookie", "The reply set a cookie"),
            Self::Bypassed => ("bypassed", "Passed by the cache"),
            Self::Reloaded => ("reloaded", "Reloaded by the client"),
            Self::Aborted => ("aborted", "Broken off by the client"),
            Self::NotAnAccess => ("other", "Not a GET, or an error or a redirect"),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Causes {
    amounts: [Amount; Cause::ALL.len()],
    /// The requests that have a cache status, hits too.
    pub requests_with_status: u64,
}

impl Causes {
    pub(super) fn count(&mut self, caching: Caching, is_first: bool, bytes: u64) {
        let Some(cache_status) = caching.cache_status else { return };
        self.requests_with_status += 1;
        let cause = match cache_status {
            CacheStatus::Hit => return,
            CacheStatus::Revalidated => return self.amounts[Cause::Revalidated as usize].count(0),
            _ if caching.forbids_storing => Cause::Forbidden,
            _ if caching.sets_cookie => Cause::SetCookie,
            CacheStatus::Uncacheable => Cause::Bypassed,
            CacheStatus::Expired => Cause::Expired,
            CacheStatus::Reloaded => Cause::Reloaded,
            CacheStatus::Miss if caching.is_aborted => Cause::Aborted,
            CacheStatus::Miss if is_first => Cause::FirstRequest,
            CacheStatus::Miss => Cause::Unexplained,
        };
        self.amounts[cause as usize].count(bytes);
    }

    pub fn total(&self) -> Amount {
        self.amounts.iter().fold(Amount::default(), |total, &amount| total + amount)
    }

    /// Those that occur, the most frequent first.
    pub fn ranked(&self, others: Amount) -> Vec<(Cause, Amount)> {
        let mut amounts = self.amounts;
        amounts[Cause::NotAnAccess as usize] = others;
        let mut ranked: Vec<_> = Cause::ALL.into_iter().zip(amounts).collect();
        ranked.retain(|(_, amount)| amount.lines > 0);
        ranked.sort_by_key(|(_, amount)| std::cmp::Reverse(amount.lines));
        ranked
    }
}
