//! Keeps the ledger in step with a store's files.
//!
//! An event only says where to look. It is acted on a moment late, by when a file that was written under
//! one name and then given another is found under the second alone.

use std::{collections::VecDeque, io};

use foldhash::{HashMap, HashSet};

use super::{
    Role, Root, Spare,
    contents::Contents,
    demand::Demand,
    sparing::Sparing,
    units::{File, Files},
};
use crate::{
    adapter::{
        Access, Feed, Id, Mode, Observation,
        disk::{self, Change, Layout, Listing, Tree},
        ledger::State,
    },
    base::now_ms,
    cache::{Cause, Outcome},
};

pub const DELAY_MS: u64 = 20;
/// So many events are searched for the next one about the same file.
const LOOKAHEAD: usize = 64;
/// A folder is taken to be complete when nothing has been written in it for this long.
const FOLDER_QUIET_MS: u64 = 250;
/// A unit that grows this soon after it was stored is still part of the same fetch.
const SAME_FETCH_MS: u64 = 10_000;

struct Event {
    at_ms: u64,
    file: File,
    change: Change,
}

/// A new file that has not been closed.
pub struct Growing {
    pub id: Id,
    pub since_ms: u64,
    opens: u32,
}

/// A folder in which something has changed.
struct Unsettled {
    file: File,
    at_ms: u64,
    is_moved: bool,
}

pub struct Follower {
    pub tree: Tree<Files>,
    pub contents: Contents,
    /// By their paths.
    pub growing: HashMap<Vec<u8>, Growing>,
    pub sparing: Sparing,
    queue: VecDeque<Event>,
    unsettled: HashMap<Id, Unsettled>,
    demand: Demand,
    /// Whether the last event took a file from a unit that the ledger had.
    has_lost_known: bool,
    /// What it means when another program deletes a unit.
    cause_of_deletion: Cause,
    pub(super) listing: Option<Listing>,
}

impl Follower {
    pub fn new(
        mut tree: Tree<Files>,
        mode: Mode,
        spare: Spare,
        block_bytes: u64,
    ) -> anyhow::Result<Self> {
        tree.watch(b"")?;
        Ok(Self {
            contents: Contents::new(tree.layout.0.clone(), block_bytes),
            tree,
            growing: HashMap::default(),
            sparing: Sparing::new(spare),
            queue: VecDeque::new(),
            unsettled: HashMap::default(),
            demand: Demand::default(),
            has_lost_known: false,
            cause_of_deletion: if mode == Mode::Steer { Cause::Purged } else { Cause::Evicted },
            listing: None,
        })
    }

    /// Whether something has happened that the ledger does not show yet.
    pub fn is_behind(&self) -> bool {
        !self.queue.is_empty() || !self.unsettled.is_empty()
    }

    /// The same, of what happened before some time.
    pub fn is_behind_on(&self, time_ms: u64) -> bool {
        self.queue.front().is_some_and(|event| event.at_ms <= time_ms)
            || self.unsettled.values().any(|folder| folder.at_ms <= time_ms)
    }

    /// Queues the kernel's events. Returns whether it has more.
    pub fn read(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let happened = self.tree.read(feed)?;
        let at_ms = now_ms();
        self.queue.extend(happened.changes.into_iter().map(|(file, change)| Event {
            at_ms,
            file,
            change,
        }));
        for directory in happened.moved_out {
            match self.tree.layout.file(&directory, b"file").filter(File::is_in_folder) {
                Some(file) => self.queue.push_back(Event { at_ms, file, change: Change::Deleted }),
                None => feed.observe(Observation::Gap),
            }
        }
        if happened.has_gap {
            self.growing.clear();
            feed.observe(Observation::Gap);
        }
        Ok(happened.has_more)
    }

