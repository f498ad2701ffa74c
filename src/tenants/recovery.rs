//! Rebuilds the caches from a data directory, saving all that can be saved.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;

use super::{
    CacheId, FleetId, Managed, StoreError,
    container::{DEFINITION, FLEET, Format, FormatError, SNAPSHOT},
    error::failed,
    managed::Stored,
    store::Store,
};
use crate::{base::stored, policy::Demand};

const TOO_LARGE: &str = "does not fit in --max-memory, so its cache or fleet starts empty";

/// A file that was set aside.
#[derive(Debug)]
pub struct Notice {
    path: PathBuf,
    cause: String,
    moved_to: PathBuf,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { path, cause, moved_to } = self;
        write!(f, "{} {cause}; it was set aside as {}", path.display(), moved_to.display())
    }
}

/// Reads a file if it is there and whole, and its contents fit in `room_bytes`. Otherwise it is noted.
fn read<T: DeserializeOwned>(
    path: PathBuf,
    format: Format,
    room_bytes: u64,
    is_sound: impl Fn(&T) -> bool,
    notices: &mut Vec<Notice>,
) -> Result<Option<T>, StoreError> {
    let file = match fs::File::open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file.map_err(failed("read", &path))?,
    };
    let damaged = |cause| ("damaged", format!("is damaged: {cause}"));
    let (label, cause) = match stored::within(room_bytes, || format.read(file)) {
        Some(Ok(value)) if is_sound(&value) => return Ok(Some(value)),
        Some(Ok(_)) => damaged("its configuration is impossible"),
        Some(Err(FormatError::Damaged(cause))) => damaged(cause),
        Some(Err(FormatError::Io(cause))) => return Err(failed("read", &path)(cause)),
        Some(Err(FormatError::Newer(version))) => return Err(StoreError::Newer { path, version }),
        None => ("too-large", TOO_LARGE.into()),
    };
    notices.push(Notice { moved_to: unused_name(&path, label), path, cause });
    Ok(None)
}

fn unused_name(path: &Path, label: &str) -> PathBuf {
    let mut names = (1..1000).map(|n| path.with_added_extension(format!("{label}-{n}")));
    names.find(|name| !name.exists()).unwrap_or_else(|| path.with_added_extension(label))
}

pub struct Recovered {
    pub caches: Vec<(CacheId, Managed)>,
    pub fleets: Vec<(FleetId, Demand)>,
    pub notices: Vec<Notice>,
}

/// Reads these tenants. Their caches keep their epochs if `was_clean` says that the snapshots are final.
///
/// The snapshots that do not fit in `room_bytes` are set aside.
pub fn recover(
    store: &Store,
    tenants: &[String],
    mut room_bytes: u64,
    was_clean: impl FnOnce() -> Result<bool, StoreError>,
) -> Result<Recovered, StoreError> {
    let is_sound = |stored: &Stored| stored.definition.check().is_ok();
    let (mut found, mut notices) = (Vec::new(), Vec::new());
    // All is read before anything is changed, so that a directory from a newer release stays whole.
    let (cache_ids, fleet_ids) = store.list(tenants)?;
    for id in cache_ids {
        let path = store.path(&id, DEFINITION);
        let stored = read(path, DEFINITION, u64::MAX, is_sound, &mut notices)?;
        let is_sound = |managed: &Managed| is_sound(managed.stored());
        // Without its definition, a cache is known only from its snapshot.
        let own_room = if stored.is_some() { room_bytes } else { u64::MAX };
        let path = store.path(&id, SNAPSHOT);
        let snapshot = read(path, SNAPSHOT, own_room, is_sound, &mut notices)?;
        room_bytes = room_bytes.saturating_sub(snapshot.as_ref().map_or(0, Managed::memory_bytes));
        found.push((id, stored, snapshot));
    }
    let mut fleets = Vec::new();
    for id in fleet_ids {
        let path = store.fleet_path(&id);
        if let Some(demand) = read(path, FLEET, room_bytes, |_: &Demand| true, &mut notices)? {
            room_bytes = room_bytes.saturating_sub(demand.memory_bytes());
            fleets.push((id, demand));
        }
    }
    let was_clean = was_clean()?;
    for Notice { path, moved_to, .. } in &notices {
        fs::rename(path, moved_to).map_err(failed("set aside", path))?;
    }
    let mut caches = Vec::new();
    for (id, stored, snapshot) in found {
        let mut managed = match (stored, snapshot) {
            (Some(stored), Some(mut managed))
                if managed.stored().incarnation == stored.incarnation =>
            {
                managed.apply(stored);
                managed
            }
            (Some(stored), _) => Managed::empty(stored),
            (None, Some(managed)) => {
                tracing::warn!(cache = %id, "the definition is missing, so the snapshot's is used");
                // If the disk is full, the next start reads the snapshot's definition again.
                if let Err(error) = store.write_definition(&id, managed.stored()) {
                    tracing::error!("{error}");
                }
                managed
            }
            (None, None) => continue,
        };
        if !was_clean {
            managed.change_epoch();
        }
        caches.push((id, managed));
    }
    Ok(Recovered { caches, fleets, notices })
}
