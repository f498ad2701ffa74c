//! An installed nginx.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};

use super::{
    Change, Installed,
    daemon::{Daemon, output_of, wait_until},
    files,
    nginx_build::Build,
    nginx_logs,
};
use crate::{
    adapter::{
        Mode, Setup,
        nginx::{self as adapter, printed, settings},
    },
    proxy::{
        Patch, Place,
        nginx::{self, Conf, Zone, locations, syntax, zone},
        running::Process,
    },
};

const RELOADS_WITHIN: Duration = Duration::from_secs(12);
const PURGE_MODULE: &str = "ngx_http_cache_purge_module.so";

pub struct Nginx(pub PathBuf);

impl Nginx {
    /// The configuration, and the zones that its locations use.
    fn read(&self) -> anyhow::Result<(Conf, Vec<Zone>)> {
        let file = self.0.display();
        let conf = Conf::in_file(&self.0).with_context(|| format!("cannot read {file}"))?;
        let mut zones = zone::all(&conf);
        zones.retain(|zone| locations::of(&conf, zone).next().is_some());
        ensure!(
            !zones.is_empty(),
            "{file} caches nothing: it needs a proxy_cache_path, and a location with proxy_cache"
        );
        Ok((conf, zones))
    }

    /// One zone keeps the cache's plain name.
    fn adapter_of(
        &self,
        zones: &[Zone],
        mode: Mode,
        has_purge_module: bool,
    ) -> anyhow::Result<adapter::Nginx> {
        adapter::Nginx::new(adapter::Options {
            mode,
            cache_dirs: Some(zones.iter().map(|zone| zone.directory.clone()).collect()),
            access_log: None,
            levels: None,
            conf: Some(self.0.clone()),
            has_purge_module,
        })
    }

    /// Returns whether nginx has the module, once `patch` is made.
    fn load_purge_module(
        &self,
        conf: &Conf,
        build: &Build,
        patch: &mut Patch,
    ) -> anyhow::Result<bool> {
        if conf.has_purge_module() || build.has_purge_module() {
            return Ok(true);
        }
        let module = build.path("--modules-path=").map(|directory| directory.join(PURGE_MODULE));
        let Some(module) = module.filter(|module| module.is_file()) else { return Ok(false) };
        let line = syntax::line(&["load_module".into(), module.to_string_lossy().into()]);
        patch.replace(&Place::top_of(&self.0), line + "\n")?;
        Ok(true)
    }

    /// The server that takes purges. It goes last, since nginx wants some settings before any `map`.
    fn add_purging(
        &self,
        conf: &Conf,
        zones: &[Zone],
        patch: &mut Patch,
        change: &mut Change,
    ) -> anyhow::Result<()> {
        let mut printed_lines = conf.directives.iter().filter(|directive| directive.is_printed);
        let has_log = printed_lines.clone().any(|directive| directive.words[0] == "log_format");
        let text = printed::lines(&self.adapter_of(zones, Mode::Steer, true)?, 0, has_log);
        let file = match printed_lines.next() {
            Some(earlier) => earlier.place.file.clone(),
            None => {
                let file = self.0.with_file_name("evictd.conf");
                let line = syntax::line(&["include".into(), file.to_string_lossy().into()]);
                nginx::append_to_http(conf, [line.as_str()].into_iter(), patch)?;
                file
            }
        };
        change.rewrites.push(files::printed(file, &text)?);
        Ok(())
    }
}

