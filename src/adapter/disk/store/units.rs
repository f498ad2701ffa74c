//! Which files make an object.
//!
//! A unit's *place* is what the paths of all its files begin with: a file's whole path, a folder's, or
//! a path without its ending.

use std::{io, path::Path, sync::Arc};

use rustix::fs::inotify::WatchFlags;

use super::Root;
use crate::{
    adapter::{
        Finding, Id, Unit,
        disk::{Holds, Layout, join},
    },
    policy::Choice,
};

/// The name that a victim has while it is being removed, at the top of the store. It is no unit's.
pub const DOOMED: &[u8] = b".evictd-doomed";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// An open of it is a hit, and a new one is a miss.
    Body,
    /// It describes a body, and is written again when that is revalidated.
    Header,
    /// It is to be renamed. Only a listing counts it, since a crash may have left it.
    Temporary,
}

pub trait Units: Send + Sync {
    fn kind(&self) -> &'static str;

    /// The user who can read and delete the files.
    fn owner(&self) -> &'static str;

    /// Whether the files' names could be anything's, so that only a tag shows that they are a cache.
    fn needs_tag(&self) -> bool;

    /// The policy that is most like the job that would evict in evictd's place.
    fn usual_policy(&self) -> Choice {
        Choice::lru()
    }

    /// Why some requests go unseen, if they do.
    fn ratios_caveat(&self) -> Option<&'static str> {
        None
    }

    /// The length of a file's place, and its role. `None` if it is neither counted nor deleted.
    fn classify(&self, path: &[u8]) -> Option<(usize, Role)>;

    fn enters(&self, directory: &[u8]) -> bool;

    /// What follows a place in the paths of its unit, in the order of their removal.
    fn endings(&self, _place: &[u8]) -> &'static [&'static str] {
        &[""]
    }

    /// The path of the file that describes a unit, if units have one.
    fn header_of(&self, _place: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// Gives a unit the key and the lifetime that the start of that file states. Returns whether it can
    /// be served.
    fn describe(&self, _: &Root, _place: &[u8], _header: &[u8], _: &mut Unit) -> io::Result<bool> {
        Ok(true)
    }

    /// Gives each key a name that its unit's place shows too.
    fn name_of_key(&self) -> fn(&[u8]) -> Id {
        |key| id_of(key.get(1..).unwrap_or_default())
    }

    /// That name, if [`Self::place_of_key`] leads back to the place.
    fn name_of_place(&self, place: &[u8]) -> Option<Id> {
        Some(id_of(place))
    }

    /// Where a key's unit usually is. The ledger keeps a place only if it is another.
    fn place_of_key(&self, key: &[u8]) -> Option<Vec<u8>> {
        key.get(1..).map(Vec::from)
    }

    /// The level at which something else starts to evict.
    fn limit_bytes(&self, _directory: &Path) -> Option<u64> {
        None
    }

    /// What else bears on steering it.
    fn findings(&self, _directory: &Path, _capacity_bytes: Option<u64>) -> Vec<Finding> {
        Vec::new()
    }
}

#[derive(Clone)]
pub struct File {
    pub path: Vec<u8>,
    pub role: Role,
    place_length: usize,
}

/// The layout of a store's files.
pub struct Files(pub Arc<dyn Units>);

pub fn id_of(place: &[u8]) -> Id {
    xxhash_rust::xxh3::xxh3_128(place)
}

impl File {
    pub fn at(path: Vec<u8>, units: &dyn Units) -> Option<Self> {
        let (place_length, role) = units.classify(&path).filter(|_| path != DOOMED)?;
        Some(Self { path, role, place_length })
    }

    pub fn place(&self) -> &[u8] {
        &self.path[..self.place_length]
    }

    pub fn id(&self) -> Id {
        id_of(self.place())
    }

    /// Whether its unit is a folder.
    pub fn is_in_folder(&self) -> bool {
        self.path.get(self.place_length) == Some(&b'/')
    }
}

impl Layout for Files {
    type File = File;

    /// The kernel merges two opens of a file into one event, unless another event lies between them.
    const EVENTS: WatchFlags = WatchFlags::CLOSE_NOWRITE;

    fn owner(&self) -> &'static str {
        self.0.owner()
    }

    fn file(&self, directory: &[u8], name: &[u8]) -> Option<File> {
        File::at(join(directory, name), &*self.0)
    }

    fn enters(&self, root: &Path, directory: &[u8]) -> bool {
        directory != DOOMED
            && self.0.enters(directory)
            && Root::open(root).is_ok_and(|root| root.directory(directory).is_ok())
    }

    fn holds(&self, _: usize) -> Holds {
        Holds::Either
    }
}
