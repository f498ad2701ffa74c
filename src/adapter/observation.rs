//! All that a proxy can report.

use std::sync::Arc;

use super::freshness::Freshness;
use crate::cache::{Cause, Outcome};

/// A request that the proxy has served.
pub struct Access<'a> {
    pub key: &'a [u8],
    pub outcome: Outcome,
    /// What a miss takes from the origin, or 0 if that is not known.
    pub size_bytes: u64,
    /// What the client was sent, which for a range is less.
    pub sent_bytes: u64,
    pub time_ms: u64,
    pub fetch_ms: u32,
    pub content_type: &'a str,
    /// Why it reached the origin, if the proxy says so.
    pub cause: Option<Cause>,
    /// What was asked for, if the key spells it otherwise.
    pub url: &'a [u8],
}

impl<'a> Access<'a> {
    pub fn new(key: &'a [u8], outcome: Outcome, size_bytes: u64, time_ms: u64) -> Self {
        Self {
            key,
            outcome,
            size_bytes,
            sent_bytes: size_bytes,
            time_ms,
            fetch_ms: 0,
            content_type: "",
            cause: None,
            url: b"",
        }
    }
}

/// One stored file, or one object in memory. A URL with `Vary` has a unit for each variant.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Unit {
    pub key: Key,
    pub size_bytes: u64,
    /// When it was stored.
    pub time_ms: u64,
    /// When it was last requested, if the store shows that.
    pub used_ms: u64,
    pub freshness: Freshness,
    /// Whether its URL has variants.
    pub varies: bool,
    /// Whether it only points to its URL's variants.
    pub is_marker: bool,
    /// What a purge needs beside the key, if anything.
    pub handle: Option<Box<[u8]>>,
}

pub enum Observation<'a> {
    /// So many log lines or file events were read.
    LinesRead(u64),
    /// One of them could not be used.
    LineSkipped,
    Request(Access<'a>),
    /// A hit whose object may well be unknown: it has gone since, or is not for evictd to manage.
    LooseHit(Access<'a>),
    /// A request as the proxy's log has it, where [`super::Profile::is_logged_apart`].
    Logged(Access<'a>),
    /// A hit in such a log, which is also the only sign of that demand.
    LoggedHit(Access<'a>),
    /// A miss has just been stored.
    Stored(Id, Unit),
    /// A unit has been stored in the background, so no miss belongs to it.
    Refreshed(Id, Unit),
    /// A unit has been discovered, and may have been stored long ago.
    Found(Id, Unit),
    /// What a unit took to fetch in milliseconds, where that is learned after its store.
    FetchTime(Id, u32),
    /// A unit has gone.
    Released(Id),
    /// The proxy has removed a unit of its own accord.
    Evicted(Id, Cause),
    /// A unit has gone for this reason, or because it had expired. That was not to make room.
    Dropped(Id, Cause),
    /// Why a key has left, where that is learned after its units have gone.
    Left(&'a [u8], Cause),
    /// An earlier release has turned out to be such an eviction.
    ReleaseWasEviction,
    /// The proxy would not purge a unit, which was removed some other way.
    PurgeRefused,
    /// Each unit that is not reported between these two counts as released.
    ListingBegan,
    ListingEnded,
    /// A listing has found a unit as the ledger has it.
    Unchanged(Id),
    /// A part of the store was passed over, for this reason.
    Unreadable(anyhow::Error),
    /// Something may have been missed, so the store should be listed again.
    Gap,
}

/// The proxy's own name for a unit.
pub type Id = u128;

pub type Key = Arc<[u8]>;
