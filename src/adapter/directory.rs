//! Any directory: each file is an object, or each folder at some depth. Its key is its path.

use std::{num::NonZeroUsize, path::Path};

use anyhow::Context;
use globset::{Glob, GlobSet, GlobSetBuilder};

use super::disk::store::{Role, Units, tag};

pub struct Directory {
    unit_depth: Option<NonZeroUsize>,
    excluded: GlobSet,
}

/// A pattern matches at any depth, unless it begins with a slash. A folder's match covers all in it.
fn globs(pattern: &str, root: &Path) -> Vec<String> {
    let inside = Path::new(pattern).strip_prefix(root).ok().and_then(Path::to_str);
    let anchored =
        inside.or_else(|| pattern.strip_prefix('/')).or_else(|| pattern.strip_prefix("./"));
    let whole = anchored.map_or_else(|| format!("**/{pattern}"), String::from);
    let whole = whole.trim_end_matches('/');
    vec![whole.into(), format!("{whole}/**")]
}

impl Directory {
    pub fn new(
        unit_depth: Option<NonZeroUsize>,
        patterns: &[String],
        root: &Path,
    ) -> anyhow::Result<Self> {
        let mut excluded = GlobSetBuilder::new();
        for pattern in patterns {
            for glob in globs(pattern, root) {
                excluded.add(
                    Glob::new(&glob).with_context(|| format!("cannot use --exclude {pattern}"))?,
                );
            }
        }
        Ok(Self { unit_depth, excluded: excluded.build()? })
    }

    fn is_excluded(&self, path: &[u8]) -> bool {
        !self.excluded.is_empty()
            && self.excluded.is_match_candidate(&globset::Candidate::from_bytes(path))
    }
}

impl Units for Directory {
    fn kind(&self) -> &'static str {
        "dir"
    }

    fn owner(&self) -> &'static str {
        "the user who owns the files"
    }

    fn needs_tag(&self) -> bool {
        true
    }

    fn classify(&self, path: &[u8]) -> Option<(usize, Role)> {
        if path == tag::NAME.as_bytes() || self.is_excluded(path) {
            return None;
        }
        let slash =
            self.unit_depth.and_then(|depth| memchr::memchr_iter(b'/', path).nth(depth.get() - 1));
        Some((slash.unwrap_or(path.len()), Role::Body))
    }

    fn enters(&self, directory: &[u8]) -> bool {
        directory != b"lost+found" && !self.is_excluded(directory)
    }
}

#[test]
fn a_pattern_covers_any_depth_and_any_bytes_and_a_folder_s_contents() {
    let patterns = ["*.db", "keep/", "/top", "/cache/named/whole"].map(String::from);
    let units = Directory::new(NonZeroUsize::new(2), &patterns, "/cache".as_ref()).unwrap();
    let excluded: [&[u8]; 7] = [
        b"a.db",
        b"x/\xFF\n.db",
        b"keep/a",
        b"x/keep/y/z",
        b"top/a",
        b"named/whole/a",
        b"CACHEDIR.TAG",
    ];
    for path in excluded {
        assert_eq!(units.classify(path), None, "{}", path.escape_ascii());
    }
    let places = [("a.db2", 5), ("x/top", 5), ("x/y/z/keeper", 3)];
    for (path, length) in places {
        assert_eq!(units.classify(path.as_bytes()), Some((length, Role::Body)), "{path}");
    }
}
