//! A zone that is being followed.

use std::{
    fs, io,
    time::{Duration, SystemTime},
};

use super::{
    check, downloads, file, levels, log::Logs, module::PurgeModule, settings, watcher::Watcher,
    zone_setup::ZoneSetup,
};
use crate::{
    adapter::{
        Ban, Feed, Finding, Id, Ledger, Mode, Observation, Profile, Proxy, Purged, Unlisted, disk,
    },
    policy::Choice,
    proxy::{
        nginx::{locations, zone},
        running,
    },
};

/// Clients that wait for a cache lock look for the file every 500 ms. If it has gone, each fetches it.
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(600);
/// Bounds the descriptors that a purge takes.
const KEYS_AT_ONCE: usize = 32;

pub struct OpenZone {
    setup: ZoneSetup,
    block_bytes: u64,
    watcher: Watcher,
    module: Option<PurgeModule>,
    has_logs: bool,
    /// When the file that defines the zone was changed, as of the last look.
    edited_at: Option<SystemTime>,
}

impl OpenZone {
    pub fn new(setup: ZoneSetup) -> anyhow::Result<Self> {
        let tree = setup.tree()?;
        if setup.mode == Mode::Steer {
            disk::check_removal(&setup.directory, levels::OWNER)?;
        }
        // If there are none, the check of the settings says why.
        let logs = setup.logs().unwrap_or_default();
        Ok(Self {
            block_bytes: rustix::fs::statvfs(&setup.directory)?.f_frsize,
            watcher: Watcher::new(tree, setup.zone.clone(), Logs::open(&logs)?)?,
            module: setup.zone.as_ref().and_then(PurgeModule::of),
            has_logs: !logs.is_empty(),
            edited_at: None,
            setup,
        })
    }

    /// If it cannot be read now, what was read before stands.
    fn read_conf_again(&mut self) {
        if let Ok(Some((conf, zone))) =
            zone::find(&self.setup.directory, self.setup.conf_file.as_deref())
        {
            self.module = PurgeModule::of(&zone);
            self.watcher.set_zone(Some(zone.clone()));
            self.setup.conf = Some(conf);
            self.setup.zone = Some(zone);
        }
    }

    /// With `open_file_cache`, nginx would go on serving a deleted file until it next looked for it.
    fn delete(&mut self, id: Id) -> io::Result<()> {
        let path = self.watcher.tree.path(id);
        if self.setup.zone.as_ref().is_none_or(|zone| zone.keeps_files_open) {
            let opened = file::open_to_write(&path)?;
            self.watcher.hits.expect_own_open(id);
            file::invalidate(&opened)?;
        }
        self.watcher.has_deleted = true;
        fs::remove_file(path)
    }

    /// Whatever the module does not remove is deleted.
    fn remove(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let answers = match &mut self.module {
            Some(module) => module.purge(ids, feed.ledger(), &mut self.watcher),
            None => vec![None; ids.len()],
        };
        let remove = |(&id, answer): (&Id, Option<Purged>)| {
            let Some(unit) = feed.ledger().get(id) else { return Purged::Absent };
            let removal = if answer == Some(Purged::Removed) { Ok(()) } else { self.delete(id) };
            match removal {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Purged::Absent,
                Err(_) => return Purged::Refused,
                Ok(()) => _ = self.watcher.evicted.insert(id, (unit.key().into(), unit.size_bytes)),
            }
            if answer.is_some_and(|answer| answer != Purged::Removed) {
                feed.observe(Observation::PurgeRefused);
            }
            Purged::Removed
        };
        ids.iter().zip(answers).map(remove).collect()
    }
}

impl Proxy for OpenZone {
    fn profile(&self) -> Profile {
        let min_uses = self.setup.zone.as_ref().map_or(1, |zone| zone.min_uses);
        Profile {
            kind: "nginx",
            place: self.setup.directory.display().to_string(),
            block_bytes: self.block_bytes,
            // `inactive` takes objects however little is held.
            evicts_only_when_full: false,
            shows_stores: true,
            obstacle: None,
            is_logged_apart: self.has_logs,
            name_of: Some(file::id_of),
            ratios_caveat: (!self.has_logs).then_some(
                "no access log has each of the zone's requests with the cache's status; run the adapter with --check",
            ),
            own_policy: Choice::lru_with_min_uses(min_uses).to_string(),
            own_policy_caveat: (min_uses > 1).then_some(
                "it takes the largest proxy_cache_min_uses to hold everywhere, and keys to end with the URI",
            ),
        }
    }

