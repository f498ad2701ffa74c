//! nginx: demand and residency from watching the cache directory, eviction by its purge module or by
//! deleting files.
//!
//! None of that needs any knowledge of nginx's keys. A path is made from a file's own name alone, so no
//! URL can lead outside the directory.

mod check;
mod downloads;
mod file;
mod hits;
mod log;
mod log_files;
mod module;
mod open;
mod printed;
mod settings;
mod tree;
mod unstored;
mod watcher;

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::{Finding, Ledger, Mode, Part, Setup, tail::Tail};
use crate::proxy::{
    files,
    nginx::{Conf, Zone, zone},
};
use log_files::LogFile;
use open::OpenZone;
use tree::Tree;

pub const DEFAULT_CACHE_DIR: &str = "/var/cache/nginx/evictd";

pub struct Options {
    pub mode: Mode,
    /// `None` stands for all of nginx's zones.
    pub cache_dirs: Option<Vec<PathBuf>>,
    pub access_log: Option<PathBuf>,
    pub levels: Option<Vec<u8>>,
    pub conf: Option<PathBuf>,
    /// Whether nginx has the purge module, whatever its configuration shows.
    pub has_purge_module: bool,
}

pub struct Nginx {
    zones: Vec<ZoneSetup>,
    has_purge_module: bool,
}

/// One zone, as the flags and the configuration describe it.
struct ZoneSetup {
    /// The suffix of its cache's name, if it may be one of several zones.
    name: Option<String>,
    mode: Mode,
    directory: PathBuf,
    access_log: Option<PathBuf>,
    levels: Option<Vec<u8>>,
    conf_file: Option<PathBuf>,
    /// The configuration that has the zone, if one has.
    conf: Option<Conf>,
    zone: Option<Zone>,
}

/// The space that `min_free` leaves a zone that holds `held_bytes`.
fn room_bytes(zone: &Zone, held_bytes: u64) -> Option<u64> {
    let (min_free_bytes, disk) = (zone.min_free_bytes?, rustix::fs::statvfs(&zone.directory).ok()?);
    let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
    Some(held_bytes.saturating_add(free_bytes).saturating_sub(min_free_bytes))
}

fn all_directories(conf_file: Option<&Path>) -> anyhow::Result<Vec<PathBuf>> {
    let mut zones = Conf::candidates(conf_file, None)?.into_iter().map(|conf| zone::all(&conf));
    let zones = zones.find(|zones| !zones.is_empty());
    let zones =
        zones.context("no nginx configuration with a cache zone is found; pass --nginx-conf")?;
    Ok(zones.into_iter().map(|zone| zone.directory).collect())
}

impl Nginx {
    pub fn new(options: Options) -> anyhow::Result<Self> {
        let Options { mode, cache_dirs, access_log, levels, conf, has_purge_module } = options;
        let may_be_several = cache_dirs.as_ref().is_none_or(|directories| directories.len() > 1);
        ensure!(
            !may_be_several || (access_log.is_none() && levels.is_none()),
            "--access-log and --levels describe one zone, so give it an adapter of its own"
        );
        let mut zones: Vec<ZoneSetup> = Vec::new();
        for directory in cache_dirs.map_or_else(|| all_directories(conf.as_deref()), Ok)? {
            let (own_conf, zone) = zone::find(&directory, conf.as_deref())?.unzip();
            let name = may_be_several.then(|| part_name(&directory, zone.as_ref()));
            if zones.iter().any(|other| other.name == name)
                && let Some(name) = &name
            {
                bail!("two zones would both be called {name}; give each an adapter of its own");
            }
            zones.push(ZoneSetup {
                name,
                mode,
                directory,
                access_log: access_log.clone(),
                levels: levels.clone(),
                conf_file: conf.clone(),
                conf: own_conf,
                zone,
            });
        }
        Ok(Self { zones, has_purge_module })
    }
}

/// The zone's own name, or failing that its directory's, in the letters that a cache's name may have.
fn part_name(directory: &Path, zone: Option<&Zone>) -> String {
    let of_directory = || directory.file_name().unwrap_or_default().to_string_lossy().into();
    let name = zone.map_or_else(of_directory, |zone| zone.name.clone());
    name.replace(|letter: char| !letter.is_ascii_alphanumeric() && !"._-".contains(letter), "_")
}

impl ZoneSetup {
    fn tree(&self) -> anyhow::Result<Tree> {
        if let (Some(file), None) = (&self.conf_file, &self.zone) {
            bail!("{} has no zone in {}", file.display(), self.directory.display());
        }
        Tree::new(&self.directory, self.levels())
    }

    /// Those of the configuration, unless the files show that nginx has not loaded it yet.
    fn levels(&self) -> Option<Vec<u8>> {
        let Some(configured) = self.zone.as_ref().map(|zone| &zone.levels) else {
            return self.levels.clone();
        };
        let on_disk = || {
            (!tree::has_files_at(&self.directory, configured))
                .then(|| tree::levels_in(&self.directory, 0))?
        };
        self.levels.clone().or_else(on_disk).or_else(|| Some(configured.clone()))
    }

    /// The logs that have each of the zone's requests once, or why there are none.
    fn logs(&self) -> anyhow::Result<Vec<LogFile>> {
        let known = self.conf.as_ref().zip(self.zone.as_ref());
        let found = known.map(|(conf, zone)| log_files::find(conf, zone, |_| true));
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

    fn outline(&self) -> String {
        let min_uses = self.zone.as_ref().map(|zone| zone.min_uses);
        format!("{:?}", (&self.name, &self.directory, self.levels(), min_uses, self.logs().ok()))
    }

    fn limit_bytes(&self, ledger: &Ledger) -> anyhow::Result<u64> {
        let problem = "no nginx configuration names this directory; pass --nginx-conf, or a size";
        let (zone, held_bytes) = (self.zone.as_ref().context(problem)?, ledger.bytes());
        let limits = room_bytes(zone, held_bytes).into_iter().chain(zone.max_size_bytes);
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

impl Setup for Nginx {
    fn config(&mut self, capacity_bytes: u64) -> String {
        printed::lines(self, capacity_bytes)
    }

    fn check(&mut self, capacity_bytes: Option<u64>) -> Vec<Finding> {
        let findings = |setup: &ZoneSetup| {
            let findings = check::run(setup, capacity_bytes).into_iter();
            findings.map(|finding| finding.for_part(setup.name.as_deref())).collect::<Vec<_>>()
        };
        self.zones.iter().flat_map(findings).collect()
    }

    fn check_limit(&mut self) -> anyhow::Result<()> {
        self.zones.iter().try_for_each(|setup| {
            let limit = setup.limit_bytes(&Ledger::default());
            limit.map(drop).with_context(|| setup.directory.display().to_string())
        })
    }

    fn has_configuration(&self) -> bool {
        self.zones.iter().any(|setup| setup.conf.is_some())
    }

    fn outline(&mut self) -> String {
        self.zones.iter().map(ZoneSetup::outline).collect()
    }

    /// Each zone gets the whole of a capacity that is given.
    fn open(self: Box<Self>, capacity_bytes: Option<u64>) -> anyhow::Result<Vec<Part>> {
        let open = |setup: ZoneSetup| {
            Ok(Part {
                name: setup.name.clone(),
                has_own_audience: true,
                capacity_bytes,
                proxy: Box::new(OpenZone::new(setup)?),
            })
        };
        self.zones.into_iter().map(open).collect()
    }
}
