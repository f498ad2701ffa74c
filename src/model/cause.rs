//! Why a request reached the origin.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
    (Cause::FirstRequest, "first_request", "The URL's first request in the log"),
    (Cause::OtherMember, "other_member", "Another member had fetched it, but not this one"),
    (Cause::Variant, "variant", "Another variant of the URL was stored, but not this one"),
    (Cause::Evicted, "evicted", "Evicted to make room"),
    (Cause::Inactive, "inactive", "Deleted after a time without requests"),
    (Cause::Purged, "purged", "Purged"),
    (Cause::Expired, "expired", "Expired, and fetched again"),
    (Cause::Revalidated, "revalidated", "Expired, and found unchanged"),
    (Cause::Concurrent, "concurrent", "Arrived while the same object was being fetched"),
    (Cause::TooFewUses, "min_uses", "Not yet requested often enough to be stored"),
    (Cause::Uncacheable, "uncacheable", "Asked for again and again, and never stored"),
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

    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    pub fn description(self) -> &'static str {
        NAMES[self as usize].2
    }
}

/// What the log proves about a request, and the model could not work out from its parameters.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Given {
    #[default]
    Nothing,
    /// It found a copy from before the log began.
    EarlierCopy,
    /// Its copy had expired, at an age that its lifetime does not account for.
    Expired,
    /// It missed for a reason that no size or policy would change.
    Miss,
}

/// What the fit has found out about one request.
#[derive(Debug, Clone, Copy, Default)]
pub struct Note {
    /// `None` for a hit, or a line that does not say.
    pub cause: Option<Cause>,
    pub given: Given,
    /// It goes up each time that the object is seen to change.
    pub version: u8,
}

#[test]
fn the_names_are_in_the_order_of_the_causes() {
    assert!(Cause::all().map(|cause| cause as usize).eq(0..Cause::COUNT));
}
