//! The directives of Apache's configuration and its includes. Sections are read through.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};

use crate::{
    base::read_text,
    proxy::{
        Place,
        files::{self, MAX_INCLUDE_DEPTH},
    },
};

/// Includes that name each other would otherwise multiply at each depth.
const MAX_FILES: usize = 10_000;

pub struct Directive {
    /// In lower case.
    name: String,
    pub values: Vec<String>,
    pub place: Place,
}

pub struct Conf {
    directives: Vec<Directive>,
    /// What relative paths count from.
    server_root: PathBuf,
    variables: BTreeMap<String, String>,
    files_read: usize,
}

/// Splits at blanks, but not within quotes.
fn words(line: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut rest = line.trim_start();
    while let Some(first) = rest.chars().next() {
        let (word, after) = match first {
            '"' | '\'' => rest[1..].split_once(first).unwrap_or((&rest[1..], "")),
            _ => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
        };
        words.push(word.into());
        rest = after.trim_start();
    }
    words
}

impl Conf {
    pub fn in_file(path: &Path) -> anyhow::Result<Self> {
        let server_root = path.parent().unwrap_or(path).to_owned();
        // Debian's scripts export these before they start Apache.
        let exports =
            read_text(&server_root.join("envvars")).unwrap_or_default().replace("$SUFFIX", "");
        let exports =
            exports.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
        let variables = exports.map(|(name, value)| (name.into(), value.into())).collect();
        let mut conf = Self { directives: Vec::new(), server_root, variables, files_read: 0 };
        conf.read(path, 0).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(conf)
    }

    fn expand(&self, line: &str) -> String {
        let mut pieces = line.split("${");
        let mut expanded = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_once('}').unwrap_or((piece, ""));
            let value = self.variables.get(name).filter(|value| value.len() < 4096);
            expanded += &value.cloned().unwrap_or_else(|| format!("${{{name}}}"));
            expanded += rest;
        }
        expanded
    }

    fn read(&mut self, path: &Path, depth: u8) -> std::io::Result<()> {
        self.files_read += 1;
        // A continued line is joined with as many blanks as it had bytes, so that places stay right.
        let text = read_text(path)?.replace("\\\r\n", "   ").replace("\\\n", "  ");
        let mut end = 0;
        for line in text.split_inclusive('\n') {
            let start = end + line.len() - line.trim_start().len();
            end += line.len();
            let mut values = words(&self.expand(line));
            if values.is_empty() || values[0].starts_with(['#', '<']) {
                continue;
            }
            let name = values.remove(0).to_lowercase();
            match (name.as_str(), &values[..]) {
                ("serverroot", [root]) => self.server_root = root.into(),
                ("define", [name, value]) => _ = self.variables.insert(name.clone(), value.clone()),
                ("include" | "includeoptional", [pattern]) => self.include(pattern, depth + 1),
                _ => {
                    let place = Place { file: path.into(), span: start..start + line.trim().len() };
                    self.directives.push(Directive { name, values, place });
                }
            }
        }
        Ok(())
    }

    fn include(&mut self, pattern: &str, depth: u8) {
        let pattern = self.server_root.join(pattern);
        for file in files::included(&if pattern.is_dir() { pattern.join("*") } else { pattern }) {
            if depth <= MAX_INCLUDE_DEPTH && self.files_read < MAX_FILES {
                // Files with secrets may be closed to this user.
                let _ = self.read(&file, depth);
            }
        }
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Directive> {
        self.directives.iter().filter(move |directive| directive.name == name)
    }

    /// The first value of each directive of this name.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.all(name).filter_map(|directive| Some(directive.values.first()?.as_str()))
    }

    fn paths(&self, name: &str) -> Vec<PathBuf> {
        let mut paths: Vec<_> = self.values(name).map(|path| self.server_root.join(path)).collect();
        paths.sort();
        paths.dedup();
        paths
    }

    pub fn caches_on_disk(&self) -> bool {
        self.values("cacheenable").any(|kind| kind.eq_ignore_ascii_case("disk"))
    }

    /// A site's own `CacheRoot` overrides the one that Debian's module sets, which then stays empty.
    pub fn cache_root(&self) -> anyhow::Result<PathBuf> {
        let mut roots = self.paths("cacheroot");
        let is_used =
            |root: &PathBuf| root.read_dir().map_or(true, |mut entries| entries.next().is_some());
        if roots.iter().any(is_used) {
            roots.retain(is_used);
        } else {
            roots = Vec::from_iter(
                self.values("cacheroot").last().map(|root| self.server_root.join(root)),
            );
        }
        match &roots[..] {
            [] => bail!("Apache has no CacheRoot; run `a2enmod cache_disk`"),
            [root] => Ok(root.clone()),
            _ => bail!(
                "Apache has several CacheRoots; run `evictd adapt apache --cache-dir` for each"
            ),
        }
    }

    pub fn access_logs(&self) -> Vec<PathBuf> {
        self.paths("customlog")
    }
}
