//! nginx: demand and residency from watching the cache directory, eviction by its purge module or by
//! deleting files.
//!
//! None of that needs any knowledge of nginx's keys. A path is made from a file's own name alone, so no
//! URL can lead outside the directory.

mod check;
mod conf;
mod file;
mod hits;
mod log;
mod module;
mod open;
mod open_files;
mod printed;
mod settings;
mod tree;
mod unstored;
mod watcher;
mod zone;

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::{Finding, Ledger, Mode, Part, Setup};
use conf::Conf;
use open::OpenZone;
use tree::Tree;
use zone::Zone;

pub const DEFAULT_CACHE_DIR: &str = "/var/cache/nginx/evictd";
const DEFAULT_ACCESS_LOG: &str = "/var/log/nginx/evictd.log";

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
            let zone = zone::find(&directory, conf.as_deref())?.map(|(_, zone)| zone);
            let name = may_be_several.then(|| part_name(&directory, zone.as_ref()));
            if zones.iter().any(|other| other.name == name)
                && let Some(name) = &name
            {
                bail!("two zones would both be called {name}; give each an adapter of its own");
            }
            // The printed zone's own log needs no flag.
            let has_own_log =
                directory == *DEFAULT_CACHE_DIR && Path::new(DEFAULT_ACCESS_LOG).exists();
            let access_log = access_log.clone().or(has_own_log.then(|| DEFAULT_ACCESS_LOG.into()));
            let (levels, conf_file) = (levels.clone(), conf.clone());
            zones.push(ZoneSetup { name, mode, directory, access_log, levels, conf_file, zone });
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
        let levels = self.levels.clone().or(self.zone.as_ref().map(|zone| zone.levels.clone()));
        Tree::new(&self.directory, levels)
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