    pub fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let has_more = self.read(feed)?;
        if std::mem::take(&mut self.contents.needs_listing) {
            feed.observe(Observation::Gap);
        }
        // A directory that has gone is a gap, and is listed as empty.
        let root = self.is_behind().then(|| Root::open(&self.tree.root));
        let Some(Ok(root)) = root else {
            self.queue.clear();
            return Ok(has_more);
        };
        let now_ms = now_ms();
        while let Some(event) =
            self.queue.pop_front_if(|event| event.at_ms.abs_diff(now_ms) >= DELAY_MS)
        {
            let Event { at_ms, file, change } = event;
            if let Err(error) = self.apply(&root, &file, change, at_ms, feed) {
                self.report(error, &file.path, feed);
            }
        }
        let is_settled = |id: &Id, folder: &mut Unsettled| {
            folder.at_ms.abs_diff(now_ms) >= FOLDER_QUIET_MS
                && !self.growing.values().any(|file| file.id == *id)
        };
        let settled: Vec<_> = self.unsettled.extract_if(is_settled).collect();
        for (_, Unsettled { file, at_ms, is_moved }) in settled {
            if let Err(error) = self.settle(&root, &file, is_moved, at_ms, feed) {
                self.report(error, &file.path, feed);
            }
        }
        Ok(has_more)
    }

    pub(super) fn report(&self, error: io::Error, path: &[u8], feed: &mut Feed) {
        let path = disk::absolute(&self.tree.root, path);
        let error =
            anyhow::Error::new(error).context(disk::unreadable(&path, self.tree.layout.owner()));
        feed.observe(Observation::Unreadable(error));
    }

    fn next_change_of(&self, file: &File) -> Option<Change> {
        let mut coming = self.queue.iter().take(LOOKAHEAD);
        coming.find(|event| event.file.path == file.path).map(|event| event.change)
    }

    fn apply(
        &mut self,
        root: &Root,
        file: &File,
        change: Change,
        at_ms: u64,
        feed: &mut Feed,
    ) -> io::Result<()> {
        let is_moved = std::mem::take(&mut self.has_lost_known) && change == Change::Renamed;
        match (change, self.growing.get_mut(&file.path)) {
            (Change::Opened, Some(growing)) => growing.opens += 1,
            (Change::Opened, None) => self.opened(root, file, at_ms, feed)?,
            // A new link is created with no open. It is taken for a download if it is read at once.
            (Change::Closed, Some(Growing { opens: 1, .. }))
            | (Change::Written | Change::Stored | Change::Renamed, _) => {
                self.growing.remove(&file.path);
                self.changed(root, file, is_moved, at_ms, feed)?;
            }
            (Change::Closed, _) => self.sparing.used(file.id(), Some(at_ms)),
            (Change::Read, _) => {}
            (Change::Created, _) => match self.next_change_of(file) {
                Some(Change::Opened) => {
                    self.growing.insert(
                        file.path.clone(),
                        Growing { id: file.id(), since_ms: at_ms, opens: 0 },
                    );
                }
                _ => self.changed(root, file, false, at_ms, feed)?,
            },
            (Change::Deleted, _) => {
                self.growing.remove(&file.path);
                self.has_lost_known = feed.ledger().get(file.id()).is_some();
                if file.is_in_folder() {
                    self.changed(root, file, false, at_ms, feed)?;
                } else if self.has_lost_known && self.has_changed(root, file, feed)? {
                    self.dropped(file.id(), feed);
                }
            }
        }
        Ok(())
    }

    fn has_changed(&mut self, root: &Root, file: &File, feed: &Feed) -> io::Result<bool> {
        let found = self.contents.measure(root, file.place(), false)?;
        Ok(found.map(|unit| unit.time_ms) != feed.ledger().get(file.id()).map(|unit| unit.time_ms))
    }

    fn dropped(&mut self, id: Id, feed: &mut Feed) {
        self.contents.forget(id);
        feed.observe(Observation::Dropped(id, self.cause_of_deletion));
    }

    fn opened(&mut self, root: &Root, file: &File, at_ms: u64, feed: &mut Feed) -> io::Result<()> {
        if file.role != Role::Body {
            return Ok(());
        }
        self.sparing.used(file.id(), None);
        if feed.is_unread(file.id()) {
            self.read_unit(root, file.place(), None, feed)?;
        }
        let is_rewritten = self.next_change_of(file) == Some(Change::Written)
            && self.has_changed(root, file, feed)?;
        if !is_rewritten {
            self.count_hit(file, at_ms, feed);
        }
        Ok(())
    }

    /// A stale unit's open is no hit. The file that is written next says what became of it.
    fn count_hit(&mut self, file: &File, at_ms: u64, feed: &mut Feed) {
        let Some(unit) = feed.ledger().get(file.id()).filter(|unit| !unit.is_stale(at_ms)) else {
            return;
        };
        if !self.demand.is_request(file, at_ms) {
            return;
        }
        let key = unit.key().into_owned();
        let hit = Access::new(&key, Outcome::Hit, unit.size_bytes, at_ms);
        feed.observe(if unit.state == State::Live {
            Observation::Request(hit)
        } else {
            Observation::LooseHit(hit)
        });
    }

    /// Takes the opens of these units out of the queue, and counts them as hits. With `has_own`, one open
    /// of each file is the adapter's.
    pub fn take_opens(&mut self, ids: &HashSet<Id>, has_own: bool, feed: &mut Feed) {
        let mut opened = HashSet::default();
        let is_taken = |event: &Event| {
            event.change == Change::Opened
                && event.file.role == Role::Body
                && ids.contains(&event.file.id())
        };
        for event in std::mem::take(&mut self.queue) {
            if !is_taken(&event) {
                self.queue.push_back(event);
            } else if !(has_own && opened.insert(event.file.path.clone())) {
                self.count_hit(&event.file, event.at_ms, feed);
            }
        }
    }

    fn changed(
        &mut self,
        root: &Root,
        file: &File,
        is_moved: bool,
        at_ms: u64,
        feed: &mut Feed,
    ) -> io::Result<()> {
        if file.is_in_folder() {
            self.unsettled.insert(file.id(), Unsettled { file: file.clone(), at_ms, is_moved });
        } else if file.role != Role::Temporary {
            self.settle(root, file, is_moved, at_ms, feed)?;
        }
        Ok(())
    }

    /// Reports a unit as it is after a change, with the request that has caused that.
    fn settle(
        &mut self,
        root: &Root,
        file: &File,
        is_moved: bool,
        at_ms: u64,
        feed: &mut Feed,
    ) -> io::Result<()> {
        let id = file.id();
        let Some(mut unit) = self.contents.measure(root, file.place(), false)? else {
            self.dropped(id, feed);
            return Ok(());
        };
        if !self.contents.describe(root, file.place(), None, &mut unit)? || unit.is_marker {
            feed.observe(Observation::Found(id, unit));
            return Ok(());
        }
        let known = feed.ledger().get(id).filter(|known| known.has_key(&unit.key));
        let was_stale = known.is_some_and(|known| known.may_be_stale(at_ms));
        let has_same_body = known.is_some_and(|known| unit.time_ms <= known.time_ms);
        let has_grown = known.is_some_and(|known| {
            unit.size_bytes > known.size_bytes && unit.time_ms < known.time_ms + SAME_FETCH_MS
        });
        let request = |outcome, cause| {
            Observation::Request(Access {
                cause,
                ..Access::new(&unit.key, outcome, unit.size_bytes, at_ms)
            })
        };
        if has_same_body {
            if was_stale && file.role == Role::Header {
                feed.observe(request(Outcome::Hit, Some(Cause::Revalidated)));
            }
            feed.observe(Observation::Found(id, unit));
        } else if is_moved || has_grown && !was_stale {
            feed.observe(Observation::Refreshed(id, unit));
        } else {
            let cause = known
                .map(|_| if file.is_in_folder() { Cause::FirstRequest } else { Cause::Expired });
            feed.observe(request(Outcome::Miss, cause));
            self.demand.stored(id, at_ms);
            if !file.is_in_folder() {
                self.sparing.stored(id, at_ms);
            }
            feed.observe(Observation::Stored(id, unit));
        }
        Ok(())
    }
}
