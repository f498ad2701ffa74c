//! A listing of all of a cache's files, in steps.

use std::{collections::VecDeque, path::PathBuf, time::Instant};

use super::{
    layout::{Holds, Item, Items, Layout},
    tree::Tree,
};
use crate::adapter::Id;

/// Every directory is watched before any file is listed, so that demand flows soon.
pub struct Listing {
    unwatched: Vec<PathBuf>,
    unlisted: VecDeque<PathBuf>,
    items: Items,
    pub has_ended: bool,
}

impl Listing {
    pub fn new<L>(tree: &Tree<L>) -> Self {
        Self {
            unwatched: vec![tree.root.clone()],
            unlisted: VecDeque::new(),
            items: Box::new(std::iter::empty()),
            has_ended: false,
        }
    }

    /// `None` at the end, or once the deadline has passed. After an error the listing can go on.
    pub fn next_file<L: Layout>(
        &mut self,
        tree: &mut Tree<L>,
        deadline: Instant,
    ) -> Option<anyhow::Result<Id>> {
        while !self.has_ended && Instant::now() < deadline {
            if let Some(found) = self.step(tree).transpose() {
                return Some(found);
            }
        }
        None
    }

    fn step<L: Layout>(&mut self, tree: &mut Tree<L>) -> anyhow::Result<Option<Id>> {
        if let Some(directory) = self.unwatched.pop() {
            self.unlisted.push_back(directory.clone());
            let watched = tree.watch(&directory);
            if tree.holds(&directory) != Holds::Files {
                for item in L::list(&directory)? {
                    if let Item::Directory(below) = item {
                        self.unwatched.push(below);
                    }
                }
            }
            watched?;
        } else if let Some(item) = self.items.next() {
            match item {
                Item::File(id) => return Ok(Some(id)),
                Item::Temporary(name) => tree.note_temporary(name),
                Item::Directory(_) => {}
            }
        } else if let Some(directory) = self.unlisted.pop_front() {
            self.items = L::list(&directory)?;
        } else {
            self.has_ended = true;
        }
        Ok(None)
    }
}
