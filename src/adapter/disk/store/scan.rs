//! Lists a store's files, and brings the ledger in line with them.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::Context;
use foldhash::HashMap;

use super::{
    Root,
    follower::Follower,
    root::read_start,
    units::{File, id_of},
};
use crate::adapter::{
    Feed, Id, Observation,
    disk::{self, Layout, Listing},
};

impl Follower {
    /// Brings a unit's entry up to date, with its header if that has been read.
    pub(super) fn read_unit(
        &mut self,
        root: &Root,
        place: &[u8],
        header: Option<Vec<u8>>,
        feed: &mut Feed,
    ) -> io::Result<()> {
        let id = id_of(place);
        let Some(mut unit) = self.contents.measure(root, place, true)? else {
            feed.observe(Observation::Released(id));
            return Ok(());
        };
        let known = feed.ledger().get(id).map(|known| (known.size_bytes, known.time_ms));
        if known == Some((unit.size_bytes, unit.time_ms)) {
            feed.observe(Observation::Unchanged(id));
        } else {
            self.contents.describe(root, place, header, &mut unit)?;
            feed.observe(Observation::Found(id, unit));
        }
        Ok(())
    }

    /// If the directory cannot be opened, nothing can be removed from it either.
    pub fn read_assumed(&mut self, ids: &[Id], feed: &mut Feed) {
        let Ok(root) = Root::open(&self.tree.root) else { return };
        for &id in ids {
            if let Some(place) = self.contents.place_of(feed.ledger(), id)
                && let Err(error) = self.read_unit(&root, &place, None, feed)
            {
                self.report(error, &place, feed);
            }
        }
    }

    /// Whether the listing under way has yet to read this file's unit.
    fn needs_reading(&self, file: &File, feed: &Feed) -> bool {
        let is_confirmed = feed.ledger().get(file.id()).is_some_and(|unit| unit.is_confirmed);
        !is_confirmed && !self.growing.contains_key(&file.path)
    }

    fn is_recognized(&self, file: &File, feed: &mut Feed) -> bool {
        let name = self.contents.units.name_of_place(file.place());
        name.is_some_and(|name| feed.recognize(name, file.id()))
    }

    /// Reads at once the headers of the units that have never been read. One that fails is left out.
    fn read_new_headers(&self, root: &Root, files: &[File], feed: &Feed) -> HashMap<Id, Vec<u8>> {
        let with_header =
            |file: &File| self.contents.units.header_of(file.place()).map(|path| (file.id(), path));
        let mut paths: Vec<_> = files.iter().filter_map(with_header).collect();
        paths.retain(|&(id, _)| feed.ledger().get(id).is_none_or(|unit| unit.is_assumed()));
        paths.sort_unstable();
        paths.dedup();
        let read = disk::read_all(&paths, |(_, path)| Ok(root.file(path)?), read_start);
        let headers = paths.into_iter().zip(read);
        headers.filter_map(|((id, _), header)| Some((id, header.flatten().ok()?))).collect()
    }

    /// Returns whether the listing has ended. What cannot be read is reported, and passed over.
    pub fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        let deadline = Instant::now() + slice;
        let mut listing = self.listing.take().unwrap_or_else(|| {
            self.contents.begin_listing();
            Listing::begin(&mut self.tree, feed)
        });
        while let Some(mut files) = listing.next_batch(&mut self.tree, deadline) {
            files.retain(|file| !self.is_recognized(file, feed) && self.needs_reading(file, feed));
            let root = Root::open(&self.tree.root)
                .with_context(|| disk::unreadable(&self.tree.root, self.tree.layout.owner()))?;
            let mut headers = self.read_new_headers(&root, &files, feed);
            for file in &files {
                if self.needs_reading(file, feed)
                    && let Err(error) =
                        self.read_unit(&root, file.place(), headers.remove(&file.id()), feed)
                {
                    self.report(error, &file.path, feed);
                }
            }
        }
        self.listing = listing.end_slice(feed);
        Ok(self.listing.is_none())
    }
}
