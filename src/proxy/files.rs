//! The files of a configuration.

use std::path::{Path, PathBuf};

/// The start of every file that `--print-config` has written.
pub const PRINTED_HEADING: &str = "# For evictd";
pub const MAX_INCLUDE_DEPTH: u8 = 8;

/// The files that an `include` names, in the order that proxies read them.
pub fn included(pattern: &Path) -> Vec<PathBuf> {
    let text = pattern.to_string_lossy();
    if !text.contains(['*', '?', '[']) {
        return vec![pattern.into()];
    }
    glob::glob(&text).into_iter().flatten().flatten().collect()
}

/// Whether two paths lead to the same place.
pub fn is_same(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}
