//! Finds a running proxy's configuration file, by its command line.

use std::{
    fs,
    path::{Path, PathBuf},
};

pub struct Process {
    pub words: Vec<String>,
    directory: PathBuf,
}

impl Process {
    /// The path after a flag, as the process would read it.
    pub fn path_after(&self, flag: &str) -> Option<PathBuf> {
        let value = self.words.iter().skip_while(|word| *word != flag).nth(1)?;
        Some(self.directory.join(value))
    }
}

/// The other processes that this user can see.
pub fn processes() -> impl Iterator<Item = Process> {
    let own = std::process::id().to_string();
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter(move |entry| entry.file_name() != own.as_str()).filter_map(|entry| {
        entry.file_name().to_str()?.parse::<u32>().ok()?;
        let line = fs::read(entry.path().join("cmdline")).ok()?;
        let words = String::from_utf8_lossy(&line).split(['\0', ' ']).map(String::from).collect();
        Some(Process {
            words,
            directory: fs::read_link(entry.path().join("cwd")).unwrap_or_default(),
        })
    })
}

/// The files that an `include` names, in the order that proxies read them.
pub fn included(pattern: &Path) -> Vec<PathBuf> {
    glob::glob(&pattern.to_string_lossy()).into_iter().flatten().flatten().collect()
}

/// Whether two paths lead to the same place.
pub fn is_same(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}
