//! Deletes a unit, and nothing else, whatever happens to its path meanwhile.
//!
//! Each of its files, or its folder, is first moved to a name that no other program uses. What has
//! arrived there is checked again, and is put back unless it is still what was meant.

use std::{io, os::fd::AsFd, time::Duration};

use rustix::{
    fs::{AtFlags, RenameFlags, fstat, renameat, renameat_with, statat, unlinkat},
    io::Errno,
};

use super::{
    Root, Units,
    contents::{belongs, entries_of, paths_of},
    lease,
    root::{Entries, changed_ms, is_absence, split},
    units::DOOMED,
};
use crate::{adapter::Purged, base::now_ms};

/// What has had that name for this long was left by a crash.
const ABANDONED_AFTER_MS: u64 = 5000;
/// A file's times are as coarse as the kernel's tick.
const CLOCK_SLACK_MS: u64 = 20;

pub struct Removal<'a> {
    root: Root,
    units: &'a dyn Units,
    min_age_ms: u64,
    /// A network file system refuses every lease.
    has_leases: bool,
}

/// Never replaces anything, on a file system that can promise that.
fn rename(from: impl AsFd, old: &[u8], to: impl AsFd, new: &[u8]) -> rustix::io::Result<()> {
    match renameat_with(&from, old, &to, new, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL) => renameat(from, old, to, new),
        renamed => renamed,
    }
}

/// What stays the same about some files while nobody writes them.
fn identities<'a>(
    files: impl Iterator<Item = &'a (Vec<u8>, rustix::fs::Stat)>,
) -> Vec<(u64, i64, i64, u64)> {
    let mut all: Vec<_> =
        files.map(|(_, own)| (own.st_ino, own.st_size, own.st_mtime, own.st_mtime_nsec)).collect();
    all.sort_unstable();
    all
}

impl<'a> Removal<'a> {
    pub fn new(root: Root, units: &'a dyn Units, min_age: Duration) -> Self {
        let min_age_ms =
            u64::try_from(min_age.as_millis()).unwrap_or(u64::MAX).saturating_sub(CLOCK_SLACK_MS);
        Self { has_leases: !root.is_remote(), root, units, min_age_ms }
    }

    fn is_being_written(&self, entries: &Entries) -> bool {
        let is_open = |path: &[u8]| self.root.file(path).is_ok_and(lease::is_being_written);
        self.has_leases && entries.files.iter().any(|(path, _)| is_open(path))
    }

    /// Finishes the removal that a crash has cut short, if one has.
    pub fn recover(&self) -> io::Result<()> {
        let facts = statat(&self.root.fd, DOOMED, AtFlags::SYMLINK_NOFOLLOW);
        if facts.is_ok_and(|facts| now_ms().abs_diff(changed_ms(&facts)) > ABANDONED_AFTER_MS) {
            let mut left = Entries::default();
            self.root.gather(DOOMED, |_| true, &mut left)?;
            self.delete(&left)?;
        }
        Ok(())
    }

    /// A unit that has changed after `known_ms` is spared as a new one is.
    pub fn remove(&self, place: &[u8], known_ms: u64) -> io::Result<Purged> {
        let entries = entries_of(self.units, &self.root, place)?;
        let Some(newest_ms) = entries.files.iter().map(|(_, facts)| changed_ms(facts)).max() else {
            return Ok(Purged::Absent);
        };
        let is_new = newest_ms > known_ms && now_ms().abs_diff(newest_ms) < self.min_age_ms;
        if is_new || self.is_being_written(&entries) {
            return Ok(Purged::Refused);
        }
        // A folder that holds something of others' has to stay, so its own files go one by one.
        let tops: Vec<_> = match entries.is_mixed {
            true => entries.files.iter().map(|(path, _)| path.clone()).collect(),
            false => paths_of(self.units, place).collect(),
        };
        for top in &tops {
            let is_below = |path: &[u8]| {
                path.strip_prefix(&top[..]).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
            };
            let meant = identities(entries.files.iter().filter(|(path, _)| is_below(path)));
            let is_meant =
                |taken: &Entries| !taken.is_mixed && identities(taken.files.iter()) == meant;
            if !meant.is_empty() && !self.remove_if(place, top, is_meant)? {
                return Ok(Purged::Refused);
            }
        }
        Ok(Purged::Removed)
    }

    /// Returns whether it has gone.
    fn remove_if(
        &self,
        place: &[u8],
        top: &[u8],
        is_meant: impl Fn(&Entries) -> bool,
    ) -> io::Result<bool> {
        let (parent_path, name) = split(top);
        let parent = self.root.directory(parent_path)?;
        rename(&parent, name, &self.root.fd, DOOMED)?;
        let inode = |directory| fstat(directory).map(|facts| facts.st_ino);
        let is_inside = self
            .root
            .directory(parent_path)
            .is_ok_and(|now| fstat(now).map(|facts| facts.st_ino) == inode(&parent));
        let mut taken = Entries::default();
        let is_own =
            |path: &[u8]| belongs(self.units, place, &[top, &path[DOOMED.len()..]].concat());
        let is_gathered = self.root.gather(DOOMED, is_own, &mut taken).is_ok();
        if !(is_inside && is_gathered && is_meant(&taken)) || self.is_being_written(&taken) {
            rename(&self.root.fd, DOOMED, &parent, name)?;
            return Ok(false);
        }
        self.delete(&taken).map(|()| true)
    }

    fn delete(&self, entries: &Entries) -> io::Result<()> {
        for path in entries.files.iter().map(|(path, _)| path).chain(&entries.others) {
            self.unlink(path, AtFlags::empty())?;
        }
        entries.folders.iter().rev().try_for_each(|path| self.unlink(path, AtFlags::REMOVEDIR))
    }

    fn unlink(&self, path: &[u8], flags: AtFlags) -> io::Result<()> {
        let (parent, name) = split(path);
        match self.root.directory(parent).and_then(|parent| unlinkat(parent, name, flags)) {
            Err(error) if !is_absence(error) => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// Removes a folder that has been empty for the minimum age, and those that this empties.
    pub fn remove_if_empty(&self, mut folder: &[u8]) {
        let facts = self.root.directory(folder).and_then(fstat);
        if facts.is_ok_and(|facts| now_ms().abs_diff(changed_ms(&facts)) < self.min_age_ms) {
            return;
        }
        while !folder.is_empty() && self.unlink(folder, AtFlags::REMOVEDIR).is_ok() {
            folder = split(folder).0;
        }
    }
}
