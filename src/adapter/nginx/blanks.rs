//! Evicts by putting a blank in an entry's place: a sparse file of zeros.
//!
//! nginx takes a blank for another version's file, and misses without a word. Deleting the entry would
//! cost a `[crit]` line when nginx comes to delete it too. Blanks are links to one file, so they take
//! neither blocks nor inodes.

use std::{
    fs::{self, File, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::fs::{MetadataExt, PermissionsExt},
    },
    path::Path,
};

use rustix::fs::{AtFlags, CWD};

/// A blank has this extension until it is in place.
pub const EXTENSION: &str = "evictd";
/// nginx complains of a file that is shorter than its header and key.
const HEADER_ROOM: u64 = 512;
const SHARED_BYTES: u64 = 4096;

#[derive(Default)]
pub struct Blanks {
    shared: Option<File>,
}

impl Blanks {
    pub fn replace(&mut self, path: &Path, key_len: usize) -> io::Result<()> {
        // nginx would never remove a blank that it has no entry for.
        let is_blank = path.symlink_metadata()?.nlink() > 1;
        let (draft, bytes) = (path.with_extension(EXTENSION), HEADER_ROOM + key_len as u64);
        let link = |file: &File| {
            let source = format!("/proc/self/fd/{}", file.as_raw_fd());
            rustix::fs::linkat(CWD, source, CWD, &draft, AtFlags::SYMLINK_FOLLOW).is_ok()
        };
        if bytes > SHARED_BYTES || !self.shared.as_ref().is_some_and(link) {
            // A crash may have left one.
            let _ = fs::remove_file(&draft);
            let file = File::create_new(&draft)?;
            file.set_len(bytes.max(SHARED_BYTES))?;
            file.set_permissions(Permissions::from_mode(0o444))?;
            self.shared = Some(file);
        }
        let renamed = fs::rename(&draft, path);
        // Renaming a link over another to the same file leaves both.
        if is_blank || renamed.is_err() {
            let _ = fs::remove_file(&draft);
        }
        renamed
    }
}
