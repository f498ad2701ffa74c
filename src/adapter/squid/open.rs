//! A Squid that is being followed.

use std::{io, time::Duration};

use anyhow::bail;

use super::{
    Squid, ban, cache_dir, check, directory::Directory, follower::Follower, memory::MemoryOnly,
    purge, rock_scanner::anchor_of,
};
use crate::{
    adapter::{
        Ban, Feed, Finding, Id, Ledger, Mode, Observation, Profile, Proxy, Purged, Unit, Unlisted,
        ledger::State,
    },
    proxy::{running, squid::Conf},
};

/// A manager that refuses is asked this rarely, since Squid logs each refusal.
const REFUSED_PAUSE: Duration = Duration::from_secs(600);

pub struct OpenSquid {
    squid: Squid,
    follower: Follower,
}

impl OpenSquid {
    pub fn new(mut squid: Squid) -> anyhow::Result<Self> {
        if squid.options.mode == Mode::Steer || squid.conf.is_none() {
            // A Squid that is still starting is asked again at the first audit.
            let _ = squid.report();
        }
        let directories = match (squid.obstacle(), squid.options.mode) {
            (Some((_, problem)), Mode::Steer) => {
                bail!("cannot steer this Squid: {problem}, or pass --observe")
            }
            (Some((_, problem)), Mode::Observe) => {
                tracing::info!(
                    "only requests are followed, not what is stored. To steer: {problem}"
                );
                Vec::new()
            }
            (None, Mode::Observe) if squid.is_rock() => {
                squid.cache_dirs().unwrap_or_else(|error| {
                    tracing::warn!("only requests are followed, not what is stored: {error:#}");
                    Vec::new()
                })
            }
            (None, _) => squid.cache_dirs()?,
        };
        let trusts_expiry = !squid.conf.as_ref().is_some_and(Conf::overrides_expiry);
        let (access_log, store_log) = (&squid.options.access_log, squid.store_log());
        let mut follower = Follower::open(access_log, &store_log, directories, trusts_expiry)?;
        if let Some(conf) = &squid.conf {
            follower.max_object_bytes = conf.largest_object_bytes();
        }
        follower.shares_memory = squid.worker.is_some();
        if let (Some(conf), Mode::Steer) = (&squid.conf, squid.options.mode) {
            follower.memory_only = MemoryOnly::new(conf.memory_bytes());
        }
        Ok(Self { squid, follower })
    }

    /// Drops entries from a rock store. Squid's answer says nothing, so the table is read afterwards.
    fn invalidate(&mut self, ids: &[Id], ledger: &Ledger) -> Vec<Purged> {
        let Follower { directories, rock_scanner, .. } = &mut self.follower;
        let request = |&id: &Id| {
            let unit = ledger.get(id)?;
            let variant = if unit.life.is_marker() { None } else { ledger.handle(id) };
            purge::invalidation(&unit.key(), variant, self.squid.allows_blanks())
        };
        let requests: Vec<_> = ids.iter().map(request).collect();
        let before: Vec<_> = ids
            .iter()
            .map(|&id| anchor_of(directories, id).map(|anchor| anchor.store_key))
            .collect();
        let results = self.squid.purges.purge(&requests, purge::invalidated);
        let settle = |((&id, before), result): ((&Id, Option<u128>), Purged)| match anchor_of(
            directories,
            id,
        ) {
            _ if before.is_none() => Purged::Absent,
            _ if result != Purged::Removed => result,
            Some(anchor) if anchor.is_marked => {
                rock_scanner.note_marked(id);
                result
            }
            Some(anchor) if Some(anchor.store_key) == before => Purged::Unnameable,
            _ => result,
        };
        ids.iter().zip(before).zip(results).map(settle).collect()
    }

    fn free_marked(&mut self) {
        let units = self.follower.rock_scanner.take_freeable(&self.follower.directories);
        let request = |unit: &Unit| {
            let variant = if unit.is_marker { None } else { unit.handle.as_deref() };
            purge::invalidation(&unit.key, variant, self.squid.allows_blanks())
        };
        let requests: Vec<_> = units.iter().map(request).collect();
        if self.squid.options.mode == Mode::Steer {
            self.squid.purges.purge(&requests, purge::invalidated);
        }
    }
}

