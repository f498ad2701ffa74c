//! `--check` for nginx, and the settings that stand in the way of steering.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};

use super::{
    Options,
    blanks::Blanks,
    conf::Zone,
    file::{self, id_of},
    tree::{self, Change, Tree},
};
use crate::{
    adapter::{Finding, Id, Mode, tail::Tail},
    trace::feeds,
};

/// Few, since a running adapter takes each read for a hit.
const SAMPLED_FILES: usize = 8;
const LOOKED_AT_FILES: usize = 1000;
const KEYS_PER_MIB: u64 = 8000;
/// Taken for the size of an object until some have been seen.
const TYPICAL_BYTES: u64 = 32 << 10;
/// Keys for each object held. An evicted one keeps its key until `inactive`.
const KEYS_PER_OBJECT: u64 = 4;
const LEAST_INACTIVE_S: u64 = 86_400;

pub fn zone_mib(capacity_bytes: u64, mean_bytes: Option<u64>) -> u64 {
    let objects = capacity_bytes / mean_bytes.unwrap_or(TYPICAL_BYTES).max(4096);
    (objects * KEYS_PER_OBJECT).div_ceil(KEYS_PER_MIB)
}

pub fn too_few_watches(needed: u64) -> String {
    let limit = (most_watches().unwrap_or(0) + needed).next_power_of_two();
    format!(
        "the zone needs up to {needed} inotify watches; run `sysctl fs.inotify.max_user_watches={limit}`"
    )
}

fn most_watches() -> Option<u64> {
    fs::read_to_string("/proc/sys/fs/inotify/max_user_watches").ok()?.trim().parse().ok()
}

/// Some of the files that are not blanks, with their space.
fn sample(root: &Path) -> anyhow::Result<Vec<(Id, PathBuf, u64)>> {
    let (mut directories, mut found, mut looked_at) = (vec![root.to_owned()], Vec::new(), 0);
    while let Some(directory) = directories.pop().filter(|_| looked_at < LOOKED_AT_FILES) {
        for entry in tree::list(&directory)?.take(LOOKED_AT_FILES) {
            match entry {
                Err(below) => directories.push(below),
                Ok(id) => {
                    let path = directory.join(format!("{id:032x}"));
                    let space = path.metadata().map_or(0, |facts| facts.blocks() * 512);
                    found.extend((space > 0).then_some((id, path, space)));
                    looked_at += 1;
                }
            }
        }
    }
    Ok(found)
}

pub fn settings(
    tree: &Tree,
    zone: Option<&Zone>,
    mode: Mode,
    capacity_bytes: Option<u64>,
) -> Vec<Finding> {
    let needed = tree.watches_needed();
    let has_watches = most_watches().is_none_or(|most| most >= needed);
    let mut findings =
        vec![Finding::require("inotify limit", has_watches, too_few_watches(needed))];
    if mode == Mode::Observe {
        return findings;
    }
    let Some(Zone { file, name, keys_bytes, inactive_s, max_size, min_free_bytes, .. }) = zone
    else {
        let reason = "no nginx configuration names this directory, so max_size, inactive and keys_zone are unknown; pass --nginx-conf";
        findings.push(Finding::untested("zone", reason));
        return findings;
    };
    let (file, sample) = (file.display(), sample(&tree.root).unwrap_or_default());
    let mean_bytes = sample.iter().map(|file| file.2).sum::<u64>().checked_div(sample.len() as u64);
    let capacity_bytes = capacity_bytes.or(max_size.as_ref().map(|size| size.1));
    let needed_mib = zone_mib(capacity_bytes.unwrap_or(0), mean_bytes);
    let size = max_size.as_ref().map_or("", |size| &size.0);
    let guard = match min_free_bytes {
        Some(_) => String::new(),
        None => format!(", add `min_free={}m` to guard the disk,", super::min_free_mib(&tree.root)),
    };
    findings.extend([
        Finding::require("max_size", max_size.is_none(), format!(
            "nginx goes on counting what evictd evicts, and then evicts live objects; in {file}, remove `max_size={size}`{guard} and pass --capacity {size}"
        )),
        Finding::require("inactive", *inactive_s >= LEAST_INACTIVE_S, format!(
            "nginx drops whatever is unused for {inactive_s} s, whatever evictd would keep; in {file}, set `inactive=30d`"
        )),
        Finding::require("keys_zone", *keys_bytes >= needed_mib << 20, format!(
            "evicted objects keep their keys, and a full zone forces out live ones; in {file}, set `keys_zone={name}:{needed_mib}m`"
        )),
    ]);
    findings
}

