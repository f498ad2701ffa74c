//! A store that is being followed.

use std::{
    io,
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};

use super::{
    Store,
    follower::{DELAY_MS, Follower},
    overshoot::Overshoot,
    removal::Removal,
    root::split,
};
use crate::{
    adapter::{
        Ban, Feed, Finding, Id, Ledger, Observation, Profile, Proxy, Purged, Unlisted, disk,
        ledger::State,
    },
    base::{Throttle, now_ms, unix_ms},
};

const EMPTY_FOLDER_STAYS: Duration = Duration::from_secs(2);
const MAX_PAUSE_WHILE_BEHIND: Duration = Duration::from_millis(100);
/// No event tells of what other hosts store, so a directory that they share is listed this often.
const LIST_REMOTE_EVERY: Duration = Duration::from_secs(60);
/// A new file that is open, and has not been written for this long, is no download.
const MAX_STALL_MS: u64 = 60_000;

pub struct OpenStore {
    store: Store,
    follower: Follower,
    /// The folders that files were deleted from, and when that was last.
    thinned: HashMap<Vec<u8>, Instant>,
    overshoot: Overshoot,
    /// When a listing was last asked for, if the directory is remote.
    remote_listed_at: Option<Instant>,
    errors: Throttle,
}

impl OpenStore {
    pub fn new(store: Store) -> anyhow::Result<Self> {
        Ok(Self {
            follower: store.follower()?,
            thinned: HashMap::default(),
            overshoot: Overshoot::default(),
            remote_listed_at: store.root()?.is_remote().then(Instant::now),
            errors: Throttle::default(),
            store,
        })
    }

    fn remove(&mut self, ids: &[Id], feed: &Feed) -> anyhow::Result<Vec<Purged>> {
        let removal = Removal::new(
            self.store.claimed_root()?,
            &*self.store.units,
            self.store.options.spare.longest(),
        );
        removal.recover()?;
        let growing: HashSet<Id> = self.follower.growing.values().map(|file| file.id).collect();
        let mut remove = |id: Id| {
            let Some(place) = self.follower.contents.place_of(feed.ledger(), id) else {
                return Purged::Absent;
            };
            let place = &place[..];
            let known_ms = feed.ledger().get(id).map_or(0, |unit| unit.time_ms);
            let removed = if growing.contains(&id) {
                Ok(Purged::Refused)
            } else {
                removal.remove(place, known_ms)
            };
            let purged = removed.unwrap_or_else(|error| {
                let path = disk::absolute(self.store.directory(), place);
                self.errors.pass(|times| {
                    tracing::warn!(times, "cannot delete {}: {error}", path.display())
                });
                Purged::Refused
            });
            if purged.has_gone() {
                self.follower.contents.forget(id);
                self.thinned.insert(split(place).0.into(), Instant::now());
            }
            purged
        };
        Ok(ids.iter().map(|&id| remove(id)).collect())
    }

    /// A program makes a folder and then its file, so a folder is not taken the moment that it is empty.
    fn remove_emptied_folders(&mut self) {
        let due: Vec<_> =
            self.thinned.extract_if(|_, at| at.elapsed() >= EMPTY_FOLDER_STAYS).collect();
        if !due.is_empty()
            && let Ok(root) = self.store.claimed_root()
        {
            let removal = Removal::new(root, &*self.store.units, EMPTY_FOLDER_STAYS);
            for (folder, _) in due {
                removal.remove_if_empty(&folder);
            }
        }
    }
}

impl Proxy for OpenStore {
    fn profile(&self) -> Profile {
        Profile {
            kind: self.store.units.kind(),
            place: self.store.directory().display().to_string(),
            block_bytes: self.follower.contents.block_bytes,
            evicts_only_when_full: false,
            shows_stores: true,
            obstacle: None,
            own_policy: self.store.units.usual_policy().to_string(),
            own_policy_caveat: None,
            is_logged_apart: false,
            name_of: Some(self.store.units.name_of_key()),
            ratios_caveat: self.store.units.ratios_caveat(),
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        self.store.cleaner_limit_bytes = self.store.units.limit_bytes(self.store.directory());
        self.store.findings(&self.follower, capacity_bytes)
    }

    fn limit_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64> {
        self.store.limit_bytes(ledger.bytes() + self.follower.tree.directory_bytes())
    }

    fn reserved_bytes(&mut self, ledger: &Ledger) -> u64 {
        self.follower.tree.directory_bytes() + self.overshoot.review(ledger.bytes_in(State::Stuck))
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        if self.remote_listed_at.is_some_and(|at| at.elapsed() >= LIST_REMOTE_EVERY) {
            self.remote_listed_at = Some(Instant::now());
            feed.observe(Observation::Gap);
        }
        self.remove_emptied_folders();
        let before_bytes = feed.ledger().bytes();
        let has_more = self.follower.poll(feed)?;
        let arrived_bytes = feed.ledger().bytes().saturating_sub(before_bytes);
        self.overshoot.count_turn(arrived_bytes, feed.ledger().bytes_in(State::Evicted));
        Ok(has_more)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        let (longest, wakes_on_events) = match (self.follower.is_behind(), is_idle) {
            (false, _) => (pause, is_idle),
            // The events that have been read are about to be due.
            (true, true) => (Duration::from_millis(DELAY_MS), false),
            (true, false) => (MAX_PAUSE_WHILE_BEHIND, false),
        };
        self.follower.tree.wait(pause.min(longest), wakes_on_events);
    }

    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        self.follower.scan(feed, slice)
    }

    fn read_assumed(&mut self, ids: &[Id], feed: &mut Feed) {
        self.follower.read_assumed(ids, feed);
    }

    fn spares_for(&self, id: Id, age: Duration) -> Duration {
        self.follower.sparing.time_left(id, age, now_ms())
    }

    /// A removal opens each of its files once, which is no hit.
    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let victims = ids.iter().copied().collect();
        let mut purge = || {
            self.follower.read(feed)?;
            self.follower.take_opens(&victims, false, feed);
            let results = self.remove(ids, feed)?;
            self.follower.read(feed)?;
            self.follower.take_opens(&victims, true, feed);
            anyhow::Ok(results)
        };
        purge().unwrap_or_else(|error| {
            self.errors.pass(|times| tracing::warn!(times, "{error:#}"));
            vec![Purged::Refused; ids.len()]
        })
    }

    /// A download may be given any name once it is complete, so each that began earlier is waited for.
    fn ban_unlisted(&mut self, ban: &Ban, _: &mut Feed) -> Unlisted {
        if self.follower.is_behind_on(ban.since_ms) {
            return Unlisted::Pending("some new files are still to be counted".into());
        }
        let is_alive = |path: &[u8]| {
            let written = disk::absolute(self.store.directory(), path)
                .symlink_metadata()
                .and_then(|facts| facts.modified());
            written.is_ok_and(|at| now_ms().saturating_sub(unix_ms(at)) < MAX_STALL_MS)
        };
        let growing = self.follower.growing.iter();
        match growing.filter(|(path, file)| file.since_ms <= ban.since_ms && is_alive(path)).count()
        {
            0 => Unlisted::Nothing,
            count => Unlisted::Pending(format!(
                "{count} files from before the order are still being written"
            )),
        }
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
