//! Writes a proxy's files, each whole or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use crate::proxy::{PRINTED_HEADING, Rewrite};

/// `None` if there is no such file.
pub fn read(path: &Path) -> anyhow::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => {
            read.map(Some).with_context(|| format!("cannot read {}; run as root", path.display()))
        }
    }
}

/// A name beside a file, which no pattern in an `include` matches.
pub fn hidden_beside(path: &Path, ending: &str) -> PathBuf {
    path.with_file_name(format!(".{}.{ending}", path.file_name().unwrap_or_default().display()))
}

fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        _ => fs::remove_file(path),
    }
}

/// Gives a file these bytes, or removes it. It keeps its owner and its mode, and a new one gets `new_mode`.
pub fn put(path: &Path, bytes: Option<&[u8]>, new_mode: u32) -> anyhow::Result<()> {
    let attempt = || {
        // Its name is fixed, so that the next write clears away what a crash has left.
        let temporary = hidden_beside(path, "evictd-new");
        let _ = remove(&temporary);
        let Some(bytes) = bytes else { return remove(path) };
        if fs::read(path).is_ok_and(|own| own == bytes) {
            return Ok(());
        }
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        let old = path.metadata().ok();
        if let Some(old) = &old {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
        }
        file.set_permissions(
            old.map_or(Permissions::from_mode(new_mode), |old| old.permissions()),
        )?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path).inspect_err(|_| drop(remove(&temporary)))?;
        File::open(path.parent().unwrap_or("/".as_ref()))?.sync_all()
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// A file of evictd's own lines. It may replace only another such.
pub fn printed(path: PathBuf, text: &str) -> anyhow::Result<Rewrite> {
    let old = read(&path)?;
    let is_own = old.as_ref().is_none_or(|old| old.starts_with(PRINTED_HEADING.as_bytes()));
    ensure!(is_own, "{} exists and is not evictd's; give it another name", path.display());
    Ok(Rewrite { path, old, new: Some(format!("{}\n", text.trim_end()).into()) })
}
