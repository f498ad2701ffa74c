//! What goes into a cache.

use serde::{Deserialize, Serialize};

use super::Cause;

pub const MAX_KEY_BYTES: usize = 16 << 10;
pub const MAX_SIZE_BYTES: u64 = 1 << 48;
/// A time beyond the year 10000. The limit catches microseconds, which would stop the cache's clock for good.
pub const MAX_TIME_MS: u64 = 1 << 48;

/// A value that breaks a limit.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {rule}")]
pub struct Invalid {
    pub field: String,
    pub rule: &'static str,
}

impl Invalid {
    /// Names the list item that the field belongs to.
    pub fn within(self, list: &str, index: usize) -> Self {
        Self { field: format!("{list}[{index}].{}", self.field), ..self }
    }
}

/// What a proxy saw.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Hit,
    Miss,
    Uncacheable,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A request, which the cache decides.
    #[default]
    Access,
    /// A request that a proxy has served. It never changes residency.
    Reported(Outcome),
    Stored,
    Removed,
    /// A request that no stored copy could serve. It misses, and is otherwise an access.
    Refetch,
    /// A request as a proxy's log has it. It counts in the statistics, and teaches nothing.
    Logged(Outcome),
}

impl Kind {
    /// Whether it is demand for an object.
    #[inline]
    pub fn is_request(self) -> bool {
        !matches!(self, Self::Stored | Self::Removed | Self::Logged(_))
    }
}

/// Zero means unknown in every number.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Event<'a> {
    pub kind: Kind,
    #[serde(with = "serde_bytes")]
    pub key: &'a [u8],
    pub size_bytes: u64,
    pub time_ms: u64,
    pub fetch_ms: u32,
    pub content_type: &'a str,
    pub ttl_ms: u64,
    pub hops: u32,
    pub held_elsewhere: bool,
    /// What the client was sent, if that is known apart from the object's size.
    #[serde(skip)]
    pub sent_bytes: Option<u64>,
    /// A [`Kind::Logged`] event counts this request, so this one is only demand.
    #[serde(skip)]
    pub is_logged_apart: bool,
    /// Why the request reached the origin or the object left, if the client knows.
    #[serde(skip)]
    pub cause: Option<Cause>,
    /// What the client asked for, where the key does not spell that. It may be empty.
    #[serde(skip)]
    pub url: &'a [u8],
}

impl<'a> Event<'a> {
    pub fn access(key: &'a [u8], size_bytes: u64) -> Self {
        Self { key, size_bytes, ..Self::default() }
    }

    /// Checks the limits on its fields. A cache must only be given events that pass.
    #[inline]
    pub fn check(&self) -> Result<(), Invalid> {
        let (field, rule) = if self.key.is_empty() || self.key.len() > MAX_KEY_BYTES {
            ("key", "must be 1 to 16384 bytes; send a hash of a longer key")
        } else if self.size_bytes > MAX_SIZE_BYTES {
            ("size_bytes", "must be at most 2^48")
        } else if self.sent_bytes > Some(MAX_SIZE_BYTES) {
            ("sent_bytes", "must be at most 2^48")
        } else if self.time_ms > MAX_TIME_MS {
            ("time_unix_ms", "must be at most 2^48; send milliseconds, or 0 for now")
        } else {
            return Ok(());
        };
        Err(Invalid { field: field.into(), rule })
    }
}

/// The answer to one event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decision {
    Hit,
    Store,
    Bypass,
}
