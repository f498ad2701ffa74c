//! Why a request reached the origin.

use serde::{Deserialize, Serialize};

/// The order is part of the snapshot format, and is that of the API's enum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    FirstRequest,
    OtherMember,
    Variant,
    Evicted,
    Inactive,
    Purged,
    Expired,
    Revalidated,
    Concurrent,
    TooFewUses,
    Uncacheable,
    Forbidden,
    SetCookie,
    Bypassed,
    TooLarge,
    Range,
    Conditional,
    Reloaded,
    Aborted,
    Error,
    Tunnel,
    OtherMethod,
    Unlogged,
    Unexplained,
}

/// Each with its name in JSON and its description, in the order of the enum.
const NAMES: [(Cause, &str, &str); Cause::COUNT] = [
    (Cause::FirstRequest, "first_request", "The first request that was seen for the URL"),
    (Cause::OtherMember, "other_member", "Another member had fetched it, but not this one"),
    (Cause::Variant, "variant", "Another variant of the URL was stored, but not this one"),
    (Cause::Evicted, "evicted", "Evicted to make room"),
    (Cause::Inactive, "inactive", "Deleted after a time without requests"),
    (Cause::Purged, "purged", "Purged"),
    (Cause::Expired, "expired", "Expired, and fetched again"),
    (Cause::Revalidated, "revalidated", "Expired, and found unchanged"),
    (Cause::Concurrent, "concurrent", "Arrived while the same object was being fetched"),
    (Cause::TooFewUses, "min_uses", "Not yet requested often enough to be stored"),
    (Cause::Uncacheable, "uncacheable", "Its replies are not stored"),
    (Cause::Forbidden, "forbidden", "Marked no-store or private"),
    (Cause::SetCookie, "set_cookie", "The reply set a cookie"),
    (Cause::Bypassed, "bypassed", "Passed by the cache"),
    (Cause::TooLarge, "too_large", "Above the limit on an object's size"),
    (Cause::Range, "range", "A range of an object that was not stored"),
    (Cause::Conditional, "conditional", "A conditional request for an object that was not stored"),
    (Cause::Reloaded, "reloaded", "Reloaded by the client"),
    (Cause::Aborted, "aborted", "Broken off by the client"),
    (Cause::Error, "error", "An error or a redirect that is not cached"),
    (Cause::Tunnel, "tunnel", "A tunnel, which no cache can look into"),
    (Cause::OtherMethod, "other", "Not a GET"),
    (
        Cause::Unlogged,
        "unlogged",
        "Further slices, and refreshes behind a hit, which have no line in the log",
    ),
    (
        Cause::Unexplained,
        "unexplained",
        "Unexplained: asked for before, and nothing shows why it missed",
    ),
];

impl Cause {
    pub const COUNT: usize = Self::Unexplained as usize + 1;

    pub fn all() -> impl Iterator<Item = Self> {
        NAMES.into_iter().map(|(cause, ..)| cause)
    }

    /// What the status of a reply that was not stored says about that.
    pub fn of_unstored_status(status: u64) -> Option<Self> {
        match status {
            206 => Some(Self::Range),
            304 => Some(Self::Conditional),
            // nginx's own code for a client that has hung up.
            499 => Some(Self::Aborted),
            300.. => Some(Self::Error),
            _ => None,
        }
    }

    /// The API's enum counts from 1.
    #[inline]
    pub fn from_number(number: i32) -> Option<Self> {
        Some(NAMES.get(usize::try_from(number).ok()?.checked_sub(1)?)?.0)
    }

    pub fn number(self) -> i32 {
        self as i32 + 1
    }

    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    pub fn description(self) -> &'static str {
        NAMES[self as usize].2
    }
}

#[test]
fn the_names_are_in_the_order_of_the_causes() {
    assert!(Cause::all().map(|cause| cause as usize).eq(0..Cause::COUNT));
}
