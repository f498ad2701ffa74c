//! Measures units as the disk counts them.

use std::{io, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::{
    Role, Root, Units,
    root::{Entries, changed_ms},
    units::id_of,
};
use crate::adapter::{Id, Ledger, Unit};

pub struct Contents {
    pub units: Arc<dyn Units>,
    pub block_bytes: u64,
    /// The unit that is charged for each file with several names, by its inode.
    payers: HashMap<u64, Id>,
    /// Those units.
    paying: HashSet<Id>,
    /// Whether a file with several names may now be charged to none. Only a listing can settle that.
    pub needs_listing: bool,
}

/// Whether a path is a part of the unit at `place`.
pub fn belongs(units: &dyn Units, place: &[u8], path: &[u8]) -> bool {
    units.classify(path).is_some_and(|(length, _)| length == place.len())
}

/// The paths at which a unit's files or its folder may be.
pub fn paths_of<'a>(units: &dyn Units, place: &'a [u8]) -> impl Iterator<Item = Vec<u8>> + use<'a> {
    units.endings(place).iter().map(move |ending| [place, ending.as_bytes()].concat())
}

pub fn entries_of(units: &dyn Units, root: &Root, place: &[u8]) -> io::Result<Entries> {
    let mut entries = Entries::default();
    for top in paths_of(units, place) {
        root.gather(&top, |path| belongs(units, place, path), &mut entries)?;
    }
    Ok(entries)
}

impl Contents {
    pub fn new(units: Arc<dyn Units>, block_bytes: u64) -> Self {
        Self {
            units,
            block_bytes,
            payers: HashMap::default(),
            paying: HashSet::default(),
            needs_listing: false,
        }
    }

    pub fn place_of(&self, ledger: &Ledger, id: Id) -> Option<Vec<u8>> {
        ledger.handle(id).map(Vec::from).or_else(|| self.units.place_of_key(&ledger.key(id)?))
    }

    pub fn begin_listing(&mut self) {
        self.payers.clear();
        self.paying.clear();
        self.needs_listing = false;
    }

    /// Call this when a unit has gone.
    pub fn forget(&mut self, id: Id) {
        self.needs_listing |= self.paying.remove(&id);
    }

    /// Whether a unit is the one to be charged for a file with several names.
    ///
    /// Outside a listing, another unit may have been charged while the file had one name.
    fn pays(&mut self, id: Id, inode: u64, is_listing: bool) -> bool {
        if let Some(&payer) = self.payers.get(&inode) {
            return payer == id;
        }
        if is_listing {
            self.payers.insert(inode, id);
            self.paying.insert(id);
        }
        self.needs_listing |= !is_listing;
        is_listing
    }

    /// A unit with its size and its times. `None` if it has no file.
    pub fn measure(
        &mut self,
        root: &Root,
        place: &[u8],
        is_listing: bool,
    ) -> io::Result<Option<Unit>> {
        let Entries { mut files, .. } = entries_of(&*self.units, root, place)?;
        let is_body =
            |path: &[u8]| self.units.classify(path).is_some_and(|(_, role)| role == Role::Body);
        let bodies: Vec<_> =
            files.iter().filter(|(path, _)| is_body(path)).map(|(_, facts)| facts).collect();
        let newest = bodies.iter().copied().map(changed_ms).max();
        let Some(time_ms) = newest.or_else(|| files.first().map(|(_, facts)| changed_ms(facts)))
        else {
            return Ok(None);
        };
        let read_s = bodies.iter().map(|facts| facts.st_atime.max(0) as u64).max();
        let length_bytes =
            bodies.iter().map(|facts| facts.st_size as u64).fold(0, u64::saturating_add);
        files.sort_unstable_by_key(|(_, facts)| facts.st_ino);
        files.dedup_by_key(|(_, facts)| facts.st_ino);
        files.retain(|(_, facts)| {
            facts.st_nlink == 1 || self.pays(id_of(place), facts.st_ino, is_listing)
        });
        let space_bytes: u64 = files.iter().map(|(_, facts)| facts.st_blocks as u64 * 512).sum();
        // The ledger rounds this up to the space again. For a plain file it is the length.
        let padding_bytes = (self.block_bytes - length_bytes % self.block_bytes) % self.block_bytes;
        Ok(Some(Unit {
            key: [b"/", place].concat().into(),
            size_bytes: space_bytes.saturating_sub(padding_bytes).max(1),
            time_ms,
            used_ms: read_s.unwrap_or(0).saturating_mul(1000),
            ..Unit::default()
        }))
    }

    /// Completes a measured unit, with its header if that has been read. Returns whether it can be served.
    pub fn describe(
        &self,
        root: &Root,
        place: &[u8],
        mut header: Option<Vec<u8>>,
        unit: &mut Unit,
    ) -> io::Result<bool> {
        if header.is_none() {
            header = self.units.header_of(place).map(|path| root.start_of(&path)).transpose()?;
        }
        let is_whole = self.units.describe(root, place, &header.unwrap_or_default(), unit)?;
        let is_in_usual_place = self.units.name_of_place(place).is_some()
            && self.units.place_of_key(&unit.key).as_deref() == Some(place);
        if !is_in_usual_place {
            unit.handle = Some(place.into());
        }
        Ok(is_whole)
    }
}