    fn settings(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        self.read_conf_again();
        let ZoneSetup { zone, mode, .. } = &self.setup;
        let mut findings =
            settings::check(&self.watcher.tree, zone.as_ref(), *mode, capacity_bytes);
        if let (Some(module), Mode::Steer) = (&mut self.module, mode) {
            findings.push(Finding::of("purge", module.probe()));
        }
        findings.push(self.watcher.tree.check_queue());
        findings.push(check::logs(&self.setup));
        findings
    }

    fn limit_bytes(&mut self, ledger: &Ledger) -> anyhow::Result<u64> {
        self.setup.limit_bytes(ledger)
    }

    fn poll(&mut self, feed: &mut Feed) -> anyhow::Result<bool> {
        // nginx starts to evict the moment that it is given a lower limit.
        let edited_at =
            self.setup.zone.as_ref().and_then(|zone| zone.file.metadata().ok()?.modified().ok());
        if std::mem::replace(&mut self.edited_at, edited_at) != edited_at {
            self.read_conf_again();
        }
        self.watcher.poll(feed)
    }

    fn wait(&mut self, pause: Duration, is_idle: bool) {
        self.watcher.tree.wait(pause, is_idle);
    }

    fn scan(&mut self, feed: &mut Feed, slice: Duration) -> anyhow::Result<bool> {
        Ok(self.watcher.scan(feed, slice))
    }

    fn read_assumed(&mut self, ids: &[Id], feed: &mut Feed) {
        self.watcher.look_at(ids, feed);
    }

    fn spares_for(&self, _: Id, age: Duration) -> Duration {
        let has_lock = self.setup.zone.as_ref().is_none_or(|zone| zone.has_lock);
        if has_lock { LOCK_POLL_INTERVAL.saturating_sub(age) } else { Duration::ZERO }
    }

    fn purge(&mut self, ids: &[Id], feed: &mut Feed) -> Vec<Purged> {
        let key = |&id: &Id| feed.ledger().key(id);
        let objects: Vec<_> = ids.chunk_by(|a, b| key(a) == key(b)).collect();
        objects.chunks(KEYS_AT_ONCE).flat_map(|some| self.remove(&some.concat(), feed)).collect()
    }

    fn ban_unlisted(&mut self, ban: &Ban, _: &mut Feed) -> Unlisted {
        self.read_conf_again();
        let Some((conf, zone)) = self.setup.conf.as_ref().zip(self.setup.zone.as_ref()) else {
            let reason = "no nginx configuration names this zone, so its keys and its downloads are unknown; give the adapter --nginx-conf";
            return Unlisted::OutOfReach(reason.into());
        };
        if self.setup.levels() != self.watcher.tree.layout.0 {
            return Unlisted::Pending("the zone's levels have changed".into());
        }
        let mut files = self.watcher.temporary_files();
        if zone.uses_temp_path {
            match downloads::in_temp_paths(conf, zone) {
                Ok(more) => files.extend(more),
                Err(error) => {
                    return Unlisted::OutOfReach(format!(
                        "a download that was under way may still be stored, since {error:#}; give the zone `use_temp_path=off`"
                    ));
                }
            }
        }
        match downloads::count_banned(&files, ban) {
            0 => locations::unmatched_keys(conf, zone, ban.selector, ban.has_matched)
                .map_or(Unlisted::Nothing, Unlisted::OutOfReach),
            count => Unlisted::Pending(format!("nginx is still fetching {count} of the replies")),
        }
    }

    fn is_listening(&mut self) -> Option<bool> {
        let (conf, zone) = self.setup.conf.as_ref().zip(self.setup.zone.as_ref())?;
        locations::of(conf, zone).find_map(|location| running::is_listened_on(location.address()?))
    }

    fn total_bytes(&mut self, _: &mut Feed) -> io::Result<Option<u64>> {
        Ok(None)
    }
}
