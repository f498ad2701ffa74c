//! What the configuration says about one zone.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use super::{
    conf::{Conf, Directive},
    syntax::{bytes, seconds},
};
use crate::{
    base::read_text,
    proxy::{PROBE_HOST, files},
};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Zone {
    /// `proxy`, `fastcgi`, `uwsgi` or `scgi`.
    pub module: String,
    pub directory: PathBuf,
    /// The file that defines it.
    pub file: PathBuf,
    pub levels: Vec<u8>,
    pub name: String,
    pub keys_bytes: u64,
    pub inactive_s: u64,
    pub max_size_bytes: Option<u64>,
    /// Whether `max_size` has been raised to a multiple of what the zone is meant to hold.
    pub is_backstop: bool,
    pub min_free_bytes: Option<u64>,
    pub has_purge_module: bool,
    /// Where the printed lines take purges for it, if they do.
    pub purge_address: Option<String>,
    pub uses_temp_path: bool,
    /// The largest `proxy_cache_min_uses` anywhere.
    pub min_uses: u32,
    /// These are true if they are on anywhere.
    pub keeps_files_open: bool,
    pub has_lock: bool,
    pub revalidates: bool,
    pub uses_stale: bool,
    pub updates_in_background: bool,
}

/// The configuration that has a zone in `directory`, and that zone.
pub fn find(directory: &Path, file: Option<&Path>) -> anyhow::Result<Option<(Conf, Zone)>> {
    let owner = directory.metadata().ok().map(|facts| facts.uid());
    Ok(Conf::candidates(file, owner)?.into_iter().find_map(|conf| {
        let is_there = |path: &Path| files::is_same(path, directory);
        let zone =
            conf.directives.iter().find_map(|directive| Zone::read(&conf, directive, is_there))?;
        Some((conf, zone))
    }))
}

/// Those whose directories are on this host.
pub fn all(conf: &Conf) -> Vec<Zone> {
    conf.directives.iter().filter_map(|own| Zone::read(conf, own, Path::exists)).collect()
}

/// Those of a configuration that may have come from another host.
pub fn defined_in(conf: &Conf) -> Vec<Zone> {
    conf.directives.iter().filter_map(|own| Zone::read(conf, own, |_| true)).collect()
}

/// The printed server has its `listen` just before its name.
fn purge_address(conf: &Conf, zone_name: &str) -> Option<String> {
    conf.all("_cache_purge").find(
        |words| matches!(words, [zone, key] if zone == zone_name && key.ends_with("evictd_key")),
    )?;
    conf.directives.windows(2).find_map(|pair| match &pair[0].words[..] {
        [name, address] if name == "listen" && pair[1].words == ["server_name", PROBE_HOST] => {
            Some(address.clone())
        }
        _ => None,
    })
}

fn is_marked(Directive { place, .. }: &Directive) -> bool {
    let text = read_text(&place.file).unwrap_or_default();
    text.get(..place.span.start)
        .is_some_and(|before| before.trim_end().ends_with(Zone::BACKSTOP_MARK))
}

impl Zone {
    /// nginx goes on counting a deleted file until its own LRU reaches it. So without the purge module,
    /// `max_size` should be this many times the capacity, and must be at least half of that.
    pub const BACKSTOP_FACTOR: u64 = 4;
    /// The comment before a zone whose `max_size` is so.
    pub const BACKSTOP_MARK: &str =
        "# evictd keeps this zone to a quarter of max_size, since nginx counts deleted files.";
    pub const KEYS_PER_MIB: u64 = 8000;

    /// What it is meant to hold.
    pub fn capacity_bytes(&self) -> Option<u64> {
        Some(self.max_size_bytes? / if self.is_backstop { Self::BACKSTOP_FACTOR } else { 1 })
    }

    /// `None` unless the directive defines a zone, in a directory that `is_wanted`.
    fn read(conf: &Conf, directive: &Directive, is_wanted: impl Fn(&Path) -> bool) -> Option<Self> {
        let [name, path, options @ ..] = &directive.words[..] else { return None };
        let module = name.strip_suffix("_cache_path")?;
        let directory =
            conf.prefixes.iter().map(|prefix| prefix.join(path)).find(|path| is_wanted(path))?;
        let value = |name| options.iter().find_map(|option| option.strip_prefix(name));
        let mut keys_zone = value("keys_zone=").unwrap_or_default().split(':');
        let name = keys_zone.next().unwrap_or_default();
        let levels = value("levels=").into_iter().flat_map(|levels| levels.split(':'));
        let min_uses_name = format!("{module}_cache_min_uses");
        let min_uses = conf.all(&min_uses_name).flatten().filter_map(|uses| uses.parse().ok());
        Some(Self {
            module: module.into(),
            directory,
            file: directive.place.file.clone(),
            levels: levels
                .filter_map(|digits| digits.parse().ok().filter(|n| (1..=2).contains(n)))
                .take(3)
                .collect(),
            name: name.into(),
            keys_bytes: keys_zone.next().and_then(bytes).unwrap_or(0),
            inactive_s: value("inactive=").and_then(seconds).unwrap_or(600),
            max_size_bytes: value("max_size=").and_then(bytes),
            is_backstop: is_marked(directive),
            min_free_bytes: value("min_free=").and_then(bytes),
            has_purge_module: conf.has_purge_module(),
            purge_address: purge_address(conf, name),
            uses_temp_path: value("use_temp_path=") != Some("off"),
            keeps_files_open: conf.is_on("open_file_cache"),
            min_uses: min_uses.max().unwrap_or(1).clamp(1, 1024),
            has_lock: conf.is_on("_cache_lock"),
            revalidates: conf.is_on("_cache_revalidate"),
            uses_stale: conf.is_on("_cache_use_stale"),
            updates_in_background: conf.is_on("_cache_background_update"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_is_found_through_includes_comments_and_quotes() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text| std::fs::write(folder.path().join(name), text).unwrap();
        write(
            "nginx.conf",
            "http { # open_file_cache max=9;\n set $a '; \\' #${b}'; include *.zone; }",
        );
        write(
            "a.zone",
            "proxy_cache_path /a keys_zone=a:1m;\nuwsgi_cache_path \"/b c\"\n levels=2:1 keys_zone=b:10M:file=/angie inactive=1h30m max_size=2g; uwsgi_cache_revalidate on; open_file_cache_min_uses 3;",
        );
        let zone =
            find(Path::new("/b c"), Some(&folder.path().join("nginx.conf"))).unwrap().unwrap().1;
        let expected = Zone {
            file: folder.path().join("a.zone"),
            levels: vec![2, 1],
            name: "b".into(),
            keys_bytes: 10 << 20,
            inactive_s: 5400,
            max_size_bytes: Some(2 << 30),
            module: "uwsgi".into(),
            directory: "/b c".into(),
            revalidates: true,
            min_uses: 1,
            uses_temp_path: true,
            ..Zone::default()
        };
        assert_eq!(zone, expected);
    }
}
