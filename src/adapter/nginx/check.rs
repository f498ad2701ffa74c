//! `--check` for one zone of nginx.

use std::path::Path;

use anyhow::{Context, ensure};

use super::{
    file::{self, id_of},
    levels::{self, Levels, Name, Sampled},
    log_files::{LineReader, LogFile},
    module::PurgeModule,
    printed, settings,
    zone_setup::ZoneSetup,
};
use crate::adapter::{
    Feed, Finding, Id, Mode,
    disk::{self, Change, Tree},
    tail::Tail,
};

/// The files that the check opens. They are few, since a running adapter takes each read for a hit.
const READ_FILES: usize = 8;

pub fn run(setup: &ZoneSetup, capacity_bytes: Option<u64>) -> Vec<Finding> {
    let sampled = setup.tree().and_then(|tree| Ok((levels::sample(&tree.root)?, tree)));
    let (mut files, mut tree) = match sampled {
        Ok(both) => both,
        Err(error) => return vec![Finding::of("cache directory", Err(error))],
    };
    files.truncate(READ_FILES);
    let mut findings = vec![Finding::of("cache directory", check_files(&tree, &files))];
    findings.push(match files.first() {
        Some(Sampled { id, path, .. }) => Finding::of("demand", check_demand(&mut tree, *id, path)),
        None => Finding::untested(
            "demand",
            "the zone is empty; check again once nginx has stored something",
        ),
    });
    if setup.mode == Mode::Steer {
        let place = files.first().and_then(|file| file.path.parent());
        let removal = disk::check_removal(place.unwrap_or(&tree.root), levels::OWNER);
        findings.push(Finding::of("removal", removal));
        let module = setup.zone.as_ref().and_then(PurgeModule::of);
        findings.extend(module.map(|mut module| check_purge(&mut module, &files)));
    }
    findings.push(logs(setup));
    findings.extend(settings::check(&tree, setup.zone.as_ref(), setup.mode, capacity_bytes));
    findings
}

fn check_files(tree: &Tree<Levels>, files: &[Sampled]) -> anyhow::Result<()> {
    for Sampled { id, path, .. } in files {
        ensure!(
            tree.path(*id) == *path,
            "files are not where the levels say; give the levels of proxy_cache_path with --levels, or leave it out"
        );
        let read = match disk::open(path).and_then(|opened| file::read(&opened)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
            read => read.with_context(|| levels::unreadable(path))?,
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
fn check_demand(tree: &mut Tree<Levels>, id: Id, path: &Path) -> anyhow::Result<()> {
    let directory = path.parent().unwrap_or(path).strip_prefix(&tree.root)?;
    tree.watch(directory.as_os_str().as_encoded_bytes())?;
    let is_seen = disk::open(path).is_err()
        || tree.read(&mut Feed::default())?.changes.contains(&(Name::Stored(id), Change::Opened));
    ensure!(
        is_seen,
        "the file system reports no use of its files; run the adapter on nginx's host, with the zone on a local disk"
    );
    Ok(())
}

/// Purges one small file, which costs the origin one fetch at most.
fn check_purge(module: &mut PurgeModule, files: &[Sampled]) -> Finding {
    let mut smallest_first = Vec::from_iter(files);
    smallest_first.sort_by_key(|file| file.space_bytes);
    let tried = module.probe().and_then(|()| {
        for Sampled { path, .. } in smallest_first {
            if let Ok(Some(read)) = disk::open(path).and_then(|opened| file::read(&opened))
                && !read.unit.varies
                && module.try_on(&read.unit.key, path)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    });
    match tried {
        Ok(false) => Finding::untested(
            "purge",
            "nginx answers purges, but no stored file was found to try one on",
        ),
        tried => Finding::of("purge", tried.map(drop)),
    }
}

pub fn logs(setup: &ZoneSetup) -> Finding {
    let check = "access log";
    match setup.logs() {
        Ok(logs) => Finding::of(check, logs.iter().try_for_each(check_last_line)),
        Err(error) if setup.access_log.is_some() => Finding::of(check, Err(error)),
        Err(error) => {
            let name = setup.zone.as_ref().map_or("ZONE", |zone| &zone.name);
            let line =
                printed::log_line(format!("/var/log/nginx/evictd-{name}.log").as_ref(), "evictd");
            let advice = format!(
                "HR and BHR are not known, since {error:#}. Add the lines from --print-config. If that is not enough, put `{line}` beside the access_log lines that are in force there"
            );
            Finding::advise(check, false, advice)
        }
    }
}

fn check_last_line(log: &LogFile) -> anyhow::Result<()> {
    let Some(line) = Tail::last_lines(&log.path)?.pop() else { return Ok(()) };
    ensure!(
        LineReader::new(log).and_then(|mut reader| reader.read(&line)).is_some(),
        "the last line of {} is not in the expected format; reload nginx, or use the log_format line from --print-config",
        log.path.display()
    );
    Ok(())
}
