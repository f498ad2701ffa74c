//! Edits nginx's configuration in place.
//!
//! `plan` turns edits into the lines that every caching location is to get, and the maps that those need.
//! `location` fits them to what is in force in each, and `key` builds its new cache key.

mod key;
mod location;
mod plan;

use std::collections::BTreeSet;

use anyhow::{Context, bail, ensure};

use super::{
    conf::{Block, Conf},
    locations::{self, Location, server_of},
    routes::{self, Server},
    syntax,
};
use crate::{
    policy::Url,
    proxy::{
        Edit,
        patch::{Patch, Place},
    },
};
use plan::Plan;

/// The blocks that serve a URL. With no host, it may be any server's.
fn blocks_for(servers: &[Server], url: &[u8]) -> Vec<Block> {
    if Url::new(url).host.is_empty() {
        return servers.chunks(1).map(|server| routes::block_for(server, url)).collect();
    }
    vec![routes::block_for(servers, url)]
}

fn place_of(conf: &Conf, block: Block) -> Option<&Place> {
    Some(&conf.directives[block?].place)
}

/// The caching locations that these blocks are, those within them, and those that share their text.
fn reached<'a>(conf: &'a Conf, blocks: &BTreeSet<Block>) -> Vec<Location<'a>> {
    let places: Vec<_> = blocks.iter().filter_map(|&block| place_of(conf, block)).collect();
    let is_reached = |block| place_of(conf, block).is_some_and(|place| places.contains(&place));
    locations::all(conf).filter(|location| conf.outward(location.block).any(is_reached)).collect()
}

fn edit_zones(
    conf: &Conf,
    targets: &[Location],
    plan: &Plan,
    patch: &mut Patch,
) -> anyhow::Result<()> {
    if plan.zone_options.is_empty() {
        return Ok(());
    }
    let is_used = |word: &String| {
        let name = word.strip_prefix("keys_zone=").and_then(|zone| zone.split(':').next());
        targets.iter().any(|target| target.value("cache") == name)
    };
    let zones = conf
        .directives
        .iter()
        .filter(|own| own.words[0].ends_with("_cache_path") && own.words.iter().any(is_used));
    let zones: Vec<_> = zones.collect();
    ensure!(!zones.is_empty(), "the zone is not defined in these files, or is named by a variable");
    for zone in &zones {
        let mut words = zone.words.clone();
        let has_limit =
            words.iter().any(|word| word.starts_with("max_size=") || word.starts_with("min_free="));
        ensure!(has_limit, "the zone has no max_size, so it could fill the disk");
        for (name, value) in &plan.zone_options {
            ensure!(
                *name != "max_size=" || zones.len() == 1,
                "there are several zones, and the log does not show which is too small"
            );
            syntax::set_option(&mut words, format!("{name}{value}"));
        }
        patch.replace(&zone.place, syntax::line(&words))?;
    }
    Ok(())
}

/// They go last, since nginx refuses a `map_hash_bucket_size` that comes after a map.
fn add_maps(conf: &Conf, plan: &Plan, patch: &mut Patch) -> anyhow::Result<()> {
    if plan.maps.is_empty() {
        return Ok(());
    }
    for (variable, _) in &plan.maps {
        let is_taken = conf
            .all("map")
            .any(|words| words.get(1).is_some_and(|own| own.strip_prefix('$') == Some(variable)));
        ensure!(!is_taken, "an earlier patch has defined ${variable}; take that patch out first");
    }
    append_to_http(conf, plan.maps.iter().flat_map(|(_, text)| text.lines()), patch)
}

pub fn append_to_http<'a>(
    conf: &Conf,
    lines: impl Iterator<Item = &'a str>,
    patch: &mut Patch,
) -> anyhow::Result<()> {
    match conf.http_block() {
        Some(http) => {
            let closing =
                conf.directives[http].closing.as_ref().context("the http block is never closed")?;
            patch.replace(&closing.start(), lines.map(|line| format!("    {line}\n")).collect())
        }
        None => {
            let last = conf.children(None).last().map(|(_, last)| last).context("it is empty")?;
            let end = last.closing.as_ref().unwrap_or(&last.place).end();
            patch.replace(&end, lines.map(|line| format!("\n{line}")).collect())
        }
    }
}

pub fn patch(conf: &Conf, edits: &[&Edit], urls: &[Vec<u8>]) -> anyhow::Result<Patch> {
    if let Some(file) = conf.unread.iter().find(|file| !file.ends_with("mime.types")) {
        bail!("{} cannot be read, and may hold rules that matter", file.display());
    }
    let server_blocks: BTreeSet<_> =
        locations::logged(conf).iter().map(|location| server_of(conf, location.block)).collect();
    let servers: Vec<_> =
        server_blocks.into_iter().map(|block| Server::read(conf, block)).collect();
    let mut plan = Plan::default();
    for edit in edits {
        plan.add(edit)?;
    }
    let examples = plan.slices.iter().map(|slice| &slice.example);
    let blocks = urls.iter().chain(examples).flat_map(|url| blocks_for(&servers, url)).collect();
    let targets = reached(conf, &blocks);
    ensure!(!targets.is_empty(), "no location with a cache serves the log's URLs");
    plan.finish(&targets);

    let mut patch = Patch::default();
    let mut sliced = BTreeSet::new();
    for target in &targets {
        let slices: Vec<_> = plan
            .slices
            .iter()
            .filter(|slice| blocks_for(&servers, &slice.example).contains(&target.block))
            .collect();
        sliced.extend(slices.iter().map(|slice| &slice.directory));
        location::edit(target, &targets, &plan, &slices, &mut patch)
            .with_context(|| target.name())?;
    }
    if let Some(slice) = plan.slices.iter().find(|slice| !sliced.contains(&slice.directory)) {
        bail!("no location with a cache serves {}", slice.directory);
    }
    edit_zones(conf, &targets, &plan, &mut patch)?;
    add_maps(conf, &plan, &mut patch)?;
    Ok(patch)
}
