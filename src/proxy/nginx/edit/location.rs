//! Fits a plan to what is in force in one location.

use anyhow::{Context, bail, ensure};

use super::{
    key,
    plan::{Plan, Slice},
};
use crate::proxy::{
    nginx::{conf::Directive, locations::Location, syntax},
    patch::Patch,
};

const CAPTURES: [&str; 9] = ["1", "2", "3", "4", "5", "6", "7", "8", "9"];
/// These use a capture before the cache key is worked out.
const EARLY: [&str; 6] = ["rewrite", "set", "return", "if", "proxy_pass", "location"];
/// A nested location does not inherit these.
const NOT_INHERITED: [&str; 8] =
    ["rewrite", "set", "return", "if", "break", "try_files", "limit_except", "internal"];

fn own_directives<'a>(location: &Location<'a>) -> impl Iterator<Item = &'a Directive> {
    location.conf.children(location.block).map(|(_, directive)| directive)
}

fn in_force<'a>(location: &Location<'a>, name: &str) -> Vec<&'a Directive> {
    location.conf.in_force(location.block, &format!("{}_{name}", location.module))
}

fn sets_header(location: &Location, header: &str) -> bool {
    in_force(location, "set_header")
        .iter()
        .any(|own| own.words.get(1).is_some_and(|name| name.eq_ignore_ascii_case(header)))
}

/// Running a map's pattern overwrites `$1`.
fn check_captures(location: &Location) -> anyhow::Result<()> {
    let conf = location.conf;
    let around = conf.outward(location.block).flat_map(|block| conf.children(block));
    let mut late = around.map(|(_, own)| own).filter(|own| !EARLY.contains(&own.words[0].as_str()));
    match late.find(|own| own.words.iter().any(|word| key::uses(word, &CAPTURES))) {
        Some(user) => bail!(
            "its {} uses a numbered capture, which a map would overwrite; name the capture",
            user.words[0]
        ),
        None => Ok(()),
    }
}

fn new_key(location: &Location, plan: &Plan) -> anyhow::Result<String> {
    let mut key = key::spelled_out(location)?;
    if !plan.ignored_params.is_empty() {
        key = key::without_params(&key)?;
    }
    if plan.merges_encodings {
        ensure!(location.module == "proxy", "it does not pass requests on by HTTP");
        ensure!(!sets_header(location, "Accept-Encoding"), "it sets Accept-Encoding itself");
        ensure!(!location.lists("ignore_headers", "Vary"), "it ignores Vary already");
        key += "$evictd_coding";
    }
    Ok(key)
}

/// The lines that give a block these additions, and keep what the location has in force.
/// `is_nested` is for a new block within the location, which has to repeat the location's own lines too.
fn list_lines(location: &Location, additions: &[(&str, String)], is_nested: bool) -> Vec<String> {
    let mut lines = Vec::new();
    for (at, (name, value)) in additions.iter().enumerate() {
        if additions[..at].iter().all(|(earlier, _)| earlier != name) {
            let kept = in_force(location, name)
                .into_iter()
                .filter(|own| is_nested || own.block != location.block);
            lines.extend(kept.map(|own| syntax::line(&own.words)));
        }
        lines.push(format!("{}_{name} {value};", location.module));
    }
    lines
}

/// What slices need beside a key.
fn slice_additions(location: &Location) -> anyhow::Result<Vec<(&'static str, String)>> {
    ensure!(location.module == "proxy", "it does not pass requests on by HTTP");
    ensure!(!sets_header(location, "Range"), "it sets Range itself");
    let mut additions = vec![("set_header", "Range $slice_range".to_owned())];
    // A line with no status is for 200, 301 and 302.
    let lifetimes = in_force(location, "cache_valid");
    let of_whole =
        lifetimes.iter().find(|own| own.words.len() == 2 || own.words.contains(&"200".into()));
    additions.extend(
        of_whole
            .and_then(|own| own.words.last())
            .map(|time| ("cache_valid", format!("206 {time}"))),
    );
    Ok(additions)
}

/// Whether a location is for a slice's directory, or for some of it, so that it can be sliced as it is.
fn is_within(opening: &Directive, slice: &Slice) -> bool {
    let path = opening.words.last().map_or("", String::as_str);
    !path.starts_with('/')
        || opening.words[1].starts_with(['~', '='])
        || path.starts_with(slice.directory.trim_end_matches('/'))
}

