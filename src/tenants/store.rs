//! The data directory: `lock`, `clean`, `caches/TENANT/CACHE.def` and `.snap`, and `FLEET.fleet` beside them.
//!
//! Every file is written under a temporary name, synced and renamed, so a crash or a full disk leaves
//! the one before.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use super::{
    CacheId, FleetId, Managed,
    container::{DEFINITION, FLEET, Format, SNAPSHOT},
    managed::Stored,
};
use crate::policy::Demand;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("another evictd is using {0}; give each server a --data-dir of its own")]
    InUse(PathBuf),
    #[error(
        "{path} has format version {version}, from a newer evictd; upgrade, or move the file away"
    )]
    Newer { path: PathBuf, version: u32 },
}

pub(super) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StoreError {
    let path = path.to_owned();
    move |cause| StoreError::Io { action, path, cause }
}

/// Keys are URLs with their query strings, so only the owner may look.
fn create_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_parent(path)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| *parent != "").unwrap_or(Path::new(".")))?.sync_all()
}

/// Returns whether there was such a file.
fn remove_durably(path: &Path) -> Result<bool, StoreError> {
    match fs::remove_file(path).and_then(|()| sync_parent(path)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|()| true).map_err(failed("remove", path)),
    }
}

fn write_durably(
    path: &Path,
    write: impl FnOnce(&File) -> io::Result<()>,
) -> Result<(), StoreError> {
    let attempt = || {
        let directory = path.parent().unwrap_or(Path::new("."));
        if !directory.exists() {
            create_directory(directory)?;
        }
        let file = tempfile::Builder::new().prefix(TEMPORARY).tempfile_in(directory)?;
        write(file.as_file())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_parent(path)
    };
    attempt().map_err(failed("write", path))
}

/// No cache's name starts with a dot.
const TEMPORARY: &str = ".writing-";

pub struct Store {
    root: PathBuf,
    _lock: File,
}

impl Store {
    pub fn open(root: &Path) -> Result<Self, StoreError> {
        create_directory(&root.join("caches")).map_err(failed("create", root))?;
        let path = root.join("lock");
        let lock = File::create(&path).map_err(failed("create", &path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { root: root.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(root.into())),
            Err(TryLockError::Error(cause)) => Err(failed("lock", &path)(cause)),
        }
    }

    pub fn path(&self, id: &CacheId, format: Format) -> PathBuf {
        self.root.join("caches").join(&id.tenant).join(format!("{}.{}", id.cache, format.extension))
    }

    pub fn fleet_path(&self, id: &FleetId) -> PathBuf {
        self.root.join("caches").join(&id.tenant).join(format!("{}.{}", id.fleet, FLEET.extension))
    }

    /// The caches that have a definition or a snapshot, and the fleets that have a snapshot.
    ///
    /// Files that a crash left half written are removed.
    pub fn list(&self) -> Result<(BTreeSet<CacheId>, BTreeSet<FleetId>), StoreError> {
        let names = |directory: &Path| -> Result<Vec<String>, StoreError> {
            let entries = fs::read_dir(directory).and_then(Iterator::collect::<io::Result<Vec<_>>>);
            let entries = entries.map_err(failed("list", directory))?;
            Ok(entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect())
        };
        let (caches, mut ids, mut fleets) =
            (self.root.join("caches"), BTreeSet::new(), BTreeSet::new());
        for tenant in names(&caches)?.iter().filter(|name| caches.join(name).is_dir()) {
            for name in names(&caches.join(tenant))? {
                if name.starts_with(TEMPORARY) {
                    remove_durably(&caches.join(tenant).join(&name))?;
                }
                let Some((stem, extension)) = name.rsplit_once('.') else { continue };
                if [DEFINITION.extension, SNAPSHOT.extension].contains(&extension) {
                    ids.extend(CacheId::new(tenant, stem));
                } else if extension == FLEET.extension {
                    fleets.extend(FleetId::new(tenant, stem));
                }
            }
        }
        Ok((ids, fleets))
    }

    pub fn write_definition(&self, id: &CacheId, stored: &Stored) -> Result<(), StoreError> {
        write_durably(&self.path(id, DEFINITION), |file| DEFINITION.write(file, stored))
    }

    /// `lend` is given a function to call with the state, and may unlock the state afterwards.
    pub fn write_snapshot(
        &self,
        id: &CacheId,
        lend: impl FnOnce(&dyn Fn(&Managed) -> io::Result<()>) -> io::Result<()>,
    ) -> Result<(), StoreError> {
        write_durably(&self.path(id, SNAPSHOT), |file| {
            lend(&|managed| SNAPSHOT.write(file, managed))
        })
    }

    pub fn write_fleet(&self, id: &FleetId, demand: &Demand) -> Result<(), StoreError> {
        write_durably(&self.fleet_path(id), |file| FLEET.write(file, demand))
    }

    pub fn remove_fleet(&self, id: &FleetId) -> Result<(), StoreError> {
        remove_durably(&self.fleet_path(id)).map(drop)
    }

    pub fn remove(&self, id: &CacheId) -> Result<(), StoreError> {
        [SNAPSHOT, DEFINITION]
            .into_iter()
            .try_for_each(|format| remove_durably(&self.path(id, format)).map(drop))
    }

    /// Says that every snapshot holds its cache's final state.
    pub fn mark_clean(&self) -> Result<(), StoreError> {
        write_durably(&self.root.join("clean"), |_| Ok(()))
    }

    /// Returns whether the last server stopped cleanly. From here on, a crash says that it did not.
    pub fn take_clean_mark(&self) -> Result<bool, StoreError> {
        remove_durably(&self.root.join("clean"))
    }
}