impl Proxy for OpenSquid {
    fn profile(&self) -> Profile {
        let directory = self.follower.directories.first();
        let (own_policy, own_policy_caveat) = match &self.squid.conf {
            _ if self.squid.is_rock() => {
                ("fifo".into(), Some("a rock store also loses entries whose hashes collide"))
            }
            Some(conf) => (conf.replacement_policy().choice().to_string(), None),
            None => (
                "lru".into(),
                Some("Squid's configuration cannot be read, so its default policy is assumed"),
            ),
        };
        Profile {
            own_policy,
            own_policy_caveat,
            is_logged_apart: false,
            ratios_caveat: None,
            name_of: (directory.is_some() && !self.squid.is_rock())
                .then_some(cache_dir::name_of_url),
            kind: "squid",
            place: self.squid.purges.address().into(),
            block_bytes: directory.map_or(1, Directory::block_bytes),
            evicts_only_when_full: true,
            shows_stores: directory.is_some(),
            obstacle: self.squid.obstacle().map(|(_, problem)| problem),
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        self.squid.read_conf_again();
        let mut findings = check::settings(&self.squid, capacity_bytes);
        findings.push(Finding::of("log permissions", self.squid.guard_log()));
        findings
    }

    fn limit_bytes(&mut self, _: &Ledger) -> anyhow::Result<u64> {
        Ok(self.squid.limit_bytes()?.saturating_sub(self.follower.rock_scanner.marked_bytes))
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        let has_more = self.follower.poll(feed)?;
        self.free_marked();
        Ok(has_more)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        if is_idle { self.follower.stores.wait(pause) } else { std::thread::sleep(pause) }
    }

    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        Ok(self.follower.scan(feed, slice))
    }

    fn read_assumed(&mut self, ids: &[Id], feed: &mut Feed) {
        self.follower.read_units(ids, feed);
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        if self.squid.is_rock() {
            let results = self.invalidate(ids, feed.ledger());
            self.free_marked();
            return results;
        }
        // Squid would deny having an entry that it has not read back yet.
        if self.follower.is_rebuilding() {
            return vec![Purged::Unreachable; ids.len()];
        }
        let allows_blanks = self.squid.allows_blanks();
        let results = purge::run(&mut self.squid.purges, ids, feed.ledger(), allows_blanks);
        let is_rebuilding = results.contains(&Purged::Absent) && self.follower.is_rebuilding();
        // An answer may be about a marker alone, or about some other key, so only a logged release counts.
        let is_unsure = |(&id, &result): (&Id, &Purged)| {
            let varies = || feed.ledger().get(id).is_some_and(|unit| unit.varies);
            result == Purged::Absent || (result == Purged::Removed && varies())
        };
        let unsure: Vec<bool> = ids.iter().zip(&results).map(is_unsure).collect();
        if unsure.contains(&true) && self.follower.read_stores(feed, u64::MAX).is_err() {
            feed.observe(Observation::Gap);
        }
        let settle = |((&id, result), is_unsure): ((&Id, Purged), bool)| match feed
            .ledger()
            .get(id)
            .filter(|unit| unit.state != State::Live)
        {
            _ if !is_unsure => result,
            Some(_) if is_rebuilding => Purged::Unreachable,
            Some(unit) if self.follower.is_on_disk(id, &unit.key()) => Purged::Unnameable,
            Some(_) => result,
            None => Purged::Removed,
        };
        ids.iter().zip(results).zip(unsure).map(settle).collect()
    }

    fn ban_unlisted(&mut self, ban: &Ban, feed: &mut Feed) -> Unlisted {
        self.squid.read_conf_again();
        let left = ban::run(&mut self.squid, &mut self.follower, ban, feed);
        left.unwrap_or_else(|error| Unlisted::Pending(error.to_string()))
    }

    fn is_listening(&mut self) -> Option<bool> {
        running::is_listened_on(self.squid.purges.address())
    }

    fn total_bytes(&mut self, feed: &mut Feed) -> io::Result<Option<u64>> {
        if self.follower.has_restarted() {
            feed.observe(Observation::Gap);
            self.squid.read_conf_again();
        }
        let was_refused =
            self.squid.manager_refused_at.is_some_and(|at| at.elapsed() < REFUSED_PAUSE);
        if self.squid.is_rock() {
            return Ok(Some(
                feed.ledger().bytes().saturating_add(self.follower.rock_scanner.marked_bytes),
            ));
        }
        // The manager speaks for all workers at once.
        if self.squid.options.mode == Mode::Observe || was_refused || self.squid.worker.is_some() {
            return Ok(None);
        }
        Ok(self.squid.report()?.ok())
    }
}