/// A prefix within the location inherits its access rules, and leaves every pattern as strong as it was.
/// It has no final slash, which would make nginx redirect the directory's own name.
fn nested_slice(location: &Location, plan: &Plan, slice: &Slice) -> anyhow::Result<Vec<String>> {
    let mut names = own_directives(location).map(|own| own.words[0].as_str());
    if let Some(name) = names.find(|name| NOT_INHERITED.contains(name)) {
        bail!(
            "a location within it would not inherit its `{name}`; give {} a location of its own first",
            slice.directory
        );
    }
    let prefix = slice.directory.trim_end_matches('/');
    let mut nested = own_directives(location).filter(|own| own.words[0] == "location");
    ensure!(
        !nested.any(|own| own.words.last().is_some_and(|path| prefix.starts_with(path))),
        "a location within it covers {prefix}"
    );
    let (site, uri) = key::upstream(location)?;
    let own_path = location.block.and_then(|at| location.conf.directives[at].words.last());
    ensure!(
        uri.is_empty() || own_path.is_some_and(|path| path == uri),
        "its proxy_pass changes the URI; give {} a location of its own first",
        slice.directory
    );

    let mut additions = slice_additions(location)?;
    let is_repeated = |name: &str| additions.iter().any(|(own, _)| *own == name);
    let repeated: Vec<_> =
        plan.additions.iter().filter(|(name, _)| is_repeated(name)).cloned().collect();
    additions.extend(repeated);
    let key = new_key(location, plan)? + "$slice_range";
    let mut lines = vec![
        format!("slice {}k;", slice.bytes >> 10),
        format!("proxy_cache_key {};", syntax::quoted(&key)),
    ];
    lines.extend(list_lines(location, &additions, true));
    lines.push(format!("proxy_pass {site}{};", if uri.is_empty() { "" } else { prefix }));
    let indented = lines.into_iter().map(|line| format!("    {line}"));
    Ok([format!("location {prefix} {{")].into_iter().chain(indented).chain(["}".into()]).collect())
}

pub fn edit(
    location: &Location,
    targets: &[Location],
    plan: &Plan,
    slices: &[&Slice],
    patch: &mut Patch,
) -> anyhow::Result<()> {
    let conf = location.conf;
    let opening = &conf.directives[location.block.context("it is in no block")?];
    let (in_place, nested): (Vec<&Slice>, _) =
        slices.iter().partition(|slice| is_within(opening, slice));
    if opening.words[0] != "location" {
        // An `if` or a `limit_except` can hold none of these lines, and inherits them from its location.
        ensure!(
            !plan.changes_keys() && slices.is_empty(),
            "it passes requests on from within a condition"
        );
        return Ok(());
    }
    if !plan.maps.is_empty() {
        check_captures(location)?;
    }

    let mut settings = plan.settings.clone();
    let mut additions = plan.additions.clone();
    let mut lines = Vec::new();
    if let Some(slice) = in_place.first() {
        ensure!(
            own_directives(location).all(|own| own.words[0] != "location"),
            "the locations within it would be sliced too"
        );
        lines.push(format!("slice {}k;", slice.bytes >> 10));
        additions.extend(slice_additions(location)?);
        settings.push(("cache_key", new_key(location, plan)? + "$slice_range"));
    } else if plan.changes_keys() {
        settings.push(("cache_key", new_key(location, plan)?));
    }
    for (name, value) in settings {
        let line = syntax::line(&[format!("{}_{name}", location.module), value]);
        let Some(own) =
            in_force(location, name).into_iter().find(|own| own.block == location.block)
        else {
            lines.push(line);
            continue;
        };
        let is_target = |twin: &Directive| targets.iter().any(|target| target.block == twin.block);
        ensure!(
            conf.directives.iter().all(|twin| twin.place != own.place || is_target(twin)),
            "{} is also included where the log has no requests",
            own.place.file.display()
        );
        patch.replace(&own.place, line)?;
    }
    lines.extend(list_lines(location, &additions, false));
    for slice in nested {
        lines.extend(nested_slice(location, plan, slice)?);
    }
    patch.replace(&opening.place.end(), lines.iter().map(|line| format!("\n    {line}")).collect())
}
