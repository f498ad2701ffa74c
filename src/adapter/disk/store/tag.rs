//! `CACHEDIR.TAG`, by which a directory says that all in it can be made again: <https://bford.info/cachedir/>.

use std::{
    fs,
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, bail, ensure};

use super::Root;

pub const NAME: &str = "CACHEDIR.TAG";
const SIGNATURE: &str = "Signature: 8a477f597d28d172789f06886806bc55";
/// These hold other things beside caches, as does each directory above one.
const SHARED: [&str; 10] = [
    "/etc",
    "/home",
    "/opt",
    "/root",
    "/srv",
    "/tmp",
    "/usr/local",
    "/var/cache",
    "/var/lib",
    "/var/tmp",
];
/// Nothing in these is a cache.
const SYSTEM: [&str; 8] =
    ["/boot", "/etc", "/proc", "/sys", "/usr/bin", "/usr/lib", "/usr/sbin", "/var/log"];

pub fn check(root: &Root, directory: &Path) -> anyhow::Result<()> {
    let name = directory.display();
    let Ok(mut tag) = root.file(NAME.as_bytes()) else {
        bail!(
            "{name} holds no {NAME}, so nothing in it may be deleted; if all in it can be fetched again, pass --claim"
        );
    };
    let mut start = [0; SIGNATURE.len()];
    ensure!(
        tag.read_exact(&mut start).is_ok() && start == SIGNATURE.as_bytes(),
        "the {NAME} in {name} does not begin with `{SIGNATURE}`; remove it, and pass --claim"
    );
    Ok(())
}

/// Refuses a directory that is plainly more than a cache.
pub fn check_claim(directory: &Path) -> anyhow::Result<()> {
    let name = directory.display();
    let home = std::env::home_dir().and_then(|home| home.canonicalize().ok());
    let mut shared = SHARED.iter().map(Path::new).chain(home.as_deref());
    let is_shared = shared.any(|path| path.starts_with(directory))
        || directory.parent() == Some("/home".as_ref())
        || SYSTEM.iter().any(|path| directory.starts_with(path));
    ensure!(
        !is_shared,
        "{name} holds more than a cache, so it is not claimed; name the cache's own directory"
    );
    ensure!(
        !directory.join(".git").exists(),
        "{name} is a Git checkout, so it is not claimed; name the cache's own directory"
    );
    Ok(())
}

pub fn write(directory: &Path) -> anyhow::Result<()> {
    let path = directory.join(NAME);
    let text = format!(
        "{SIGNATURE}\n# evictd may delete any file in this directory. Remove this tag to stop that.\n"
    );
    let written = fs::File::create_new(&path).and_then(|mut tag| {
        // The adapter may run as another user.
        tag.set_permissions(fs::Permissions::from_mode(0o644))?;
        tag.write_all(text.as_bytes())
    });
    written.with_context(|| format!("cannot write {}", path.display()))
}
