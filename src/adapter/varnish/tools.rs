//! `varnishlog`, `varnishstat` and `varnishadm`, for one instance.

use std::{
    io::{self, Write},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, bail, ensure};

use super::{
    log_stream::LogStream,
    vsl::{self, Decoder},
};

const TIMEOUT_SECONDS: &str = "2";
/// What the programs' names begin with, and where instances live. Vinyl Cache has renamed both.
const FAMILIES: [(&str, &str); 2] =
    [("varnish", "/var/lib/varnish"), ("vinyl", "/var/lib/vinyl-cache")];

pub struct Tools {
    /// varnishd's `-n`.
    instance: Option<String>,
    family: (&'static str, &'static str),
}

/// One of Varnish's storages.
#[derive(Default)]
struct Storage {
    name: String,
    is_file: bool,
    is_managed: bool,
    used_bytes: u64,
    free_bytes: u64,
}

/// What `varnishstat` says.
#[derive(Default)]
pub struct Storages {
    all: Vec<Storage>,
    /// The fetches that have failed at `nuke_limit`.
    pub failed_fetches: u64,
}

impl Tools {
    pub fn new(instance: Option<String>) -> Self {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let is_installed = |(name, _): &(&str, &str)| {
            std::env::split_paths(&path)
                .any(|directory| directory.join(format!("{name}stat")).exists())
        };
        Self { instance, family: FAMILIES.into_iter().find(is_installed).unwrap_or(FAMILIES[0]) }
    }

    pub fn command(&self, tool: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(format!("{}{tool}", self.family.0));
        command.args(self.instance.iter().flat_map(|instance| ["-n", instance])).args(arguments);
        command
    }

    /// Finds out how this release numbers its tags.
    fn decoder(&self) -> anyhow::Result<Decoder> {
        let print = |log: &[u8]| {
            let mut command = Command::new(format!("{}log", self.family.0));
            command.args(["-r", "-", "-g", "raw", "-i", &vsl::selection()]);
            let mut child = command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .ok()?;
            // It stops reading if the version is not its own.
            let _ = child.stdin.take()?.write_all(log);
            Some(child.wait_with_output().ok()?.stdout)
        };
        Decoder::learn(print)
            .context("varnishlog is missing, or has a binary format that is newer than this evictd")
    }

    fn stream(&self, arguments: &[&str], decoder: Decoder) -> anyhow::Result<LogStream> {
        let mut command = self.command("log", arguments);
        command.args(["-g", "raw", "-i", &vsl::selection()]);
        LogStream::start(command, decoder)
    }

    /// Follows the log from now, across restarts.
    pub fn follow(&self) -> anyhow::Result<LogStream> {
        self.stream(&["-t", "off"], self.decoder()?)
    }

    /// Reads the older records of the log that `live` follows, and ends.
    pub fn recall(&self, live: &LogStream) -> anyhow::Result<LogStream> {
        self.stream(&["-d", "-t", TIMEOUT_SECONDS], live.decoder.clone())
    }

    /// Each remembered record with one of these tags that matches `pattern`.
    pub fn search(&self, tags: &str, pattern: &str) -> io::Result<String> {
        let selection = format!("{tags}:{pattern}");
        let output = self
            .command("log", &["-d", "-t", TIMEOUT_SECONDS, "-g", "raw", "-I", &selection])
            .output()?;
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// A parameter's value, as `param.show` words it. Only some users may ask.
    fn parameter(&self, name: &str) -> Option<String> {
        let output =
            self.command("adm", &["-t", TIMEOUT_SECONDS, "param.show", name]).output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        Some(text.split_once("Value is:")?.1.split("Default is").next()?.trim().into())
    }

    /// Whether `vsl_mask` is known to leave a tag out.
    pub fn mask_hides(&self, tag: &str) -> bool {
        self.parameter("vsl_mask").is_some_and(|value| value.contains(&format!("-{tag}")))
    }

    pub fn nuke_limit(&self) -> Option<u64> {
        self.parameter("nuke_limit")?.split(' ').next()?.parse().ok()
    }

    /// The storage named `only` is managed, or else all but Transient are.
    pub fn storages(&self, only: Option<&str>) -> anyhow::Result<Storages> {
        let counters = ["SM?.*.g_bytes", "SM?.*.g_space", "MAIN.n_lru_limited"];
        let mut command = self.command("stat", &["-1", "-t", TIMEOUT_SECONDS]);
        let output =
            command.args(counters.into_iter().flat_map(|counter| ["-f", counter])).output();
        let output = output.context("cannot run varnishstat; install Varnish's tools")?;
        if !output.status.success() {
            let (name, home) = self.family;
            let directory =
                Path::new(home).join(self.instance.clone().unwrap_or(format!("{name}d")));
            match std::fs::read_dir(directory.join("_.vsm_mgt")) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    bail!("Varnish's log is closed to this user; run as one in the group {name}")
                }
                _ => bail!("no {name}d is found; start it, or set --instance to its -n"),
            }
        }
        let storages = Storages::parse(&String::from_utf8_lossy(&output.stdout), only);
        ensure!(
            storages.managed().next().is_some(),
            "Varnish is not serving, or has no such storage; give the name from its -s with --storage, or leave that out"
        );
        Ok(storages)
    }
}

impl Storages {
    fn parse(counters: &str, only: Option<&str>) -> Self {
        let mut storages = Self::default();
        for mut words in counters.lines().map(str::split_whitespace) {
            let counter: Vec<_> = words.next().unwrap_or("").split('.').collect();
            match (&counter[..], words.next().and_then(|value| value.parse().ok())) {
                (["MAIN", _], Some(count)) => storages.failed_fetches = count,
                (&[kind, name, field], Some(bytes)) => {
                    if storages.all.last().is_none_or(|last| last.name != name) {
                        let is_managed = only.map_or(name != "Transient", |only| only == name);
                        let (name, is_file) = (name.into(), kind == "SMF");
                        storages.all.push(Storage {
                            name,
                            is_file,
                            is_managed,
                            ..Storage::default()
                        });
                    }
                    match storages.all.last_mut() {
                        Some(storage) if field == "g_bytes" => storage.used_bytes = bytes,
                        Some(storage) => storage.free_bytes = bytes,
                        None => {}
                    }
                }
                _ => {}
            }
        }
        storages
    }

    fn managed(&self) -> impl Iterator<Item = &Storage> {
        self.all.iter().filter(|storage| storage.is_managed)
    }

    pub fn is_paged(&self) -> bool {
        self.managed().any(|storage| storage.is_file)
    }

    /// Whether every storage is `malloc`, and managed unless it is Transient.
    pub fn are_all_in_memory(&self) -> bool {
        self.all
            .iter()
            .all(|storage| !storage.is_file && storage.is_managed != (storage.name == "Transient"))
    }

    pub fn used_bytes(&self) -> u64 {
        self.managed().map(|storage| storage.used_bytes).fold(0, u64::saturating_add)
    }

    /// The space of the managed storages, unless one of them has no limit.
    pub fn limit_bytes(&self) -> anyhow::Result<u64> {
        let limit = |storage: &Storage| {
            (storage.free_bytes > 0 || storage.is_file)
                .then(|| storage.used_bytes.saturating_add(storage.free_bytes))
        };
        let limits =
            self.managed().map(limit).try_fold(0u64, |sum, bytes| Some(sum.saturating_add(bytes?)));
        limits.context("Varnish's storage has no limit; pass a size")
    }
}
