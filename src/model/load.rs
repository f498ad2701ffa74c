//! What an origin serves.

use std::{
    fmt,
    ops::{Add, AddAssign},
};

use crate::{
    base::{show_bytes, show_count},
    trace::CacheStatus,
};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    /// Every request that reaches the origin.
    pub fetches: u64,
    /// Those of them that it answers with 304.
    pub not_modified: u64,
    pub bytes: u128,
}

impl Load {
    pub const NOT_MODIFIED: Self = Self { fetches: 1, not_modified: 1, bytes: 0 };

    #[inline]
    pub fn fetch(bytes: u64) -> Self {
        Self { fetches: 1, not_modified: 0, bytes: bytes.into() }
    }

    /// What a line with this status shows, if a fetch for it takes so many bytes.
    #[inline]
    pub fn as_logged(status: CacheStatus, fetch_bytes: u64) -> Self {
        match status {
            CacheStatus::Hit => Self::default(),
            CacheStatus::Revalidated => Self::NOT_MODIFIED,
            _ => Self::fetch(fetch_bytes),
        }
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self {
            fetches: self.fetches.saturating_sub(other.fetches),
            not_modified: self.not_modified.saturating_sub(other.not_modified),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }

    pub fn bytes_u64(self) -> u64 {
        self.bytes.try_into().unwrap_or(u64::MAX)
    }
}

impl Add for Load {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            fetches: self.fetches + other.fetches,
            not_modified: self.not_modified + other.not_modified,
            bytes: self.bytes + other.bytes,
        }
    }
}

impl AddAssign for Load {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} fetches and {}", show_count(self.fetches), show_bytes(self.bytes_u64()))
    }
}
