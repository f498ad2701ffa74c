//! `varnishlog` and `varnishstat`, for one instance.

use std::{io, process::Command};

use anyhow::{Context, bail};

use super::{child::Tool, records::SELECTION};

/// Seconds to wait for varnishd.
const PATIENCE: &str = "2";

pub struct Tools {
    /// varnishd's `-n`.
    pub instance: Option<String>,
}

/// One of Varnish's storages.
#[derive(Default)]
pub struct Storage {
    pub name: String,
    pub is_file: bool,
    pub used_bytes: u64,
    pub free_bytes: u64,
}

impl Tools {
    fn command(&self, name: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(name);
        command.args(self.instance.iter().flat_map(|instance| ["-n", instance])).args(arguments);
        command
    }

    /// Follows the log from now, across restarts.
    pub fn follow(&self) -> anyhow::Result<Tool> {
        Tool::start(self.command("varnishlog", &[&["-t", "off"][..], &SELECTION].concat()))
    }

    /// Reads what the log remembers, and ends.
    pub fn recall(&self) -> anyhow::Result<Tool> {
        Tool::start(self.command("varnishlog", &[&["-d", "-t", PATIENCE][..], &SELECTION].concat()))
    }

    /// Each remembered record with one of these tags that matches `pattern`.
    pub fn search(&self, tags: &str, pattern: &str) -> io::Result<String> {
        let selection = format!("{tags}:{pattern}");
        let output = self
            .command("varnishlog", &["-d", "-t", PATIENCE, "-g", "raw", "-I", &selection])
            .output()?;
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// Whether `vsl_mask` is known to leave a tag out. Only some users may ask.
    pub fn mask_hides(&self, tag: &str) -> bool {
        let output =
            self.command("varnishadm", &["-t", PATIENCE, "param.show", "vsl_mask"]).output();
        let text = output
            .map(|output| String::from_utf8_lossy(&output.stdout).into_owned())
            .unwrap_or_default();
        text.split("Default is").next().is_some_and(|value| value.contains(&format!("-{tag}")))
    }

    /// The storage with this name, or else all but Transient.
    pub fn storages(&self, only: Option<&str>) -> anyhow::Result<Vec<Storage>> {
        let arguments = ["-1", "-t", PATIENCE, "-f", "SM?.*.g_bytes", "-f", "SM?.*.g_space"];
        let output = self.command("varnishstat", &arguments).output();
        let output = output.context("cannot run varnishstat; install Varnish's tools")?;
        if !output.status.success() {
            let directory = std::path::Path::new("/var/lib/varnish")
                .join(self.instance.as_deref().unwrap_or("varnishd"));
            match std::fs::read_dir(directory.join("_.vsm_mgt")) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    bail!("Varnish's log is closed to this user; run as one in the group varnish")
                }
                _ => bail!("no varnishd is found; start it, or set --instance to its -n"),
            }
        }
        let mut storages: Vec<Storage> = Vec::new();
        for line in String::from_utf8_lossy(&output.stdout).lines() {
            let mut words = line.split_whitespace();
            let (counter, value) =
                (words.next().unwrap_or(""), words.next().and_then(|value| value.parse().ok()));
            let ([kind, name, field], Some(bytes)) =
                (&counter.split('.').collect::<Vec<_>>()[..], value)
            else {
                continue;
            };
            if only.map_or(*name == "Transient", |only| only != *name) {
                continue;
            }
            if storages.last().is_none_or(|last| last.name != *name) {
                storages.push(Storage {
                    name: (*name).into(),
                    is_file: *kind == "SMF",
                    ..Storage::default()
                });
            }
            if let Some(storage) = storages.last_mut() {
                *if *field == "g_bytes" {
                    &mut storage.used_bytes
                } else {
                    &mut storage.free_bytes
                } = bytes;
            }
        }
        if storages.is_empty() {
            bail!(
                "Varnish is not serving, or has no such storage; give the name from its -s with --storage, or leave that out"
            );
        }
        Ok(storages)
    }
}

/// The space of these storages, unless one of them has no limit.
pub fn limit_bytes(storages: &[Storage]) -> Option<u64> {
    let limits = storages.iter().map(|storage| {
        (storage.free_bytes > 0 || storage.is_file)
            .then(|| storage.used_bytes.saturating_add(storage.free_bytes))
    });
    limits.sum()
}

/// The same, for `--capacity auto`.
pub fn known_limit_bytes(storages: &[Storage]) -> anyhow::Result<u64> {
    limit_bytes(storages).context("Varnish's storage has no limit; pass a size")
}
