//! The replies that nginx is still fetching. Each is in a temporary file that opens as a cache file does.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};

use super::{file, levels};
use crate::{
    adapter::{Ban, disk},
    base::now_ms,
    proxy::nginx::{Conf, Zone, locations},
};

/// nginx gives up on an origin after a minute by default. A file that is idle for longer was left by a crash.
const MAX_IDLE: Duration = Duration::from_secs(120);
/// A temporary path has up to three levels of directories.
const MAX_DEPTH: u8 = 3;

/// The files in the directories that a zone's replies pass through, unless it has `use_temp_path=off`.
pub fn in_temp_paths(conf: &Conf, zone: &Zone) -> anyhow::Result<Vec<PathBuf>> {
    let module = &zone.module;
    let built_in = [
        PathBuf::from(format!("/var/lib/nginx/{module}")),
        PathBuf::from(format!("/var/cache/nginx/{module}_temp")),
        conf.resolve(&format!("{module}_temp")),
    ];
    let mut directories = Vec::new();
    for location in locations::of(conf, zone) {
        let named = location.value("temp_path").map(|path| vec![conf.resolve(path)]);
        let mut own = named.unwrap_or_else(|| built_in.to_vec());
        own.retain(|directory| directory.is_dir());
        ensure!(!own.is_empty(), "nginx's {module}_temp_path is not to be found");
        directories.extend(own);
    }
    directories.sort_unstable();
    directories.dedup();
    let mut files = Vec::new();
    for directory in &directories {
        gather(directory, MAX_DEPTH, &mut files).with_context(|| levels::unreadable(directory))?;
    }
    Ok(files)
}

fn gather(directory: &Path, depth: u8, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)?.flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() && depth > 0 => gather(&entry.path(), depth - 1, files)?,
            Ok(kind) if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    Ok(())
}

/// How many of these temporary files hold a reply that a ban covers.
pub fn count_banned(files: &[PathBuf], ban: &Ban) -> usize {
    let matches = ban.selector.matcher();
    let is_banned = |path: &&PathBuf| {
        let Ok(Some(read)) = disk::open(path).and_then(|opened| file::read(&opened)) else {
            return false;
        };
        let is_alive = Duration::from_millis(now_ms().saturating_sub(read.unit.time_ms)) < MAX_IDLE;
        is_alive && read.began_s <= ban.since_ms / 1000 && matches(&read.unit.key)
    };
    files.iter().filter(is_banned).count()
}
