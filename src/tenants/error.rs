//! Why a request about a cache is refused. Each message names the remedy.

use std::{
    io,
    path::{Path, PathBuf},
};

use super::{CacheId, FleetId};
use crate::{cache::Invalid, policy::classifier::ModelError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("there is no cache {0}; create it with PutCache, then call Sync")]
    NotFound(CacheId),
    #[error("no cache is in the fleet {0}; give one --fleet, or set config.fleet")]
    EmptyFleet(FleetId),
    #[error("the limit of {limit} {what} is reached; {remedy}, or raise --{flag}")]
    Quota { what: &'static str, limit: u64, remedy: &'static str, flag: &'static str },
    #[error("one cache can track about 10 GiB of keys and entries; split it, or set max_objects")]
    CacheFull,
    #[error("model: {0}")]
    Model(#[from] ModelError),
    #[error(
        "sequence {given} is before this writer's last, {last}; go on from there, or use a new writer_id"
    )]
    StaleSequence { given: u64, last: u64 },
    #[error(
        "sequence {0} was already used for a different request, so nothing was applied; raise it for each one"
    )]
    ReusedSequence(u64),
    #[error("expected_epoch is not the cache's, so nothing was applied; call PutCache and Sync")]
    EpochChanged,
    #[error("too many evictions await this cache's adapter; start it, or evict less at once")]
    TooMuchPending,
    #[error("this cache runs no shadows: {0}")]
    NoShadows(&'static str),
    #[error("{0}; the change was not made")]
    Store(#[from] StoreError),
    #[error("the server is shutting down, or the tenant is moving; call again")]
    Closed,
    #[error("a bug broke this cache, so it was emptied under a new epoch; call Sync")]
    Panicked,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("another evictd is using {0}; give each server a --data-dir of its own")]
    InUse(PathBuf),
    #[error("a server with no --data-dir cannot hand tenants over")]
    Absent,
    #[error(
        "{path} has format version {version}, from a newer evictd; upgrade, or move the file away"
    )]
    Newer { path: PathBuf, version: u32 },
}

pub(super) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StoreError {
    let path = path.to_owned();
    move |cause| StoreError::Io { action, path, cause }
}
