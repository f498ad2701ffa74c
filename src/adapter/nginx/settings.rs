//! The settings of a zone and of its host that stand in the way of steering.

use std::path::Path;

use super::levels::{self, Levels};
use crate::{
    adapter::{
        Finding, Mode,
        disk::{self, Tree},
    },
    base::show_bytes,
    proxy::nginx::Zone,
};

/// The size that objects are assumed to have until some have been seen.
const TYPICAL_BYTES: u64 = 32 << 10;
pub const MIN_INACTIVE_S: u64 = 86_400;

/// The `keys_zone` for so many bytes as nginx counts them. It keeps an eighth of a full zone free.
pub fn keys_zone_mib(counted_bytes: u64, mean_bytes: Option<u64>) -> u64 {
    let objects = counted_bytes / mean_bytes.unwrap_or(TYPICAL_BYTES).max(4096);
    (objects + objects / 4).div_ceil(Zone::KEYS_PER_MIB)
}

/// The space that a usual file of a zone takes, if it has any.
pub fn mean_bytes(directory: &Path) -> Option<u64> {
    let sample = levels::sample(directory).unwrap_or_default();
    sample.iter().map(|file| file.space_bytes).sum::<u64>().checked_div(sample.len() as u64)
}

/// A twentieth of the disk that holds `directory` and at most 1 GiB, but never more than half of what is free.
pub fn min_free_mib(directory: &Path) -> u64 {
    let disk = directory.ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
    let bytes =
        disk.map(|disk| (disk.f_blocks / 20).min(disk.f_bavail / 2).saturating_mul(disk.f_frsize));
    (bytes.unwrap_or(0) >> 20).clamp(1, 1024)
}

/// How many more files the disk can take beyond a reserve, if that is few. It may be below zero.
pub fn spare_inodes(directory: &Path) -> Option<i64> {
    let disk = rustix::fs::statvfs(directory).ok()?;
    let reserve = (disk.f_files / 10).min(100_000);
    (disk.f_favail < 2 * reserve).then(|| disk.f_favail as i64 - reserve as i64)
}

pub fn check(
    tree: &Tree<Levels>,
    zone: Option<&Zone>,
    mode: Mode,
    capacity_bytes: Option<u64>,
) -> Vec<Finding> {
    let directories = tree.layout.directories();
    let has_watches = disk::most_watches().is_none_or(|most| most >= directories);
    let mut findings =
        vec![Finding::require("inotify limit", has_watches, disk::too_few_watches(directories))];
    if mode == Mode::Observe {
        return findings;
    }
    let has_inodes =
        capacity_bytes.is_none() || spare_inodes(&tree.root).is_none_or(|spare| spare >= 0);
    let problem =
        "the disk is running out of inodes; pass --capacity auto, or a --max-objects that fits";
    findings.push(Finding::require("inodes", has_inodes, problem));
    let Some(zone) = zone else {
        let reason = "no nginx configuration names this directory, so max_size, inactive and keys_zone are unknown; pass --nginx-conf";
        findings.push(Finding::untested("zone", reason));
        return findings;
    };
    let (file, inactive_s) = (zone.file.display(), zone.inactive_s);
    let mean_bytes = mean_bytes(&tree.root);
    let capacity_bytes = capacity_bytes.or(zone.capacity_bytes()).unwrap_or(0);
    findings.extend([
        purge_module(zone),
        max_size(zone, capacity_bytes),
        keys_zone(zone, capacity_bytes, mean_bytes),
        Finding::require("inactive", inactive_s >= MIN_INACTIVE_S, format!(
            "nginx drops whatever is unused for {inactive_s} s, whatever evictd would keep; in {file}, set `inactive=30d`"
        )),
        Finding::advise(
            "open_file_cache",
            !zone.keeps_files_open,
            "each worker may keep as many evicted files open as its `max`, and their space is not freed until its `inactive` has passed; set `open_file_cache off;` beside each `proxy_cache`, or leave that much room on the disk",
        ),
    ]);
    findings
}

fn purge_module(zone: &Zone) -> Finding {
    let first_step = match zone.has_purge_module {
        true => "",
        false => "install the purge module (Debian's libnginx-mod-http-cache-purge), ",
    };
    Finding::advise(
        "purge module",
        zone.purge_address.is_some(),
        format!(
            "victims are deleted behind nginx's back, so it goes on counting them and later logs a [crit] line for each; {first_step}add the lines from --print-config, and reload nginx"
        ),
    )
}

fn max_size(zone: &Zone, capacity_bytes: u64) -> Finding {
    let (factor, file) =
        (if zone.purge_address.is_some() { 1 } else { Zone::BACKSTOP_FACTOR }, zone.file.display());
    let wanted_mib = capacity_bytes.saturating_mul(factor).div_ceil(1 << 20);
    let guard = match zone.min_free_bytes {
        Some(_) => String::new(),
        None => format!(" and `min_free={}m`", min_free_mib(&zone.directory)),
    };
    let change = match wanted_mib {
        0 => "give the adapter a --capacity, and check again".into(),
        _ => format!("in {file}, set `max_size={wanted_mib}m`{guard}"),
    };
    match zone.max_size_bytes {
        None if factor == 1 => Finding::advise(
            "max_size",
            zone.min_free_bytes.is_some(),
            format!("nothing bounds the zone while evictd is away; {change}"),
        ),
        None => Finding::advise(
            "max_size",
            false,
            format!(
                "without it, deleted files keep their keys until `inactive`, and the zone may fill the disk while evictd is away; {change}"
            ),
        ),
        Some(max_bytes) if factor == 1 => Finding::require(
            "max_size",
            max_bytes >= capacity_bytes,
            format!("nginx evicts before evictd does; {change}, or pass --capacity auto"),
        ),
        Some(max_bytes) => Finding::require(
            "max_size",
            max_bytes / (factor / 2) >= capacity_bytes,
            format!(
                "without the purge module nginx goes on counting what evictd evicts, and then evicts live objects; use the module, or keep max_size as a backstop: {change}, and pass --capacity {}KiB",
                capacity_bytes >> 10
            ),
        ),
    }
}

fn keys_zone(zone: &Zone, capacity_bytes: u64, mean_bytes: Option<u64>) -> Finding {
    let backstop_bytes = capacity_bytes.saturating_mul(Zone::BACKSTOP_FACTOR);
    let counted_bytes = match zone.purge_address {
        Some(_) => capacity_bytes,
        None => zone.max_size_bytes.unwrap_or(0).max(backstop_bytes),
    };
    let (needed_mib, name, file) =
        (keys_zone_mib(counted_bytes, mean_bytes), &zone.name, zone.file.display());
    Finding::require(
        "keys_zone",
        zone.keys_bytes >= needed_mib << 20,
        format!(
            "it needs keys for {} of files, and a full one forces out live objects and fails requests; in {file}, set `keys_zone={name}:{needed_mib}m`",
            show_bytes(counted_bytes)
        ),
    )
}
