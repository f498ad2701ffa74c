//! A Squid that is being followed.

use std::{io, time::Duration};

use anyhow::bail;

use super::{
    Squid, check, conf::Conf, directory::Directory, follower::Follower, purge,
    rock_scanner::anchor_of,
};
use crate::adapter::{
    Feed, Finding, Id, Ledger, Mode, Observation, Profile, Proxy, Purged, Unit, ledger::State,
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
        follower.shares_memory = squid.worker.is_some();
        Ok(Self { squid, follower })
    }

    /// Drops entries from a rock store. Squid's answer says nothing, so the table is read afterwards.
    fn invalidate(&mut self, ids: &[Id], ledger: &Ledger) -> Vec<Purged> {
        let Follower { directories, rock_scanner, .. } = &mut self.follower;
        let request = |&id: &Id| {
            let unit = ledger.get(id)?;
            let variant = if unit.life.is_marker() { None } else { ledger.handle(id) };
            purge::invalidation(&unit.key, variant, self.squid.allows_blanks())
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

    fn send_purges(&mut self, ids: &[Id], ledger: &Ledger) -> Vec<Purged> {
        let (allows_blanks, connection) = (self.squid.allows_blanks(), &mut self.squid.purges);
        let results = purge::run(connection, ids, ledger, allows_blanks);
        if results.contains(&Purged::Refused) && !results.contains(&Purged::Removed) {
            // The lines of evictd 0.1 trust 127.0.0.1, and later ones only the adapter's own address.
            *connection = connection.by_other_source();
            return purge::run(connection, ids, ledger, allows_blanks);
        }
        results
    }
}

impl Proxy for OpenSquid {
    fn profile(&self) -> Profile {
        let directory = self.follower.directories.first();
        let (own_policy, own_policy_caveat) = match &self.squid.conf {
            _ if self.squid.is_rock() => {
                ("fifo", Some("a rock store also loses entries whose hashes collide"))
            }
            Some(conf) => (conf.replacement_policy(), None),
            None => (
                "lru",
                Some("Squid's configuration cannot be read, so its default policy is assumed"),
            ),
        };
        Profile {
            own_policy: own_policy.into(),
            own_policy_caveat,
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
        check::settings(&self.squid, capacity_bytes)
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

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        if self.squid.is_rock() {
            let results = self.invalidate(ids, feed.ledger());
            self.free_marked();
            return results;
        }
        let results = self.send_purges(ids, feed.ledger());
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
            Some(unit) if self.follower.is_on_disk(id, &unit.key) => Purged::Unnameable,
            Some(_) => result,
            None => Purged::Removed,
        };
        ids.iter().zip(results).zip(unsure).map(settle).collect()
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
