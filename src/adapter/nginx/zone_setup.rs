//! One zone, before it is followed.

use std::path::PathBuf;

use anyhow::{Context, bail};

use super::{
    levels::{self, Levels},
    log_files::{self, LogFile},
    settings,
};
use crate::{
    adapter::{
        Ledger, Mode,
        disk::{self, Tree},
        tail::Tail,
    },
    proxy::{
        files,
        nginx::{Conf, Zone},
    },
};

/// One zone, as the flags and the configuration describe it.
pub(super) struct ZoneSetup {
    /// The suffix of its cache's name, if it may be one of several zones.
    pub(super) name: Option<String>,
    pub(super) mode: Mode,
    pub(super) directory: PathBuf,
    pub(super) access_log: Option<PathBuf>,
    pub(super) levels: Option<Vec<u8>>,
    pub(super) conf_file: Option<PathBuf>,
    /// The configuration that has the zone, if one has.
    pub(super) conf: Option<Conf>,
    pub(super) zone: Option<Zone>,
}

/// The space that `min_free` leaves a zone that holds `held_bytes`.
fn room_bytes(zone: &Zone, held_bytes: u64) -> Option<u64> {
    disk::room_bytes(&zone.directory, held_bytes, zone.min_free_bytes?).ok()
}

/// Whether a zone has used half of any of its limits.
pub(super) fn is_half_full(zone: &Zone, ledger: &Ledger) -> bool {
    let max_keys = (zone.keys_bytes >> 10).saturating_mul(Zone::KEYS_PER_MIB) >> 10;
    let is_half_of = |limit_bytes: u64| ledger.bytes() >= limit_bytes / 2;
    ledger.units() as u64 >= max_keys / 2
        || zone.max_size_bytes.is_some_and(is_half_of)
        || room_bytes(zone, ledger.bytes()).is_some_and(is_half_of)
}

impl ZoneSetup {
    pub(super) fn tree(&self) -> anyhow::Result<Tree<Levels>> {
        if let (Some(file), None) = (&self.conf_file, &self.zone) {
            bail!("{} has no zone in {}", file.display(), self.directory.display());
        }
        let mut tree = Tree::new(&self.directory, Levels(self.levels()))?;
        tree.learn_levels();
        Ok(tree)
    }

    /// Those of the configuration, unless the files show that nginx has not loaded it yet.
    pub(super) fn levels(&self) -> Option<Vec<u8>> {
        let Some(configured) = self.zone.as_ref().map(|zone| &zone.levels) else {
            return self.levels.clone();
        };
        let on_disk = || {
            (!levels::has_files_at(&self.directory, configured))
                .then(|| levels::levels_in(&self.directory, 0))?
        };
        self.levels.clone().or_else(on_disk).or_else(|| Some(configured.clone()))
    }

    /// The logs that have each of the zone's requests once, or why there are none.
    pub(super) fn logs(&self) -> anyhow::Result<Vec<LogFile>> {
        let known = self.conf.as_ref().zip(self.zone.as_ref());
        let found = known.map(|(conf, zone)| {
            log_files::find_readable(conf, zone).or_else(|_| log_files::find(conf, zone, |_| true))
        });
        let logs = match (found, &self.access_log) {
            (Some(Ok(logs)), Some(path))
                if logs.iter().any(|log| files::is_same(&log.path, path)) =>
            {
                logs
            }
            (_, Some(path)) => vec![LogFile::in_own_format(path)],
            (Some(found), None) => found?,
            (None, None) => bail!(
                "no nginx configuration names this directory, so its log is unknown; pass --nginx-conf"
            ),
        };
        for log in &logs {
            Tail::open(&log.path)?;
        }
        Ok(logs)
    }

    pub(super) fn outline(&self) -> String {
        let min_uses = self.zone.as_ref().map(|zone| zone.min_uses);
        format!("{:?}", (&self.name, &self.directory, self.levels(), min_uses, self.logs().ok()))
    }

    pub(super) fn limit_bytes(&self, ledger: &Ledger) -> anyhow::Result<u64> {
        let problem = "no nginx configuration names this directory; pass --nginx-conf, or a size";
        let (zone, held_bytes) = (self.zone.as_ref().context(problem)?, ledger.bytes());
        let limits = room_bytes(zone, held_bytes).into_iter().chain(zone.capacity_bytes());
        let limit_bytes =
            limits.min().context("the zone has neither max_size nor min_free; pass a size")?;
        let mean_bytes = held_bytes.checked_div(ledger.units() as u64);
        let by_inodes =
            settings::spare_inodes(&self.directory).zip(mean_bytes).map(|(spare, mean_bytes)| {
                held_bytes.saturating_add_signed(spare.saturating_mul(mean_bytes as i64))
            });
        Ok(by_inodes.map_or(limit_bytes, |bytes| bytes.min(limit_bytes)))
    }
}
