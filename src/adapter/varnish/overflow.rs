//! Lets Varnish put an object that does not fit into Transient, where it pushes nothing out.
//!
//! Varnish makes room the moment that it needs it, by its own LRU, and fails a fetch that needs the room
//! of more than `nuke_limit` objects. An object that has overflowed counts toward the budget like any
//! other, so it is either purged or has room made for it.
//!
//! Transient has no limit, so that is safe only while an adapter runs. The VCL therefore looks for a
//! lease: an empty file that is named after the current second, and a random number that the VCL logs with
//! each fetch.

use std::{
    collections::VecDeque,
    fs::{self, File},
    io,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, ensure};

use super::tools::Storages;

/// Varnish's unit and the containers of a pod share this directory, unlike `/tmp`.
pub const LEASE_PREFIX: &str = "/dev/shm/evictd-varnish-";
/// A lease reaches this many seconds ahead.
const LEASE_S: u64 = 2;
const LEFTOVER_AGE: Duration = Duration::from_secs(60);
/// Objects that the adapter has not seen or cannot purge leave only by Varnish's LRU. So there is no lease while they
/// have taken more than this share of the storage at each of so many audits.
const MAX_UNKNOWN_DIVISOR: u64 = 10;
const AUDITS: usize = 5;

#[derive(Default)]
pub struct Lease {
    /// The VCL's number, while it may overflow.
    number: Option<u64>,
    /// The seconds that there are files for.
    files: VecDeque<(u64, PathBuf)>,
    unknown_bytes: VecDeque<u64>,
}

/// Says why this Varnish cannot overflow, if it cannot.
pub fn check_storages(storages: &Storages) -> anyhow::Result<()> {
    // Asking a file storage for its free space crashes some versions.
    ensure!(
        storages.are_all_in_memory(),
        "evictd can prevent that only if it manages all storages, and they are malloc"
    );
    Ok(())
}

/// Removes what adapters that were killed have left behind.
pub fn remove_leftovers() {
    let is_old = |path: &PathBuf| {
        let age = path.symlink_metadata().and_then(|facts| facts.modified()).map(|at| at.elapsed());
        matches!(age, Ok(Ok(age)) if age > LEFTOVER_AGE)
    };
    let leases = glob::glob(&format!("{LEASE_PREFIX}*")).into_iter().flatten().flatten();
    leases.filter(is_old).for_each(|path| _ = fs::remove_file(path));
}

impl Lease {
    /// Takes in one audit.
    pub fn review(&mut self, number: Option<u64>, unknown_bytes: u64, limit_bytes: u64) {
        self.unknown_bytes.push_front(unknown_bytes);
        self.unknown_bytes.truncate(AUDITS);
        let is_known =
            self.unknown_bytes.iter().any(|&bytes| bytes <= limit_bytes / MAX_UNKNOWN_DIVISOR);
        let number = if is_known { number } else { None };
        if std::mem::replace(&mut self.number, number) != number {
            self.remove_before(u64::MAX);
        }
    }

    pub fn renew(&mut self, now_s: u64) -> anyhow::Result<()> {
        // The clock may have been set back.
        let is_ahead = self.files.front().is_some_and(|(second, _)| *second > now_s);
        self.remove_before(if is_ahead { u64::MAX } else { now_s.saturating_sub(1) });
        let Some(number) = self.number else { return Ok(()) };
        for second in
            self.files.back().map_or(now_s, |(second, _)| now_s.max(second + 1))..=now_s + LEASE_S
        {
            let path = PathBuf::from(format!("{LEASE_PREFIX}{number}-{second}"));
            match File::create_new(&path) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                    return Err(error).with_context(|| format!("cannot write {}", path.display()));
                }
                _ => self.files.push_back((second, path)),
            }
        }
        Ok(())
    }

    fn remove_before(&mut self, end_s: u64) {
        while let Some((_, path)) = self.files.pop_front_if(|(second, _)| *second < end_s) {
            let _ = fs::remove_file(path);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.remove_before(u64::MAX);
    }
}
