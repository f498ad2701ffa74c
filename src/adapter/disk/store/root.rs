//! A store's directory, from which no path can lead out.
//!
//! The kernel resolves each path, and refuses a link, a mount or a step upward in any part of it.

use std::{
    fs,
    io::{self, Read},
    os::fd::OwnedFd,
    path::Path,
};

use rustix::{
    fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, ResolveFlags, Stat, openat2, statat},
    io::Errno,
};

use crate::{
    adapter::disk::{join, reading::open_with},
    cache::MAX_KEY_BYTES,
};

const INSIDE: ResolveFlags =
    ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);
const AS_PLACE: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
/// The kinds that `statfs` gives for NFS, SMB in three forms, 9P, Ceph, AFS, Lustre and GPFS.
const REMOTE_KINDS: [u32; 9] = [
    0x6969,
    0x517B,
    0xFF53_4D42,
    0xFE53_4D42,
    0x0102_1997,
    0x00C3_6400,
    0x5346_414F,
    0x0BD0_0BD0,
    0x4750_4653,
];

pub struct Root {
    pub(super) fd: OwnedFd,
}

/// All that is at a path and below it.
#[derive(Default)]
pub struct Entries {
    pub files: Vec<(Vec<u8>, Stat)>,
    /// Links and special files.
    pub others: Vec<Vec<u8>>,
    /// Each comes before those within it.
    pub folders: Vec<Vec<u8>>,
    /// Whether something was passed over, as not the unit's own.
    pub is_mixed: bool,
}

/// Whether an error means that nothing of the store's is at a path.
pub fn is_absence(error: Errno) -> bool {
    matches!(error, Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV)
}

/// A path's directory, and its last name.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((b"", path), |at| (&path[..at], &path[at + 1..]))
}

/// When a file was last written, moved or linked. No program can set this time, as it can the others.
pub fn changed_ms(facts: &Stat) -> u64 {
    (facts.st_ctime.max(0) as u64).saturating_mul(1000) + facts.st_ctime_nsec / 1_000_000
}

/// As much of a file as could name its key.
pub fn read_start(file: &fs::File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4096);
    file.take(MAX_KEY_BYTES as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Root {
    pub fn open(directory: &Path) -> io::Result<Self> {
        match openat2(CWD, directory, AS_PLACE, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
            Err(Errno::NOSYS) => Err(io::Error::other("this needs openat2, from Linux 5.6")),
            opened => Ok(Self { fd: opened? }),
        }
    }

    pub fn block_bytes(&self) -> io::Result<u64> {
        Ok(rustix::fs::fstatvfs(&self.fd)?.f_frsize.max(1))
    }

    pub fn is_remote(&self) -> bool {
        rustix::fs::fstatfs(&self.fd).is_ok_and(|disk| REMOTE_KINDS.contains(&(disk.f_type as u32)))
    }

    fn open_inside(&self, path: &[u8], flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let path = if path.is_empty() { b"." } else { path };
        openat2(&self.fd, path, flags | OFlags::CLOEXEC, Mode::empty(), INSIDE)
    }

    /// A directory, as a place for other calls to start from.
    pub fn directory(&self, path: &[u8]) -> rustix::io::Result<OwnedFd> {
        self.open_inside(path, AS_PLACE)
    }

    /// Whether anything is at a path. No event tells of the question.
    pub fn has(&self, path: &[u8]) -> bool {
        statat(&self.fd, path, AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Opens a file for reading.
    pub fn file(&self, path: &[u8]) -> rustix::io::Result<fs::File> {
        open_with(|flags| self.open_inside(path, flags))
    }

    /// The start of a file. It is empty if there is none.
    pub fn start_of(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        match self.file(path) {
            Err(Errno::NOENT) => Ok(Vec::new()),
            file => read_start(&file?),
        }
    }

    /// Adds what is at `top` to `entries`, and of what is below it whatever `is_own`.
    pub fn gather(
        &self,
        top: &[u8],
        is_own: impl Fn(&[u8]) -> bool,
        entries: &mut Entries,
    ) -> io::Result<()> {
        let mut next = entries.folders.len();
        let (parent, name) = split(top);
        let facts = match parent {
            b"" => statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW),
            _ => self
                .directory(parent)
                .and_then(|parent| statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)),
        };
        entries.add(top.into(), facts)?;
        while let Some(path) = entries.folders.get(next).cloned() {
            next += 1;
            let folder = match self.open_inside(&path, OFlags::RDONLY | OFlags::DIRECTORY) {
                Err(error) if is_absence(error) => {
                    entries.is_mixed = true;
                    continue;
                }
                opened => opened?,
            };
            let mut folder = Dir::new(folder)?;
            while let Some(child) = folder.read() {
                let child = child?;
                let name = child.file_name().to_bytes();
                let child_path = join(&path, name);
                match name {
                    b"." | b".." => {}
                    _ if is_own(&child_path) => entries
                        .add(child_path, statat(folder.fd()?, name, AtFlags::SYMLINK_NOFOLLOW))?,
                    _ => entries.is_mixed = true,
                }
            }
        }
        Ok(())
    }
}

impl Entries {
    fn add(&mut self, path: Vec<u8>, facts: rustix::io::Result<Stat>) -> io::Result<()> {
        let facts = match facts {
            Err(error) if is_absence(error) => return Ok(()),
            facts => facts?,
        };
        match FileType::from_raw_mode(facts.st_mode) {
            FileType::RegularFile => self.files.push((path, facts)),
            FileType::Directory => self.folders.push(path),
            _ => self.others.push(path),
        }
        Ok(())
    }
}