/// Raises the limits at which nginx would evict before evictd does.
fn make_room(
    conf: &Conf,
    zone: &Zone,
    has_module: bool,
    given_bytes: Option<u64>,
    patch: &mut Patch,
) -> anyhow::Result<()> {
    let name = &zone.name;
    let has_limit = zone.max_size_bytes.or(zone.min_free_bytes).is_some();
    ensure!(
        has_limit || given_bytes.is_some(),
        "the zone {name} has no max_size; say how much it may hold with --capacity"
    );
    let capacity_bytes = given_bytes.or(zone.capacity_bytes());
    let mut options = Vec::new();
    let mut comment = String::new();
    let mut counted_bytes = capacity_bytes.unwrap_or(0);
    if !has_module && !zone.is_backstop {
        let capacity_bytes = capacity_bytes.with_context(|| {
            format!("without the purge module, the zone {name} needs a --capacity")
        })?;
        counted_bytes = capacity_bytes.saturating_mul(Zone::BACKSTOP_FACTOR);
        options.push(format!("max_size={}k", counted_bytes.div_ceil(1024)));
        if zone.min_free_bytes.is_none() {
            options.push(format!("min_free={}m", settings::min_free_mib(&zone.directory)));
        }
        comment = format!("{}\n", Zone::BACKSTOP_MARK);
    } else if !has_limit {
        options.push(format!("max_size={}k", counted_bytes.div_ceil(1024)));
    }
    if zone.inactive_s < settings::MIN_INACTIVE_S {
        options.push("inactive=30d".into());
    }
    let keys_mib = settings::keys_zone_mib(counted_bytes, settings::mean_bytes(&zone.directory));
    if zone.keys_bytes < keys_mib << 20 {
        // Objects will be smaller than they are now.
        options.push(format!("keys_zone={name}:{}m", 2 * keys_mib));
    }
    if options.is_empty() {
        return Ok(());
    }
    let is_own = |word: &String| word.starts_with(&format!("keys_zone={name}:"));
    let line = conf
        .directives
        .iter()
        .find(|own| own.words[0].ends_with("_cache_path") && own.words.iter().any(is_own));
    let line = line.with_context(|| format!("the zone {name} has no keys_zone"))?;
    let mut words = line.words.clone();
    options.into_iter().for_each(|option| syntax::set_option(&mut words, option));
    patch.replace(&line.place, comment + &syntax::line(&words))
}

impl Installed for Nginx {
    fn name(&self) -> &'static str {
        "nginx"
    }

    fn file(&self) -> &Path {
        &self.0
    }

    fn processes(&self) -> Vec<Process> {
        nginx::running_with(&self.0).collect()
    }

    fn adapter(&self, mode: Mode) -> anyhow::Result<Box<dyn Setup>> {
        Ok(Box::new(self.adapter_of(&self.read()?.1, mode, false)?))
    }

    fn change(
        &self,
        daemon: &Daemon,
        mode: Mode,
        capacity_bytes: Option<u64>,
    ) -> anyhow::Result<Change> {
        let (conf, zones) = self.read()?;
        let build = Build(output_of(daemon.command(&[]).arg("-V"))?);
        let mut patch = Patch::default();
        let mut change = Change::default();
        nginx_logs::add(&conf, &zones, &build, &daemon.workers, &mut patch, &mut change)?;
        if mode == Mode::Observe {
            change.optional_gain =
                Some("HR and BHR are not known, nor are misses that store nothing");
        } else {
            let has_module = self.load_purge_module(&conf, &build, &mut patch)?;
            if has_module && zones.iter().any(|zone| zone.purge_address.is_none()) {
                self.add_purging(&conf, &zones, &mut patch, &mut change)?;
            }
            for zone in &zones {
                make_room(&conf, zone, has_module, capacity_bytes, &mut patch)?;
            }
            if !has_module {
                change.notes.push("nginx has no purge module, so evictd will delete files, and nginx will later log a [crit] line for each. If evictd stops, the zone can grow to the new max_size. To avoid both, first install libnginx-mod-http-cache-purge.".into());
            }
        }
        // The main file defines the log's format, so it is written before those that use it.
        let mut rewrites = patch.rewrites()?;
        let http_file = conf.http_block().map(|at| &conf.directives[at].place.file);
        rewrites.sort_by_key(|own| {
            http_file.is_some_and(|file| !crate::proxy::files::is_same(file, &own.path))
        });
        change.rewrites.extend(rewrites);
        Ok(change)
    }

    fn test(&self, daemon: &Daemon) -> anyhow::Result<()> {
        output_of(daemon.command(&["-p", "-e", "-g"]).args(["-t", "-c"]).arg(&self.0)).map(drop)
    }

    /// An nginx that cannot use its new files goes on with its old workers.
    fn reload(&self, daemon: &Daemon) -> anyhow::Result<()> {
        let workers = || {
            let is_working = |child: &Process| {
                child
                    .arguments
                    .first()
                    .is_some_and(|title| title.trim_end().ends_with("worker process"))
            };
            daemon.children().filter(is_working).map(|child| child.facts.pid).collect::<Vec<_>>()
        };
        let old = workers();
        daemon.hang_up()?;
        let are_new = || {
            let now = workers();
            !now.is_empty() && now.iter().all(|pid| !old.contains(pid))
        };
        ensure!(
            wait_until(RELOADS_WITHIN, are_new),
            "nginx has not reloaded; its error log says why"
        );
        Ok(())
    }
}
