//! Gives each of nginx's zones a log with the cache's status, and leaves the site's own logs as they are.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::Context;

use super::{Account, Change, nginx_build::Build};
use crate::{
    adapter::nginx::{log_files, printed},
    proxy::{
        Patch,
        nginx::{Block, Conf, Directive, Zone, locations, syntax},
    },
    trace::feeds,
};

const FORMAT_NAME: &str = "evictd_run";
const USUAL_DIRECTORY: &str = "/var/log/nginx";

pub fn add(
    conf: &Conf,
    zones: &[Zone],
    build: &Build,
    workers: &Account,
    patch: &mut Patch,
    change: &mut Change,
) -> anyhow::Result<()> {
    let mut by_block = BTreeMap::new();
    for zone in zones {
        if workers.act(|| log_files::find_readable(conf, zone)).is_ok() {
            continue;
        }
        let log = path_for(conf, zone, zones.len() > 1);
        for location in
            locations::of(conf, zone).filter(|own| zones.len() == 1 || own.uses_only(zone))
        {
            let lines = conf.in_force(location.block, "access_log");
            if !lines.iter().any(|line| line.words.get(2).is_some_and(|name| name == FORMAT_NAME)) {
                by_block.insert(block_for(conf, zone, location.block, &lines), log.clone());
                change.add_log(&log);
            }
        }
    }
    if by_block.is_empty() {
        return Ok(());
    }
    let mut openings: BTreeMap<usize, Vec<String>> = BTreeMap::new();
    if !conf.all("log_format").any(|words| words.first().is_some_and(|name| name == FORMAT_NAME)) {
        let format = feeds::NGINX_FORMAT.replace("$evictd_type", "-");
        let http =
            conf.http_block().context("the file has no http block; name nginx's main file")?;
        openings.entry(http).or_default().push(format!("log_format {FORMAT_NAME} '{format}';"));
    }
    for (block, log) in by_block {
        let line = printed::log_line(&log, FORMAT_NAME);
        let lines = conf.in_force(block, "access_log");
        match (lines.last().filter(|last| last.block == block), block) {
            // `off` would cancel the new line too.
            (Some(own), _) if own.words[1..] == ["off"] => patch.replace(&own.place, line)?,
            (Some(own), _) => patch.replace(&own.place.start(), line + "\n")?,
            (None, Some(at)) => openings
                .entry(at)
                .or_default()
                .extend(inherited(&lines, build).into_iter().chain([line])),
            (None, None) => {}
        }
    }
    for (at, lines) in openings {
        patch.replace(
            &conf.directives[at].place.end(),
            lines.iter().map(|line| format!("\n    {line}")).collect(),
        )?;
    }
    Ok(())
}

/// It goes beside a log of the site's, so that it is rotated with that.
fn path_for(conf: &Conf, zone: &Zone, is_one_of_several: bool) -> PathBuf {
    let named = ["access_log", "error_log"].into_iter().flat_map(|name| conf.all(name));
    let mut logs = named.filter_map(|words| log_files::plain_file(conf, words.first()?));
    let beside = logs.find(|log| log.is_file());
    let directory = beside.as_deref().and_then(Path::parent).unwrap_or(USUAL_DIRECTORY.as_ref());
    match is_one_of_several {
        true => directory.join(format!("evictd-{}.log", zone.name.replace('/', "_"))),
        false => directory.join("evictd.log"),
    }
}

/// The block that has a location's `access_log` lines, unless that also holds another zone's locations.
fn block_for(conf: &Conf, zone: &Zone, location: Block, lines: &[&Directive]) -> Block {
    let owner = lines.first().map_or(conf.http_block(), |line| line.block);
    let mut others = locations::all(conf).filter(|other| !other.may_use(zone));
    let is_shared = others.any(|other| conf.outward(other.block).any(|block| block == owner));
    if is_shared { location } else { owner }
}

/// A block that gets an `access_log` of its own inherits none, and loses nginx's default too.
fn inherited(lines: &[&Directive], build: &Build) -> Vec<String> {
    if lines.is_empty() {
        let default = build.path("--http-log-path=").unwrap_or("logs/access.log".into());
        return vec![syntax::line(&["access_log".into(), default.to_string_lossy().into()])];
    }
    let is_off = lines.iter().any(|line| line.words[1..] == ["off"]);
    lines.iter().filter(|_| !is_off).map(|line| syntax::line(&line.words)).collect()
}
