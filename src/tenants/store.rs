//! The data directory: `lock`, `clean`, and in `caches/TENANT/` each `CACHE.def`, `CACHE.snap` and `FLEET.fleet`.
//!
//! Every file is written under a temporary name, synced and renamed, so a crash or a full disk
//! leaves the previous version.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use super::{
    CacheId, FleetId, Managed, check_name,
    container::{ARRIVAL, DEFINITION, FLEET, Format, SNAPSHOT},
    error::{StoreError, failed},
    managed::Stored,
};
use crate::{base::now_ms, policy::Demand};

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

/// The prefix of a file that is being written. No cache's name starts with a dot.
const TEMPORARY: &str = ".writing-";
/// Holds the tenants that are on their way in or out. What a crash leaves there is removed.
const MOVING: &str = "moving";
const SET_ASIDE: &str = "set-aside";

fn names_in(directory: &Path) -> Result<Vec<String>, StoreError> {
    let entries = fs::read_dir(directory).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let entries = entries.map_err(failed("list", directory))?;
    Ok(entries.iter().filter_map(|entry| entry.file_name().into_string().ok()).collect())
}

/// Whether a file of this name is a part of a tenant's state.
pub fn is_state_file(name: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(stem, extension)| {
        check_name("file", stem).is_ok()
            && [DEFINITION, SNAPSHOT, FLEET].iter().any(|format| format.extension == extension)
    })
}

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
            Ok(()) => {
                let _ = fs::remove_dir_all(root.join(MOVING));
                Ok(Self { root: root.into(), _lock: lock })
            }
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(root.into())),
            Err(TryLockError::Error(cause)) => Err(failed("lock", &path)(cause)),
        }
    }

    fn directory(&self, tenant: &str) -> PathBuf {
        self.root.join("caches").join(tenant)
    }

    pub fn path(&self, id: &CacheId, format: Format) -> PathBuf {
        self.directory(&id.tenant).join(format!("{}.{}", id.cache, format.extension))
    }

    pub fn fleet_path(&self, id: &FleetId) -> PathBuf {
        self.directory(&id.tenant).join(format!("{}.{}", id.fleet, FLEET.extension))
    }

    /// The tenants that have a directory.
    pub fn tenants(&self) -> Result<Vec<String>, StoreError> {
        let mut names = names_in(&self.root.join("caches"))?;
        names.retain(|name| self.directory(name).is_dir());
        Ok(names)
    }

    /// These tenants' caches that have a definition or a snapshot, and their fleets that have a snapshot.
    ///
    /// Files that a crash left half written are removed.
    pub fn list(
        &self,
        tenants: &[String],
    ) -> Result<(BTreeSet<CacheId>, BTreeSet<FleetId>), StoreError> {
        let (mut ids, mut fleets) = (BTreeSet::new(), BTreeSet::new());
        for tenant in tenants {
            for name in names_in(&self.directory(tenant))? {
                if name.starts_with(TEMPORARY) {
                    remove_durably(&self.directory(tenant).join(&name))?;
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

    /// The files that hold a tenant's state.
    pub fn files(&self, tenant: &str) -> Result<Vec<PathBuf>, StoreError> {
        let directory = self.directory(tenant);
        let names = if directory.exists() { names_in(&directory)? } else { Vec::new() };
        let names = names.into_iter().filter(|name| is_state_file(name));
        Ok(names.map(|name| directory.join(name)).collect())
    }

    /// An empty directory that is removed when it is dropped.
    pub fn scratch_directory(&self) -> Result<TempDir, StoreError> {
        let parent = self.root.join(MOVING);
        let created = create_directory(&parent).and_then(|()| tempfile::tempdir_in(&parent));
        created.map_err(failed("create a directory in", &parent))
    }

    /// Makes the files in `directory` a tenant's, all at once. It must have none of its own.
    pub fn adopt_directory(&self, tenant: &str, directory: &Path) -> Result<(), StoreError> {
        let sync = |path: &Path| File::open(path)?.sync_all();
        let (names, path) = (names_in(directory)?, self.directory(tenant));
        let attempt = || {
            names.iter().try_for_each(|name| sync(&directory.join(name)))?;
            sync(directory)?;
            fs::rename(directory, &path)?;
            sync_parent(&path)
        };
        attempt().map_err(failed("create", &path))
    }

    /// Takes all of a tenant's files away at once. With `keeps_copy`, returns where they now are.
    pub fn remove_directory(
        &self,
        tenant: &str,
        keeps_copy: bool,
    ) -> Result<Option<PathBuf>, StoreError> {
        let (path, scratch) = (self.directory(tenant), self.scratch_directory()?);
        if !path.exists() {
            return Ok(None);
        }
        let kept = self.root.join(SET_ASIDE).join(format!("{tenant}-{}", now_ms()));
        let attempt = || {
            if keeps_copy {
                create_directory(&self.root.join(SET_ASIDE))?;
            }
            fs::rename(&path, if keeps_copy { &kept } else { scratch.path() })?;
            sync_parent(&path)
        };
        attempt().map_err(failed("remove", &path))?;
        Ok(keeps_copy.then_some(kept))
    }

    fn arrival_path(&self, tenant: &str) -> PathBuf {
        self.directory(tenant).join("tenant").with_extension(ARRIVAL.extension)
    }

    pub fn read_arrival(&self, tenant: &str) -> Option<u64> {
        ARRIVAL.read(File::open(self.arrival_path(tenant)).ok()?).ok()
    }

    pub fn write_arrival(&self, tenant: &str, unix_ms: u64) -> Result<(), StoreError> {
        write_durably(&self.arrival_path(tenant), |file| ARRIVAL.write(file, &unix_ms))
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

    /// Returns whether the last server stopped cleanly, and removes the mark so that a crash will show.
    pub fn take_clean_mark(&self) -> Result<bool, StoreError> {
        remove_durably(&self.root.join("clean"))
    }
}
