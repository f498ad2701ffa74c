//! What nginx's configuration says about a zone.
//!
//! The files are read here, since `nginx -T` needs root and creates directories.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;

use crate::adapter::running;

const DEFAULT_PATHS: [&str; 2] = ["/etc/nginx/nginx.conf", "/usr/local/nginx/conf/nginx.conf"];
const DEEPEST_INCLUDE: u8 = 8;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Zone {
    pub file: PathBuf,
    pub levels: Vec<u8>,
    pub name: String,
    pub keys_bytes: u64,
    pub inactive_s: u64,
    pub max_size: Option<(String, u64)>,
    pub min_free_bytes: Option<u64>,
    /// The longest `open_file_cache_valid`, if `open_file_cache` is on anywhere.
    pub open_file_validity: Option<Duration>,
    /// These are true if they are on anywhere.
    pub revalidates: bool,
    pub uses_stale: bool,
    pub updates_in_background: bool,
}

/// Splits a file into its directives, with blocks flattened.
fn directives(text: &str) -> Vec<Vec<String>> {
    let (mut all, mut words, mut word) = (Vec::new(), Vec::new(), String::new());
    let mut chars = text.chars();
    while let Some(next) = chars.next() {
        match next {
            '#' if word.is_empty() => _ = chars.find(|&c| c == '\n'),
            '"' | '\'' if word.is_empty() => {
                while let Some(inner) = chars.next().filter(|&c| c != next) {
                    word.extend(if inner == '\\' { chars.next() } else { Some(inner) });
                }
                words.push(std::mem::take(&mut word));
            }
            '{' if word.ends_with('$') => word.extend(chars.by_ref().take_while(|&c| c != '}')),
            ';' | '{' | '}' | ' ' | '\t' | '\r' | '\n' => {
                words.extend((!word.is_empty()).then(|| std::mem::take(&mut word)));
                if !next.is_whitespace() && !words.is_empty() {
                    all.push(std::mem::take(&mut words));
                }
            }
            _ => word.push(next),
        }
    }
    all
}

fn read(
    path: &Path,
    base: &Path,
    depth: u8,
    all: &mut Vec<(PathBuf, Vec<String>)>,
) -> std::io::Result<()> {
    for words in directives(&String::from_utf8_lossy(&std::fs::read(path)?)) {
        match &words[..] {
            [name, pattern] if name == "include" && depth < DEEPEST_INCLUDE => {
                for file in running::included(&base.join(pattern)) {
                    // Files with secrets are often closed to the workers' user.
                    let _ = read(&file, base, depth + 1, all);
                }
            }
            _ => all.push((path.into(), words)),
        }
    }
    Ok(())
}

/// A number with nginx's suffixes, which for a time may be chained, as in `1h30m`.
fn amount(text: &str, factor: fn(char) -> Option<u64>) -> Option<u64> {
    text.split_inclusive(char::is_alphabetic).try_fold(0u64, |sum, part| {
        let digits = part.trim_end_matches(char::is_alphabetic);
        let factor = part[digits.len()..].chars().next().map_or(Some(1), factor)?;
        sum.checked_add(digits.trim().parse::<u64>().ok()?.checked_mul(factor)?)
    })
}

fn bytes(text: &str) -> Option<u64> {
    amount(text, |unit| Some(1 << (10 * "bkmg".find(unit.to_ascii_lowercase())?)))
}

fn seconds(text: &str) -> Option<u64> {
    amount(text, |unit| {
        Some([1, 60, 3600, 86_400, 604_800, 2_592_000, 31_536_000]["smhdwMy".find(unit)?])
    })
}

