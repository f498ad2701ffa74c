//! What a log says of a request, beyond the access itself.

use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use super::CacheStatus;
use crate::cache::{Kind, Outcome};

#[derive(Debug, Clone, Copy, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub enum Role {
    /// A GET for an object whose size is known.
    Access,
    /// A 304 or a 206, before any size was known.
    Unsized,
    /// A GET that got an error or a redirect.
    Error,
    Purge,
    Tunnel,
    /// Any other method.
    Other,
}

/// How much of its object a reply carried.
#[derive(Debug, Clone, Copy, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub enum Body {
    /// A trace gives the object's size, and nothing on what was sent.
    Traced,
    Whole,
    /// From [`Exchange::range_start`] on.
    Range,
    /// A range whose place is not logged.
    UnplacedRange,
    /// It was a 304, or was broken off.
    Unmeasured,
}

/// The header that a reply's `Vary` names, beside `Accept-Encoding`. Of several, the last here counts.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, TryFromBytes, IntoBytes, Immutable,
)]
#[repr(u8)]
pub enum Vary {
    Nothing,
    Other,
    Language,
    Cookie,
    Agent,
}

/// A time that a header may or may not state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Seconds(u32);

/// A header is kept as a hash, which is 0 if it is absent or not logged.
#[derive(Debug, Clone, Copy, PartialEq, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Exchange {
    pub sent_bytes: u64,
    pub range_start: u64,
    /// How long the reply's `Cache-Control` says that it is fresh.
    pub lifetime: Seconds,
    /// Its `stale-while-revalidate`.
    pub grace: Seconds,
    /// How long this request took, if it went to the origin.
    pub took_ms: u32,
    /// The number of the file, or of the server that the line names.
    pub writer: u32,
    pub client: u32,
    pub agent: u32,
    /// Of the request's headers that `vary` stands for.
    pub variant: u32,
    pub etag: u32,
    pub status: u16,
    pub accepted_encodings: [u8; 3],
    /// Whether `Cache-Control` says `public`.
    pub is_public: bool,
    pub role: Role,
    pub body: Body,
    pub cache_status: CacheStatus,
    pub vary: Vary,
    pub varies_by_encoding: bool,
    pub forbids_storing: bool,
    /// The reply was marked private, or went to a user who had logged in.
    pub is_private: bool,
    pub has_cookie: bool,
    pub sets_cookie: bool,
    /// The client hung up before the reply's end.
    pub is_aborted: bool,
}

impl Seconds {
    pub const UNSTATED: Self = Self(u32::MAX);

    pub fn new(stated: Option<u32>) -> Self {
        stated.map_or(Self::UNSTATED, |seconds| Self(seconds.min(u32::MAX - 1)))
    }

    #[inline]
    pub fn ms(self) -> Option<u64> {
        (self != Self::UNSTATED).then_some(1000 * u64::from(self.0))
    }
}

impl Role {
    /// Whether the request is about an object that a cache might hold.
    #[inline]
    pub fn has_object(self) -> bool {
        matches!(self, Self::Access | Self::Unsized | Self::Error)
    }
}

impl Exchange {
    /// Stands for the spelling of `Accept-Encoding`.
    #[inline]
    pub fn spelling(&self) -> u32 {
        let [a, b, c] = self.accepted_encodings;
        u32::from_le_bytes([a, b, c, 0])
    }

    /// That of a request in a trace.
    pub const NOTHING: Self = Self {
        sent_bytes: 0,
        range_start: 0,
        lifetime: Seconds::UNSTATED,
        grace: Seconds::UNSTATED,
        took_ms: 0,
        writer: 0,
        client: 0,
        agent: 0,
        variant: 0,
        accepted_encodings: [0; 3],
        is_public: false,
        etag: 0,
        status: 0,
        role: Role::Access,
        body: Body::Traced,
        cache_status: CacheStatus::Unknown,
        vary: Vary::Nothing,
        varies_by_encoding: false,
        forbids_storing: false,
        is_private: false,
        has_cookie: false,
        sets_cookie: false,
        is_aborted: false,
    };

    #[inline]
    pub fn says_nothing(&self) -> bool {
        self.as_bytes() == Self::NOTHING.as_bytes()
    }

    /// Whether it says anything about what a cache may keep.
    #[inline]
    pub fn is_about_caching(&self) -> bool {
        self.cache_status != CacheStatus::Unknown
            || self.lifetime.ms().is_some()
            || self.forbids_storing
    }

    #[inline]
    pub fn is_range(&self) -> bool {
        matches!(self.body, Body::Range | Body::UnplacedRange)
    }

    /// Whether two requests for one object would be served from the same copy.
    pub fn is_like(&self, other: &Self) -> bool {
        let copy = |own: &Self| {
            let encodings = if own.varies_by_encoding { own.spelling() } else { 0 };
            (own.role, own.writer, own.variant, encodings, own.range_start)
        };
        self.role.has_object() && copy(self) == copy(other)
    }

    /// Whether no cache could have served it.
    #[inline]
    pub fn is_passed(&self) -> bool {
        self.forbids_storing || self.cache_status == CacheStatus::Uncacheable
    }

    #[inline]
    pub fn is_aborted_miss(&self) -> bool {
        self.is_aborted && !self.cache_status.is_hit()
    }

    /// The kind of event, going by this request alone.
    #[inline]
    pub fn kind(&self) -> Kind {
        match self.cache_status {
            _ if self.is_passed() || self.is_aborted_miss() => Kind::Reported(Outcome::Uncacheable),
            CacheStatus::Expired | CacheStatus::Reloaded => Kind::Refetch,
            _ => Kind::Access,
        }
    }
}
