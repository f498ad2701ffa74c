//! An installed Squid.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};

use super::{
    Change, Installed,
    daemon::{Daemon, output_of, wait_until},
    files,
};
use crate::{
    adapter::{Mode, Setup, squid as adapter},
    base::show_bytes,
    proxy::{
        Patch, Place,
        running::{self, Process},
        squid::{self, Conf, PROCESS_NUMBER},
    },
};

const USUAL_LOGS: &str = "/var/log/squid";
const USUAL_SPOOL: &str = "/var/spool/squid";
/// The size of a new store that is given none, if that is no more than a quarter of the free space.
const NEW_STORE_BYTES: u64 = 1 << 30;
/// Squid acts on a signal at its next turn, and gives no sign of having done so.
const TAKES_SIGNAL_WITHIN: Duration = Duration::from_millis(1200);
const RELOADS_WITHIN: Duration = Duration::from_secs(20);

pub struct Squid(pub PathBuf);

/// The first port that takes plain requests.
fn address(conf: &Conf) -> anyhow::Result<String> {
    let is_special = |word: &String| {
        ["intercept", "tproxy", "transparent", "require-proxy-header"].contains(&word.as_str())
    };
    let site = conf.of_process(1).without_printed();
    let port = site
        .all("http_port")
        .find(|words| !words.iter().any(is_special))
        .and_then(<[String]>::first);
    let port =
        port.context("Squid has no plain port for the adapter; add `http_port 127.0.0.1:3127`")?;
    Ok(running::local_address(port))
}

/// The adapter's log, if Squid writes it already.
fn own_log(conf: &Conf) -> Option<PathBuf> {
    let place =
        conf.all("access_log").find(|words| words.contains(&"logformat=evictd".into()))?.first()?;
    Some(place.trim_start_matches("stdio:").replace(&format!("-{PROCESS_NUMBER}"), "").into())
}

/// Where the new logs go. Beside the site's own, they are rotated with those.
fn log_directory(conf: &Conf, daemon: &Daemon) -> anyhow::Result<PathBuf> {
    let logs = own_log(conf)
        .into_iter()
        .chain([conf.access_log()])
        .chain(conf.value("cache_log").map(PathBuf::from));
    let beside = logs
        .filter(|log| log.is_file() && !log.starts_with("/dev"))
        .filter_map(|log| Some(log.parent()?.to_owned()));
    let mut directories = beside.chain([USUAL_LOGS.into()]);
    directories
        .find(|own| daemon.workers.can_write_in(own))
        .with_context(|| format!("Squid's user cannot write logs in {USUAL_LOGS}"))
}

impl Squid {
    fn read(&self) -> anyhow::Result<Conf> {
        Conf::in_file(&self.0).with_context(|| format!("cannot read {}", self.0.display()))
    }

    fn options(&self, conf: &Conf, mode: Mode) -> anyhow::Result<adapter::Options> {
        Ok(adapter::Options {
            mode,
            address: address(conf)?,
            access_log: own_log(conf).unwrap_or_default(),
            store_log: None,
            cache_dirs: Vec::new(),
            swap_low_percent: None,
            conf: Some(self.0.clone()),
        })
    }
}

/// Squid does not log what it keeps in memory, so steering needs a store on disk. Returns its size.
fn add_store(
    conf: &Conf,
    logs: &Path,
    daemon: &Daemon,
    given_bytes: Option<u64>,
    change: &mut Change,
) -> anyhow::Result<u64> {
    ensure!(
        conf.value("workers").is_none_or(|count| count == "1"),
        "steering needs a store on disk; give Squid's workers a cache_dir first"
    );
    let places =
        conf.value("coredump_dir").map(Path::new).into_iter().chain([USUAL_SPOOL.as_ref(), logs]);
    let spool = places
        .into_iter()
        .find(|own| daemon.workers.can_write_in(own))
        .context("Squid's user can write no store")?;
    let disk = rustix::fs::statvfs(spool)?;
    let bytes =
        given_bytes.unwrap_or(NEW_STORE_BYTES.min(disk.f_bavail.saturating_mul(disk.f_frsize) / 4));
    // Another Squid on this host may have the same spool.
    let port = address(conf)?.rsplit(':').next().unwrap_or_default().to_owned();
    change.store = Some(spool.join(format!("evictd-{port}")));
    change.notes.push(format!(
        "Squid caches in memory only, and steering needs a store on disk. This adds one of {}, for which Squid will be restarted. It will refuse requests for a few seconds, and lose what it has in memory.",
        show_bytes(bytes)
    ));
    Ok(bytes)
}

impl Installed for Squid {
    fn name(&self) -> &'static str {
        "Squid"
    }

    fn file(&self) -> &Path {
        &self.0
    }

    fn processes(&self) -> Vec<Process> {
        squid::running_with(&self.0).collect()
    }

    fn adapter(&self, mode: Mode) -> anyhow::Result<Box<dyn Setup>> {
        Ok(Box::new(adapter::Squid::new(self.options(&self.read()?, mode)?)?))
    }

    fn change(
        &self,
        daemon: &Daemon,
        mode: Mode,
        capacity_bytes: Option<u64>,
    ) -> anyhow::Result<Change> {
        let conf = self.read()?;
        let mut change = Change::default();
        if own_log(&conf).is_some()
            && (mode == Mode::Observe || conf.takes_purges() && conf.has("cache_dir"))
        {
            return Ok(change);
        }
        let logs = log_directory(&conf, daemon)?;
        let mut options = self.options(&conf, mode)?;
        options.access_log = own_log(&conf).unwrap_or(logs.join("evictd.log"));
        change.add_log(&options.access_log);
        if conf.store_log().is_none() {
            change.add_log(options.store_log.insert(logs.join("evictd-store.log")));
        }
        let mut store_bytes = 0;
        if mode == Mode::Steer && !conf.has("cache_dir") {
            store_bytes = add_store(&conf, &logs, daemon, capacity_bytes, &mut change)?;
            options.cache_dirs.extend(change.store.clone());
        } else {
            change.notes.push("Squid closes its ports for a moment when it reloads, so a client that connects just then is refused.".into());
        }
        let text = adapter::Squid::new(options)?.config(store_bytes);
        if let Some(earlier) = conf.0.iter().find(|directive| directive.is_printed) {
            change.rewrites.push(files::printed(earlier.place.file.clone(), &text)?);
            return Ok(change);
        }
        let file = self.0.with_file_name("evictd.conf");
        ensure!(
            !file.to_string_lossy().contains(char::is_whitespace),
            "Squid cannot include {}, whose path has a blank",
            file.display()
        );
        let mut patch = Patch::default();
        patch.replace(&Place::top_of(&self.0), format!("include {}\n", file.display()))?;
        change.rewrites.push(files::printed(file, &text)?);
        change.rewrites.extend(patch.rewrites()?);
        Ok(change)
    }

    fn test(&self, daemon: &Daemon) -> anyhow::Result<()> {
        output_of(daemon.command(&["-n"]).args(["-k", "parse", "-f"]).arg(&self.0)).map(drop)
    }

    fn reload(&self, daemon: &Daemon) -> anyhow::Result<()> {
        daemon.hang_up()?;
        std::thread::sleep(TAKES_SIGNAL_WITHIN);
        wait_until(RELOADS_WITHIN, || !daemon.is_alive() || daemon.is_listening());
        ensure!(
            daemon.is_listening(),
            "Squid has not come back from reloading; its cache.log says why"
        );
        Ok(())
    }
}