impl Zone {
    /// Looks in `file`, or else in the configuration of each running nginx, and then the usual places.
    pub fn find(cache_dir: &Path, file: Option<&Path>) -> anyhow::Result<Option<Self>> {
        if let Some(file) = file {
            let zone = Self::in_file(cache_dir, file, None);
            let zone = zone.with_context(|| format!("cannot read {}", file.display()))?;
            let problem = || format!("{} has no zone in {}", file.display(), cache_dir.display());
            return zone.with_context(problem).map(Some);
        }
        let owner = cache_dir.metadata().ok().map(|facts| facts.uid());
        let masters = running::processes()
            .filter(|p| p.words.starts_with(&["nginx:".into(), "master".into()]))
            .filter(|master| master.is_trusted(owner.into_iter()));
        let running = masters.filter_map(|master| {
            let prefix = master.path_after("-p");
            let file = master
                .path_after("-c")
                .or_else(|| Some(prefix.as_ref()?.join("conf/nginx.conf")))?;
            Some((file, prefix))
        });
        let mut places = running.chain(DEFAULT_PATHS.map(|path| (path.into(), None)));
        Ok(places.find_map(|(file, prefix)| Self::in_file(cache_dir, &file, prefix).ok()?))
    }

    fn in_file(
        cache_dir: &Path,
        file: &Path,
        prefix: Option<PathBuf>,
    ) -> std::io::Result<Option<Self>> {
        let (mut all, base) = (Vec::new(), file.parent().unwrap_or(Path::new("/")));
        read(file, base, 0, &mut all)?;
        let is_on = |suffix: &str| {
            all.iter().any(|(_, words)| {
                words[0].ends_with(suffix) && words.get(1).is_some_and(|v| v != "off")
            })
        };
        let valids = all.iter().filter(|(_, words)| words[0] == "open_file_cache_valid");
        let valid_s = valids.filter_map(|(_, words)| seconds(words.get(1)?)).max();
        let valid_s = valid_s.unwrap_or(60).min(u32::MAX.into());
        let prefix = prefix.unwrap_or_else(|| base.into());
        let is_it = |words: &[String]| {
            words[0].ends_with("_cache_path")
                && words.get(1).is_some_and(|path| running::is_same(&prefix.join(path), cache_dir))
        };
        Ok(all.iter().find(|(_, words)| is_it(words)).map(|(file, words)| {
            let value = |name| words.iter().find_map(|word| word.strip_prefix(name));
            let (name, keys) =
                value("keys_zone=").and_then(|zone| zone.split_once(':')).unwrap_or_default();
            let levels = value("levels=").into_iter().flat_map(|levels| levels.split(':'));
            Self {
                file: file.clone(),
                levels: levels
                    .filter_map(|digits| digits.parse().ok().filter(|n| (1..=2).contains(n)))
                    .take(3)
                    .collect(),
                name: name.into(),
                keys_bytes: bytes(keys).unwrap_or(0),
                inactive_s: value("inactive=").and_then(seconds).unwrap_or(600),
                max_size: value("max_size=").and_then(|size| Some((size.into(), bytes(size)?))),
                min_free_bytes: value("min_free=").and_then(bytes),
                open_file_validity: is_on("open_file_cache")
                    .then_some(Duration::from_secs(valid_s)),
                revalidates: is_on("_cache_revalidate"),
                uses_stale: is_on("_cache_use_stale"),
                updates_in_background: is_on("_cache_background_update"),
            }
        }))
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
            "proxy_cache_path /a keys_zone=a:1m;\nuwsgi_cache_path \"/b c\"\n levels=2:1 keys_zone=b:10M inactive=1h30m max_size=2g; uwsgi_cache_revalidate on;",
        );
        let zone = Zone::find(Path::new("/b c"), Some(&folder.path().join("nginx.conf"))).unwrap();
        let expected = Zone {
            file: folder.path().join("a.zone"),
            levels: vec![2, 1],
            name: "b".into(),
            keys_bytes: 10 << 20,
            inactive_s: 5400,
            max_size: Some(("2g".into(), 2 << 30)),
            revalidates: true,
            ..Zone::default()
        };
        assert_eq!(zone, Some(expected));
    }
}
