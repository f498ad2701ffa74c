//! An nginx, as the flags and its configuration describe it.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::zone_setup::ZoneSetup;
use crate::{
    adapter::Mode,
    proxy::nginx::{Conf, Zone, zone},
};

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
    pub(super) zones: Vec<ZoneSetup>,
    pub(super) has_purge_module: bool,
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
