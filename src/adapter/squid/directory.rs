//! A `cache_dir` of any type. It holds entries under the numbers that `store.log` gives them.

use std::path::Path;

use super::{
    cache_dir::{CacheDir, Journal},
    cache_file::CacheFile,
    rock::Rock,
    store_log::key_of_get,
};
use crate::{
    adapter::{Id, ledger::Entry},
    base::unix_ms,
    proxy::squid::Store,
};

pub enum Directory {
    Files(CacheDir),
    Rock(Rock),
}

/// A unit is named by its directory and its number there, since a release may give no URL.
pub fn unit_id(directory: usize, number: u32) -> Id {
    (directory as u128) << 32 | u128::from(number)
}

impl Directory {
    /// `store` is what Squid says of it, if that is known.
    pub fn open(path: &Path, store: Option<&Store>) -> anyhow::Result<Self> {
        match store {
            Some(store) if store.is_rock() => Rock::open(path, store.slot_bytes).map(Self::Rock),
            _ => CacheDir::open(path).map(Self::Files),
        }
    }

    pub fn rock(&self) -> Option<&Rock> {
        if let Self::Rock(rock) = self { Some(rock) } else { None }
    }

    pub fn block_bytes(&self) -> u64 {
        match self {
            Self::Files(files) => files.block_bytes,
            Self::Rock(rock) => rock.slot_bytes,
        }
    }

    /// Whether Squid has started anew since this was last asked.
    pub fn has_restarted(&mut self) -> bool {
        match self {
            Self::Files(files) => files.has_new_journal(),
            Self::Rock(rock) => rock.reopen(),
        }
    }

    /// `None` if there is no such entry.
    pub fn read(&self, number: u32) -> anyhow::Result<Option<CacheFile>> {
        match self {
            Self::Files(files) => files.read(number),
            Self::Rock(rock) => match rock.anchor(number) {
                Some(anchor) if !anchor.is_marked => Ok(rock.read(&anchor)?),
                _ => Ok(None),
            },
        }
    }

    pub fn read_all(&self, numbers: &[u32]) -> Vec<anyhow::Result<Option<CacheFile>>> {
        match self {
            Self::Files(files) => files.read_all(numbers),
            Self::Rock(_) => numbers.iter().map(|&number| self.read(number)).collect(),
        }
    }

    /// Whether an entry is surely still as the ledger has it. This costs less than reading it.
    pub fn is_unchanged(&self, number: u32, known: Entry, variant: Option<&[u8]>) -> bool {
        match self {
            Self::Files(files) => files.path(number).metadata().is_ok_and(|facts| {
                (known.size_bytes, Some(known.time_ms))
                    == (facts.len(), facts.modified().ok().map(unix_ms))
            }),
            Self::Rock(rock) => rock.anchor(number).is_some_and(|anchor| {
                let store_key = key_of_get(&[&known.key(), variant.unwrap_or_default()].concat());
                !anchor.is_marked
                    && (anchor.size_bytes, anchor.store_key) == (known.size_bytes, store_key)
            }),
        }
    }

    /// The numbers of the entries in the nth part, or `None` past the last.
    pub fn part(&self, nth: u32) -> anyhow::Result<Option<Vec<u32>>> {
        match self {
            Self::Files(files) => files.files_in(nth),
            Self::Rock(rock) => {
                let anchors = rock.chunk(nth).map(|numbers| rock.anchors(numbers)).transpose()?;
                Ok(anchors
                    .map(|all| all.into_iter().flatten().map(|anchor| anchor.number).collect()))
            }
        }
    }

    /// A rock store has none, and Squid knows all that is in its table.
    pub fn journal(&self) -> Journal {
        match self {
            Self::Files(files) => files.journal(),
            Self::Rock(_) => Journal::default(),
        }
    }
}
