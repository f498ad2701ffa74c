//! The data directory of `evictd run`, which belongs to the user that it becomes.

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use crate::host::Account;

/// A link to the configuration that was last followed, for `evictd undo`.
const PROXY_LINK: &str = "proxy";

pub fn usual() -> anyhow::Result<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Ok("/var/lib/evictd-run".into());
    }
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state.context("this user has no home; pass --data-dir")?.join("evictd"))
}

pub fn last_followed(directory: &Path) -> Option<PathBuf> {
    directory.join(PROXY_LINK).read_link().ok()
}

/// The usual one has a directory for each user, since each kind of proxy has its own.
pub fn of(given: Option<&Path>, user: &Account) -> anyhow::Result<PathBuf> {
    given.map_or_else(|| Ok(usual()?.join(user.uid.to_string())), |given| Ok(given.into()))
}

/// It is written as the directory's owner, who could have put anything there.
pub fn note_followed(directory: &Path, file: &Path) -> anyhow::Result<()> {
    let link = directory.join(PROXY_LINK);
    let write = || {
        if link.is_symlink() {
            fs::remove_file(&link)?;
        }
        Ok(std::os::unix::fs::symlink(file, &link)?)
    };
    Account::owning(directory)?
        .act(write)
        .with_context(|| format!("cannot write {}", link.display()))
}

/// Returns the path by which `user` reaches it.
pub fn prepare(directory: &Path, user: &Account) -> anyhow::Result<PathBuf> {
    let name = directory.display();
    if !directory.exists() {
        fs::create_dir_all(directory.parent().unwrap_or(directory))
            .and_then(|()| fs::DirBuilder::new().mode(0o700).create(directory))
            .with_context(|| format!("cannot create {name}; pick another with --data-dir"))?;
    }
    let mut directory = directory.canonicalize()?;
    if fs::read_dir(&directory).with_context(|| format!("cannot read {name}"))?.next().is_none() {
        user.take(&directory)?;
    }
    if user.act(|| Ok(directory.metadata()?)).is_err() {
        // A directory above it is closed to that user, as a home often is.
        std::env::set_current_dir(&directory)?;
        directory = "/proc/self/cwd".into();
    }
    ensure!(
        user.can_write_in(&directory),
        "evictd will run as the user {0}, who cannot write in {name}; run `chown -R {0} {name}`, or pick another with --data-dir",
        user.uid
    );
    Ok(directory)
}
