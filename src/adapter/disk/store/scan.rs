//! Lists a store's files, and brings the ledger in line with them.

use std::{
    io,
    time::{Duration, Instant},
};

use anyhow::Context;

use super::{Role, Root, follower::Follower, units::File};
use crate::adapter::{
    Feed, Observation,
    disk::{self, Layout, Listing},
    ledger::Entry,
};

impl Follower {
    /// Brings a unit's entry up to date, once in each listing.
    pub(super) fn look_at(&mut self, root: &Root, file: &File, feed: &mut Feed) -> io::Result<()> {
        let id = file.id();
        let known = feed.ledger().get(id);
        if known.is_some_and(Entry::is_confirmed) || self.growing.contains_key(&file.path) {
            return Ok(());
        }
        let Some(mut unit) = self.contents.measure(root, file.place(), true)? else {
            return Ok(());
        };
        if known.is_some_and(|known| {
            known.size_bytes == unit.size_bytes && known.time_ms == unit.time_ms
        }) {
            feed.observe(Observation::Unchanged(id));
        } else {
            self.contents.describe(root, file.place(), &mut unit)?;
            feed.observe(Observation::Found(id, unit));
        }
        Ok(())
    }

    /// Returns whether the listing has ended. What cannot be read is reported, and passed over.
    pub fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        let deadline = Instant::now() + slice;
        let mut listing = self.listing.take().unwrap_or_else(|| {
            feed.observe(Observation::ListingBegan);
            self.contents.begin_listing();
            Listing::new(&mut self.tree)
        });
        while let Some(files) = listing.next_batch(&mut self.tree, deadline) {
            let root = Root::open(&self.tree.root)
                .with_context(|| disk::unreadable(&self.tree.root, self.tree.layout.owner()))?;
            let is_unread =
                |file: &&File| file.role == Role::Header && feed.ledger().get(file.id()).is_none();
            for header in files.iter().filter(is_unread).flat_map(|file| root.file(&file.path)) {
                disk::announce(&header);
            }
            for file in &files {
                if let Err(error) = self.look_at(&root, file, feed) {
                    self.report(error, file, feed);
                }
            }
        }
        for error in listing.errors.drain(..) {
            feed.observe(Observation::Unreadable(error));
        }
        if !listing.has_ended {
            self.listing = Some(listing);
            return Ok(false);
        }
        feed.observe(Observation::ListingEnded);
        self.is_listed = true;
        Ok(true)
    }
}