pub fn run(
    options: &Options,
    zone: Option<&Zone>,
    mut tree: Tree,
    capacity_bytes: Option<u64>,
) -> Vec<Finding> {
    let mut findings = Vec::new();
    match sample(&tree.root) {
        Err(error) => findings.push(Finding::of("cache directory", Err(error))),
        Ok(files) => {
            let files = &files[..files.len().min(SAMPLED_FILES)];
            findings.push(Finding::of("cache directory", check_files(&tree, files)));
            findings.push(match files.first() {
                Some((id, path, _)) => Finding::of("demand", check_demand(&mut tree, *id, path)),
                None => Finding::untested(
                    "demand",
                    "the zone is empty; check again once nginx has stored something",
                ),
            });
            if options.mode == Mode::Steer {
                let place = files.first().and_then(|(_, path, _)| path.parent());
                findings.push(Finding::of("removal", check_removal(place.unwrap_or(&tree.root))));
            }
        }
    }
    findings.extend(options.access_log.as_deref().map(check_log));
    findings.extend(settings(&tree, zone, options.mode, capacity_bytes));
    findings
}

fn check_files(tree: &Tree, files: &[(Id, PathBuf, u64)]) -> anyhow::Result<()> {
    for (id, path, _) in files {
        ensure!(
            tree.path(*id) == *path,
            "files are not where the levels say; give the levels of proxy_cache_path with --levels, or leave it out"
        );
        let read = match file::open(path).and_then(|opened| file::read(&opened)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            read => read.with_context(|| tree::unreadable(path))?,
        };
        let is_named = read.is_none_or(|read| read.unit.varies || id_of(&read.unit.key) == *id);
        ensure!(
            is_named,
            "{} is not named after its key, so this is not a zone of stock nginx",
            path.display()
        );
    }
    Ok(())
}

/// Opens a file as nginx would for a hit, which must be noticed.
fn check_demand(tree: &mut Tree, id: Id, path: &Path) -> anyhow::Result<()> {
    tree.watch(path.parent().unwrap_or(path))?;
    let is_seen = file::open(path).is_err() || tree.read()?.changes.contains(&(id, Change::Opened));
    ensure!(
        is_seen,
        "the file system reports no use of its files; run the adapter on nginx's host, with the zone on a local disk"
    );
    Ok(())
}

/// Evicts a file of its own, under a name that nginx does not use.
pub fn check_removal(directory: &Path) -> anyhow::Result<()> {
    let denied = || format!("cannot write in {}; run as nginx's worker user", directory.display());
    let probe = tempfile::Builder::new()
        .prefix("evictd-check")
        .tempfile_in(directory)
        .with_context(denied)?;
    // A full disk has no room for that, and is when evicting matters most.
    let _ = fs::write(&probe, [1; 8192]);
    Blanks::default().replace(probe.path(), 0).with_context(denied)?;
    ensure!(
        probe.path().metadata()?.blocks() < 8,
        "the file system has no sparse files, so each eviction would leave 4 KiB behind"
    );
    Ok(())
}

fn check_log(path: &Path) -> Finding {
    match Tail::last_lines(path).map(|mut lines| lines.pop()) {
        Err(error) => Finding::of("access log", Err(error)),
        Ok(None) => Finding::untested(
            "access log",
            "it is empty; check again once nginx has served a request",
        ),
        Ok(Some(line)) => Finding::require(
            "access log",
            feeds::nginx(&line).is_some(),
            "its format is not the adapter's; use the log_format line from --print-config, or leave --access-log out",
        ),
    }
}
