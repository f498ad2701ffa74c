//! A listing of all of a cache's files, in batches.

use std::{collections::VecDeque, time::Instant};

use super::{
    layout::{Holds, Item, Layout, join},
    reading::FILES_PER_BATCH,
    tree::Tree,
};
use crate::adapter::{Feed, Observation};

/// Each open of a watched directory is several events, and the kernel's queue must not fill with those.
const DIRECTORIES_PER_SLICE: usize = 1000;

/// Every directory is watched before any file is listed, so that demand flows soon.
pub struct Listing {
    unwatched: Vec<Vec<u8>>,
    unlisted: VecDeque<Vec<u8>>,
    directory: Vec<u8>,
    items: Box<dyn Iterator<Item = Item> + Send>,
    /// Since the last slice ended.
    opened_directories: usize,
    /// What was passed over, and why. The listing goes on without it.
    errors: Vec<anyhow::Error>,
    has_ended: bool,
}

impl Listing {
    pub fn begin<L>(tree: &mut Tree<L>, feed: &mut Feed) -> Self {
        feed.observe(Observation::ListingBegan);
        tree.lacks_watches = false;
        Self {
            unwatched: vec![Vec::new()],
            unlisted: VecDeque::new(),
            directory: Vec::new(),
            items: Box::new(std::iter::empty()),
            opened_directories: 0,
            errors: Vec::new(),
            has_ended: false,
        }
    }

    /// `None` at the end, or when it is time to read the events.
    pub fn next_batch<L: Layout>(
        &mut self,
        tree: &mut Tree<L>,
        deadline: Instant,
    ) -> Option<Vec<L::File>> {
        let mut files = Vec::new();
        let mut is_late = Instant::now() >= deadline;
        while !self.has_ended && !is_late && files.len() < FILES_PER_BATCH {
            match self.items.next() {
                Some(Item::File(name)) => files.extend(tree.layout.file(&self.directory, &name)),
                Some(Item::Directory(_)) => {}
                None if self.opened_directories >= DIRECTORIES_PER_SLICE => break,
                None => {
                    self.opened_directories += 1;
                    let opened = self.open_next_directory(tree);
                    self.errors.extend(opened.err());
                    is_late = Instant::now() >= deadline;
                }
            }
        }
        if files.is_empty() {
            self.opened_directories = 0;
            return None;
        }
        Some(files)
    }

    /// Reports what a slice has passed over. Returns the listing, unless it has ended.
    pub fn end_slice(mut self, feed: &mut Feed) -> Option<Self> {
        for error in self.errors.drain(..) {
            feed.observe(Observation::Unreadable(error));
        }
        if self.has_ended {
            feed.observe(Observation::ListingEnded);
        }
        (!self.has_ended).then_some(self)
    }

    fn open_next_directory<L: Layout>(&mut self, tree: &mut Tree<L>) -> anyhow::Result<()> {
        if let Some(directory) = self.unwatched.pop() {
            let watched = tree.watch(&directory);
            let holds = tree.holds(&directory);
            if holds != Holds::Directories {
                self.unlisted.push_back(directory.clone());
            }
            if holds != Holds::Files {
                for item in tree.list(&directory)? {
                    if let Item::Directory(name) = item {
                        let below = Some(join(&directory, &name));
                        self.unwatched
                            .extend(below.filter(|below| tree.layout.enters(&tree.root, below)));
                    }
                }
            }
            watched?;
        } else if let Some(directory) = self.unlisted.pop_front() {
            self.items = Box::new(tree.list(&directory)?);
            self.directory = directory;
        } else {
            self.has_ended = true;
        }
        Ok(())
    }
}
